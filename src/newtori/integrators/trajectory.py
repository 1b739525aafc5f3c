"""One long orbit, by adaptive steps: compiled ones, LSODA, SciPy's for many states, or Radau's for a mass."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from typing import Any, Protocol

import numpy as np

from newtori import interruption
from newtori.errors import Undefined
from newtori.integrators.implicit import ImplicitField
from newtori.integrators.section import blow_up, finite

STIFF = 30.0  # the fastest rate of the field over that of the motion, beyond which explicit steps waste their time
FEW_PRODUCTS = 16  # that give all of J, beyond which that ratio grows in proportion
LSODA_UP_TO = 40  # dimension up to which LSODA's dense differences are cheaper than a sparse Jacobian
TIGHT = 1e-9  # the accuracy below which the drift of an orbit matters
_MOST_STEPS = 10**6  # between two samples
_RESTART = 1000  # steps after which a stepper starts anew. On a slow manifold LSODA may never notice the stiffness
_STEPS_A_PERIOD = 50_000  # beyond which one of many orbits is taken to be falling into a singularity

Velocity = Callable[[float, np.ndarray], Any]


@dataclass(frozen=True)
class StepControl:
    """For many orbits, each by its own steps: the `accuracy` of a step relative to the scales, and its greatest length.

    `period` is a time in which the orbits change much.
    """

    accuracy: float
    period: float
    longest_step: float = math.inf

    def most_steps(self, time: Any) -> Any:
        """After which an orbit that has not got beyond this time is given up."""
        return _STEPS_A_PERIOD * (1 + time / self.period) + time / self.longest_step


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
    implicit: ImplicitField | None = None  # the scaled equations, if they keep their mass. `velocity` is then M x'

    def sampled(self, start: np.ndarray, since: float, times: np.ndarray) -> np.ndarray:
        """The points (d, n) at `times`, which run from `since`, forward or backward."""
        if self.implicit:
            return self.implicit.sampled(start / self.scale, since, times, self.accuracy / 10) * self.scale[:, None]
        if self.compiled and not self.is_stiff:
            points = self.compiled.sampled(start[:, None], self.theta, since, times, self._bounds, _MOST_STEPS)
            return finite(points[..., 0].T, self.label)
        return (self._by_lsoda if len(start) <= LSODA_UP_TO else self._by_stepper)(start, since, times)

    def visited(self, start: np.ndarray, span: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Times (n,) from 0 to `span` and the points (d, n) there: at each compiled step, or else `spacing` apart."""
        if self.compiled and not self.is_stiff:
            (rows,) = self.compiled.visited(start[:, None], self.theta, span, self._bounds, _MOST_STEPS)
            return finite(rows[-1], self.label), finite(rows[:-1], self.label)
        times = spacing * np.arange(np.ceil(span / spacing) + 1)
        sampled = self.sampled if self.is_stiff or self.accuracy > TIGHT else self._by_lsoda
        return times, np.column_stack([start, sampled(start, 0.0, times[1:])])

    def steps(self, start: np.ndarray, stops: np.ndarray, control: StepControl) -> Iterator[Any]:
        """Yields SciPy's stepper after each step from the time stops[0] to stops[-1]. None passes over another stop.

        It ends early if the orbit is lost.
        """
        count = 0
        with contextlib.suppress(Undefined):
            for since, until in pairwise(stops):
                while abs(until - since) > 1e-14 * abs(since):
                    for stepper in islice(self._steps(start, since, until, control.longest_step), _RESTART):
                        if (count := count + 1) > control.most_steps(abs(stepper.t - stops[0])):
                            return
                        start, since = stepper.y, stepper.t
                        yield stepper

    @property
    def _bounds(self) -> np.ndarray:
        return np.clip(self.accuracy / 10, 2e-15, TIGHT) * np.append(1, self.scale / 10)

    @property
    def _lsoda_bounds(self) -> dict[str, Any]:
        accuracy = max(self.accuracy / 100, 1e-13 if self.is_stiff else 3e-14)  # it refuses less than 100 ε
        return {"rtol": accuracy, "atol": accuracy * self.scale / 10}

    def _guarded(self, failures: list[BaseException]) -> Velocity:
        """The velocity for LSODA, through which no exception can pass. It is kept instead, and a NaN stops LSODA."""

        def velocity(t: float, y: np.ndarray) -> Any:
            try:
                return y * np.nan if failures else self.velocity(t, y)
            except BaseException as failure:
                failures.append(failure)
                return y * np.nan

        return velocity

    def _by_lsoda(self, start: np.ndarray, since: float, times: np.ndarray) -> np.ndarray:
        from scipy.integrate import odeint

        failures: list[BaseException] = []
        options = {"mxstep": _MOST_STEPS, "tfirst": True, "full_output": True, **self._lsoda_bounds}
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            points, facts = odeint(self._guarded(failures), start, np.append(since, times), **options)
        if failures or "successful" not in facts["message"]:
            raise failures[0] if failures else blow_up(self.label)
        return finite(points[1:].T, self.label)

    def _by_stepper(self, start: np.ndarray, since: float, times: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return finite(interpolated(self._steps(start, since, times[-1]), start, since, times), self.label)

    def _steps(self, start: np.ndarray, since: float, until: float, longest: float = math.inf) -> Iterator[Any]:
        from scipy import integrate

        failures: list[BaseException] = []
        finite(np.asarray(self.velocity(since, start)), self.label)
        if len(start) <= LSODA_UP_TO:
            method = partial(integrate.LSODA, self._guarded(failures), **self._lsoda_bounds)
        else:
            explicit = integrate.DOP853 if self.accuracy < 1e-6 else integrate.RK45
            kind = partial(integrate.BDF, jac=self._finite_jacobian) if self.is_stiff else explicit
            rtol = max(self.accuracy / (1e4 if self.has_angles else 1), 3e-14)
            method = partial(kind, self.velocity, rtol=rtol, atol=self.accuracy * self.scale / 10)
        stepper = method(since, start, until, max_step=longest)
        while stepper.status == "running":
            interruption.check()
            stepper.step()
            if failures or stepper.status == "failed" or stepper.t == stepper.t_old != until:
                raise failures[0] if failures else blow_up(self.label, stepper.t)
            finite(stepper.y, self.label)
            yield stepper

    def _finite_jacobian(self, t: float, y: np.ndarray) -> Any:
        jacobian = self.jacobian(t, y)
        return np.nan_to_num(jacobian, posinf=0, neginf=0) if isinstance(jacobian, np.ndarray) else jacobian


def interpolated(steps: Iterator[Any], start: np.ndarray, since: float, times: np.ndarray) -> np.ndarray:
    """The points (d, n) at `times`, from SciPy's stepper after each step of the orbit of `start`. NaN past its end."""
    ahead, slack = abs(times - since), 1e-14 * max(abs(since), abs(times[-1]))
    result, done = np.full((len(start), len(times)), np.nan), int(np.searchsorted(ahead, slack, "right"))
    result[:, :done] = start[:, None]
    for stepper in steps:
        if done < len(times) and ahead[done] <= (reach := abs(stepper.t - since) + slack):
            reached = int(np.searchsorted(ahead, reach, "right"))
            result[:, done:reached], done = stepper.dense_output()(times[done:reached]), reached
    return result
