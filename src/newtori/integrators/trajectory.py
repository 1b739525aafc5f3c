"""One long orbit, by adaptive steps: compiled ones if it can, else LSODA, or SciPy's steppers for many states."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from newtori import interruption
from newtori.integrators.section import blow_up, finite

STIFF = 30.0  # the fastest rate of the field over that of the motion, beyond which explicit steps waste their time
_LSODA_UP_TO = 40  # dimension up to which LSODA's dense differences are cheaper than a sparse Jacobian
TIGHT = 1e-9  # the accuracy below which the drift of an orbit matters
_MOST_STEPS = 10**6  # between two samples

Velocity = Callable[[float, np.ndarray], Any]


class CompiledField(Protocol):
    """Adaptive explicit steps in machine code, for points x (d, n) whose forced angles at t = 0 are theta (m, n).

    `bounds` (1 + d,) are the relative tolerance and each coordinate's absolute one. `most` limits the steps.
    """

    def sampled(
        self, x: np.ndarray, theta: np.ndarray, since: float, times: np.ndarray, bounds: np.ndarray, most: int
    ) -> np.ndarray:
        """The points (len(times), d, n), starting from the time `since`. An orbit that fails is NaN."""

    def visited(self, x: np.ndarray, theta: np.ndarray, span: float, bounds: np.ndarray, most: int) -> list[np.ndarray]:
        """For each orbit, its steps from t = 0 to `span`: (d + 1, count), with t in the last row."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`velocity(t, y)` and its dense or sparse `jacobian(t, y)` take one point (d,). A blow-up raises Undefined."""

    velocity: Velocity
    jacobian: Callable[[float, np.ndarray], Any]
    scale: np.ndarray  # (d,), the typical size of each coordinate
    is_stiff: bool
    accuracy: float  # of a step, relative to the scale
    label: str
    compiled: CompiledField | None = None  # the same field, with these forced angles at t = 0
    theta: Any = None
    has_angles: bool = False  # which grow without end, so that a relative error means little

    def sampled(self, start: np.ndarray, since: float, times: np.ndarray) -> np.ndarray:
        """The points (d, n) at `times`, which run from `since`, forward or backward."""
        if self.compiled and not self.is_stiff:
            points = self.compiled.sampled(start[:, None], self.theta, since, times, self._bounds, _MOST_STEPS)
            return finite(points[..., 0].T, self.label)
        return (self._by_lsoda if len(start) <= _LSODA_UP_TO else self._by_stepper)(start, since, times)

    def visited(self, start: np.ndarray, span: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Times (n,) from 0 to `span` and the points (d, n) there: at each compiled step, or else `spacing` apart."""
        if self.compiled and not self.is_stiff:
            (rows,) = self.compiled.visited(start[:, None], self.theta, span, self._bounds, _MOST_STEPS)
            return finite(rows[-1], self.label), finite(rows[:-1], self.label)
        times = spacing * np.arange(np.ceil(span / spacing) + 1)
        sampled = self.sampled if self.is_stiff or self.accuracy > TIGHT else self._by_lsoda
        return times, np.column_stack([start, sampled(start, 0.0, times[1:])])

    @property
    def _bounds(self) -> np.ndarray:
        return np.clip(self.accuracy / 10, 2e-15, TIGHT) * np.append(1, self.scale / 10)

    def _by_lsoda(self, start: np.ndarray, since: float, times: np.ndarray) -> np.ndarray:
        from scipy.integrate import odeint

        failures: list[BaseException] = []

        def velocity(t: float, y: np.ndarray) -> Any:
            try:
                return y * np.nan if failures else self.velocity(t, y)
            except BaseException as failure:  # it cannot pass through LSODA, which a NaN stops
                failures.append(failure)
                return y * np.nan

        accuracy = max(self.accuracy / 100, 1e-13 if self.is_stiff else 3e-14)  # it refuses less than 100 ε
        options = {"rtol": accuracy, "atol": accuracy * self.scale / 10, "mxstep": _MOST_STEPS}
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            points, facts = odeint(velocity, start, np.append(since, times), tfirst=True, full_output=True, **options)
        if failures or "successful" not in facts["message"]:
            raise failures[0] if failures else blow_up(self.label)
        return finite(points[1:].T, self.label)

    def _by_stepper(self, start: np.ndarray, since: float, times: np.ndarray) -> np.ndarray:
        from scipy import integrate

        result, done = np.empty((len(start), len(times))), 0
        explicit = integrate.DOP853 if self.accuracy < 1e-6 else integrate.RK45
        method = partial(integrate.BDF, jac=self.jacobian) if self.is_stiff else explicit
        rtol, atol = max(self.accuracy / (1e4 if self.has_angles else 1), 3e-14), self.accuracy * self.scale / 10
        with np.errstate(all="ignore"):
            stepper = method(self.velocity, since, start, times[-1], rtol=rtol, atol=atol)
            while done < len(times):
                interruption.check()
                stepper.step()
                if stepper.status == "failed":
                    raise blow_up(self.label, stepper.t)
                reached = np.searchsorted(stepper.direction * times, stepper.direction * stepper.t, "right")
                if reached > done:
                    result[:, done:reached] = finite(stepper.dense_output()(times[done:reached]), self.label)
                    done = reached
        return result
