"""One long orbit, by SciPy's adaptive methods: an implicit one where the field is stiff."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from newtori import interruption
from newtori.errors import Undefined
from newtori.integrators.section import finite

STIFF = 30.0  # the fastest rate of the field over that of the motion, beyond which explicit steps waste their time
SMALL = 40  # dimension up to which LSODA's dense differences are cheaper than a sparse Jacobian
TIGHT = 1e-9  # accuracy from which a multistep method drifts too much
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
    """`velocity(t, y)` and the sparse `jacobian(t, y)` are for one point (d,)."""

    velocity: Velocity
    jacobian: Callable[[float, np.ndarray], Any]
    scale: np.ndarray
    is_stiff: bool
    accuracy: float
    label: str
    compiled: CompiledField | None = None  # the same field, with these forced angles at t = 0
    theta: Any = None
    has_angles: bool = False  # which grow without end, so that a relative error means little

    def sampled(self, start: np.ndarray, since: float, times: np.ndarray) -> np.ndarray:
        """The points (d, n) at `times`, which run from `since`, forward or backward."""
        if self.compiled and not self.is_stiff:
            points = self.compiled.sampled(start[:, None], self.theta, since, times, self._bounds, _MOST_STEPS)
            return finite(points[..., 0].T, self.label)
        if len(start) > SMALL:
            return self._interpolated(start, since, times)
        if self.is_stiff or self.accuracy > TIGHT:
            return self._by_lsoda(start, since, times)
        with self._dop853(start, since) as stepper:
            return np.array([self._reached(stepper, t) for t in times.tolist()]).T

    def visited(self, start: np.ndarray, span: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Times from 0 to `span`, and the points (d, n) there: those of each step, or else so far apart."""
        if self.compiled and not self.is_stiff:
            rows = finite(
                self.compiled.visited(start[:, None], self.theta, span, self._bounds, _MOST_STEPS)[0], self.label
            )
            return rows[-1], rows[:-1]
        if self.is_stiff or self.accuracy > TIGHT:
            times = spacing * np.arange(np.ceil(span / spacing) + 1)
            return times, np.column_stack([start, self.sampled(start, 0.0, times[1:])])
        seen: list[tuple[float, np.ndarray]] = []
        with self._dop853(start, 0.0, lambda t, y: seen.append((t, y.copy()))) as stepper:
            self._reached(stepper, span)
        return np.array([t for t, _ in seen]), np.array([y for _, y in seen]).T

    @property
    def _bounds(self) -> np.ndarray:
        return np.clip(self.accuracy / 10, 2e-15, TIGHT) * np.append(1, self.scale / 10)

    def _by_lsoda(self, start: np.ndarray, since: float, times: np.ndarray) -> np.ndarray:
        from scipy.integrate import odeint

        accuracy = max(self.accuracy / 100, 1e-13)
        options = {"rtol": accuracy, "atol": accuracy * self.scale / 10, "mxstep": _MOST_STEPS}
        with self._guarded() as velocity:
            points, facts = odeint(velocity, start, np.append(since, times), tfirst=True, full_output=True, **options)
        if "successful" not in facts["message"]:
            raise Undefined(f"an orbit of {self.label} blows up, or meets a NaN")
        return finite(points[1:].T, self.label)

    @contextmanager
    def _dop853(self, start: np.ndarray, since: float, each_step: Callable | None = None) -> Iterator[Any]:
        from scipy.integrate import ode

        with self._guarded() as velocity:
            accuracy = max(self.accuracy, 2e-15)
            stepper = ode(velocity).set_integrator(
                "dop853", rtol=accuracy, atol=accuracy * self.scale.min() / 10, nsteps=_MOST_STEPS
            )
            if each_step:
                stepper.set_solout(each_step)
            yield stepper.set_initial_value(start, since)

    def _reached(self, stepper: Any, time: float) -> np.ndarray:
        point = stepper.integrate(time)
        if not stepper.successful():
            raise Undefined(f"an orbit of {self.label} blows up, or meets a NaN, at t = {stepper.t:.6g}")
        return finite(point, self.label)

    @contextmanager
    def _guarded(self) -> Iterator[Velocity]:
        """An exception cannot pass through a compiled integrator. So it gets NaN, which stops it."""
        failures: list[BaseException] = []

        def velocity(t: float, y: np.ndarray) -> Any:
            try:
                return y * np.nan if failures else self.velocity(t, y)
            except BaseException as failure:
                failures.append(failure)
                return y * np.nan

        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield velocity
        finally:
            if failures:
                raise failures[0]

    def _interpolated(self, start: np.ndarray, since: float, times: np.ndarray) -> np.ndarray:
        from scipy import integrate

        result, done = np.empty((len(start), len(times))), 0
        method = integrate.BDF if self.is_stiff else integrate.DOP853 if self.accuracy < 1e-6 else integrate.RK45
        options = {
            "rtol": max(self.accuracy / (1e4 if self.has_angles else 1), 3e-14),
            "atol": self.accuracy * self.scale / 10,
        }
        with np.errstate(all="ignore"):
            stepper = method(
                self.velocity, since, start, times[-1], **options, **{"jac": self.jacobian} if self.is_stiff else {}
            )
            while done < len(times):
                interruption.check()
                stepper.step()
                if stepper.status == "failed":
                    raise Undefined(f"an orbit of {self.label} blows up at t = {stepper.t:.6g}")
                reached = np.searchsorted(stepper.direction * times, stepper.direction * stepper.t, "right")
                if reached > done:
                    result[:, done:reached] = finite(stepper.dense_output()(times[done:reached]), self.label)
                    done = reached
        return result
