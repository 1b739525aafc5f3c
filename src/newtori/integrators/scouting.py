"""A first look at one iterate of a few points, with adaptive steps. It decides how the map is integrated."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from newtori import interruption
from newtori.errors import Undefined
from newtori.integrators.grading import Grading, graded
from newtori.integrators.section import GRAZING, Crossing, finite

MOST_STEPS = 5000  # adaptive ones, at six digits, for one iterate
FEWEST_STEPS = 12
_EXPLICIT_STEPS = 60  # that are taken before an implicit method is considered
_UNSTABLE = 3.0  # a step times the fastest rate, from which stability and not accuracy has set the explicit step
_DEARER = 3  # an implicit step costs this many explicit ones
_DEARER_THAN_CODE = 40  # the same if those are compiled
_CHEAP = (64, 1024)  # compiled steps that are tried, and are not worth an implicit method
_HIGHER_ORDER = 2  # times as long as those of SciPy's Radau method, of order 5, our steps may be


class Survey(NamedTuple):
    time: float  # of the iterate
    steps: int  # that give a few digits
    image: np.ndarray  # (d, n), roughly
    extent: np.ndarray  # the least and the greatest of each coordinate on the way: (2, d)
    grading: Grading | None = None
    is_stiff: bool = False


class _TooSlow(Exception):
    """Explicit steps are held back by stiffness. The argument is their length."""


@dataclass(frozen=True, eq=False)
class Scout:
    """`field(t, x)` and `jacobian(t, x)` take points (d, n). An iterate `end`s after a period, or at a section."""

    field: Callable[[float, np.ndarray], np.ndarray]
    jacobian: Callable[[float, np.ndarray], np.ndarray]
    scale: np.ndarray
    end: float | Crossing
    label: str
    recorder: Callable[[np.ndarray, float, np.ndarray, int], list[np.ndarray]] | None = None  # `Compiled.visited`

    def survey(self, start: np.ndarray, is_stiff: bool = False) -> Survey:
        """If it `is_stiff`, as far as is known, no explicit method is tried first."""
        dearer = _DEARER_THAN_CODE if self.recorder else _DEARER
        with np.errstate(all="ignore"):
            for most in _CHEAP if self.recorder and not is_stiff else ():
                with contextlib.suppress(Undefined):
                    return self._recorded(start, most)
            if is_stiff:
                return self._followed(start, True)
            try:
                return self._followed(start, False, _EXPLICIT_STEPS)
            except _TooSlow as slow:
                found = self._followed(start, True)
                if found.time / slow.args[0] > min(dearer * found.steps, MOST_STEPS / 2):
                    return found
            try:
                explicit = self._recorded(start, MOST_STEPS) if self.recorder else self._followed(start, False)
            except Undefined:
                return found
            return found if explicit.steps > dearer * found.steps else explicit

    def _recorded(self, start: np.ndarray, most: int) -> Survey:
        """By compiled steps, each point with its own. Raises Undefined if so many do not do."""
        assert self.recorder
        crossing = self.end if isinstance(self.end, Crossing) else None
        accuracy = 1e-10 if crossing and not crossing.holds(start) else 1e-6
        orbits = self.recorder(start, 1e30 if crossing else self.end, accuracy * np.append(1, self.scale / 1000), most)  # type: ignore[arg-type]
        for j, rows in enumerate(orbits):
            is_end = crossing.crossed(rows[:-1, :-1], rows[:-1, 1:]) if crossing else rows[-1, 1:] == self.end
            if not is_end.any():
                raise Undefined
            orbits[j] = finite(rows[:, : is_end.argmax() + 2], self.label)
        before, after = (np.array([rows[:, i] for rows in orbits]).T for i in (-2, -1))
        image, times = after[:-1], after[-1]
        if crossing:
            image, rest = crossing.land(
                before[:-1], (times - before[-1]) * crossing.share(before[:-1], image), 1, times.max()
            )
            times = before[-1] + rest
        points = np.hstack(orbits)[:-1]
        extent = np.array([points.min(axis=1), points.max(axis=1)])
        return _planned([rows[-1] for rows in orbits], 1, times, image, extent)

    def _followed(self, start: np.ndarray, is_stiff: bool, patience: int = MOST_STEPS) -> Survey:
        crossing, (d, n) = self.end if isinstance(self.end, Crossing) else None, start.shape
        stepper, ends, x = self._stepper(start, is_stiff), [0.0], start
        image, times, extent = start.copy(), np.full(n, np.nan), np.array([start.min(axis=1), start.max(axis=1)])
        while np.isnan(times).any():
            interruption.check()
            if len(ends) > MOST_STEPS or stepper.status != "running":
                raise self._endless(start)
            stepper.step()
            before, x = x, stepper.y.reshape(n, d).T
            if stepper.status == "failed" or not abs(x).max() < 1e100:
                raise Undefined(f"an orbit of {self.label} blows up, or meets a NaN, at t = {stepper.t:.6g}")
            ends.append(stepper.t)
            extent = np.array([np.minimum(extent[0], x.min(axis=1)), np.maximum(extent[1], x.max(axis=1))])
            if not crossing and stepper.status == "finished":
                image, times[:] = x, stepper.t
            for j in np.flatnonzero(crossing.crossed(before, x) & np.isnan(times)) if crossing else ():
                image[:, j], times[j] = _last_crossing(stepper, slice(j * d, j * d + d), self.end)
            if patience < MOST_STEPS and len(ends) % patience == 0:
                length = float(np.median(np.diff(ends[-patience // 3 :])))
                if length * self._fastest(stepper.t, x) > _UNSTABLE:
                    raise _TooSlow(length)
        return _planned([np.array(ends)], _HIGHER_ORDER if is_stiff else 1, times, image, extent)._replace(
            is_stiff=is_stiff
        )

    def _stepper(self, start: np.ndarray, is_stiff: bool) -> Any:
        from scipy import integrate, sparse

        d, n = start.shape
        is_off = isinstance(self.end, Crossing) and not self.end.holds(start)
        # From off the section, the arrival is itself iterated, and an unstable orbit magnifies its error.
        # The steppers average their errors over the points, of which one may have the passage to itself.
        accuracy = (1e-10 if is_off and not is_stiff else 1e-6) / np.sqrt(n)

        def field(t: float, y: np.ndarray) -> np.ndarray:
            return self.field(t, np.ascontiguousarray(y.reshape(n, d).T)).T.ravel()

        def jacobian(t: float, y: np.ndarray) -> Any:
            blocks = np.nan_to_num(np.moveaxis(self.jacobian(t, np.ascontiguousarray(y.reshape(n, d).T)), -1, 0))
            return blocks[0] if n == 1 else sparse.bsr_matrix((blocks, np.arange(n), np.arange(n + 1))).tocsc()

        if not np.isfinite(field(0.0, start.T.ravel())).all():
            raise Undefined(f"an orbit of {self.label} blows up, or meets a NaN")
        given = field, 0.0, start.T.ravel(), 1e30 if isinstance(self.end, Crossing) else self.end
        bounds = {"rtol": accuracy, "atol": accuracy / (10 if is_stiff else 1000) * np.tile(self.scale, n)}
        return integrate.Radau(*given, jac=jacobian, **bounds) if is_stiff else integrate.DOP853(*given, **bounds)

    def _fastest(self, t: float, x: np.ndarray) -> float:
        """The fastest decay. A fast oscillation has to be followed, by any method."""
        matrices = np.nan_to_num(np.moveaxis(self.jacobian(t, np.ascontiguousarray(x[:, :8])), -1, 0))
        return float(-np.linalg.eigvals(matrices).real.min())

    def _endless(self, start: np.ndarray) -> Undefined:
        if not isinstance(self.end, Crossing):
            return Undefined(f"{self.label} is too fast or too rough: one period takes over {MOST_STEPS} steps")
        velocity = self.field(0.0, start)[:, :1]
        if self.end.holds(start) and abs(self.end.steepness(velocity)[0]) <= GRAZING:
            how = "grazes the section" if velocity.any() else "rests at an equilibrium"
            return Undefined(f"an orbit of {self.label} {how} where it starts, and never returns")
        return self.end.no_return()


def _planned(ends: list[np.ndarray], longer: float, times: np.ndarray, image: np.ndarray, extent: np.ndarray) -> Survey:
    """From the `ends` of the adaptive steps of some orbits, which ours may be `longer` than."""
    time, parts = float(times.max()), []
    for each in ends:
        real = each[_first_real(np.diff(each)) : -1] / time
        parts.append([np.append(0, real[1:-1])[: len(real[1:])], real[1:], np.diff(real) * longer])
    starts, stops, lengths = np.hstack(parts)
    if not len(lengths):
        return Survey(time, FEWEST_STEPS, image, extent)
    grading, steps = graded(starts, stops, np.minimum(lengths, 1 / FEWEST_STEPS), time / times.min())
    return Survey(time, steps, image, extent, grading)


def _first_real(steps: np.ndarray) -> int:
    """The first steps only feel their way, growing as fast as they may."""
    return next((i for i in range(1, len(steps) - 1) if steps[i + 1] < 2 * steps[i]), len(steps))


def _last_crossing(stepper: Any, rows: slice, crossing: Any) -> tuple[np.ndarray, float]:
    path, before, after = stepper.dense_output(), stepper.t_old, stepper.t
    for _ in range(8 if stepper.n > rows.stop - rows.start else 40):
        middle = (before + after) / 2
        before, after = (middle, after) if crossing.height(path(middle)[rows]) < 0 else (before, middle)
    return path(after)[rows], after
