"""Choosing the method and the fixed steps of a flow's map, from one iterate of a few points by adaptive steps."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from newtori import interruption
from newtori.errors import Undefined
from newtori.integrators.grading import Grading, graded
from newtori.integrators.section import GRAZING, Crossing, blow_up, finite

MOST_STEPS = 5000  # adaptive ones, at six digits, for one iterate
FEWEST_STEPS = 12
_EXPLICIT_STEPS = 60  # that are taken before an implicit method is considered
_UNSTABLE = 3.0  # a step times the fastest rate, from which stability and not accuracy has set the explicit step
_IMPLICIT_COST = 3  # an implicit step costs this many explicit ones
_IMPLICIT_COST_IF_COMPILED = 40  # the same if those are compiled
_COMPILED_TRIALS = (64, 1024)  # limits on compiled steps, within which no implicit method is considered
_HIGHER_ORDER = 2  # the ratio of our Radau steps, of order 9, to SciPy's, of order 5


class Survey(NamedTuple):
    time: float  # of the iterate, the longest among the points
    steps: int  # fixed ones for an iterate, that give a few digits
    image: np.ndarray  # (d, n), roughly
    extent: np.ndarray  # the least and the greatest of each coordinate on the way: (2, d)
    grading: Grading | None = None
    is_stiff: bool = False


class _Stiff(Exception):
    """Explicit steps are held back by stiffness. The argument is their length."""


@dataclass(frozen=True, eq=False)
class Scout:
    """`field(t, x)` and `jacobian(t, x)` take points (d, n). `end` is the period, or the section, of an iterate."""

    field: Callable[[float, np.ndarray], np.ndarray]
    jacobian: Callable[[float, np.ndarray], np.ndarray]
    scale: np.ndarray
    end: float | Crossing
    label: str
    recorder: Callable[[np.ndarray, float, np.ndarray, int], list[np.ndarray]] | None = None  # `Compiled.visited`

    def survey(self, start: np.ndarray, is_stiff: bool = False) -> Survey:
        """From the points `start` (d, n), by the cheaper kind of method, or by the implicit one if it `is_stiff`."""
        cost = _IMPLICIT_COST_IF_COMPILED if self.recorder else _IMPLICIT_COST
        with np.errstate(all="ignore"):
            for most in _COMPILED_TRIALS if self.recorder and not is_stiff else ():
                with contextlib.suppress(Undefined):
                    return self._by_compiled_steps(start, most)
            try:
                return self._by_scipy(start, is_stiff=is_stiff, detects_stiffness=not is_stiff)
            except _Stiff as stiff:
                found = self._by_scipy(start, is_stiff=True)
                if found.time / stiff.args[0] > min(cost * found.steps, MOST_STEPS / 2):
                    return found
            with contextlib.suppress(Undefined):
                explicit = self._by_compiled_steps(start, MOST_STEPS) if self.recorder else self._by_scipy(start)
                return found if explicit.steps > cost * found.steps else explicit
            return found

    @property
    def _crossing(self) -> Crossing | None:
        return self.end if isinstance(self.end, Crossing) else None

    def _limits(self, start: np.ndarray, *, is_stiff: bool) -> tuple[float, float]:
        """The last time, and the accuracy. An arrival from off the section is iterated, which magnifies its error."""
        if not isinstance(self.end, Crossing):
            return self.end, 1e-6
        return 1e30, 1e-6 if is_stiff or self.end.holds(start) else 1e-10

    def _by_compiled_steps(self, start: np.ndarray, most: int) -> Survey:
        """Each point takes its own steps. Raises Undefined if one needs more than `most`."""
        assert self.recorder
        crossing, (last, accuracy) = self._crossing, self._limits(start, is_stiff=False)
        orbits = self.recorder(start, last, accuracy * np.append(1, self.scale / 1000), most)
        for j, rows in enumerate(orbits):
            is_end = crossing.crossed(rows[:-1, :-1], rows[:-1, 1:]) if crossing else rows[-1, 1:] == self.end
            if not is_end.any():
                raise Undefined
            orbits[j] = finite(rows[:, : is_end.argmax() + 2], self.label)
        before, after = (np.array([rows[:, i] for rows in orbits]).T for i in (-2, -1))
        image, times = after[:-1], after[-1]
        if crossing:
            rest = (times - before[-1]) * crossing.fraction(before[:-1], image)
            image, rest = crossing.land(before[:-1], rest, 1, times.max())
            times = before[-1] + rest
        return _planned([rows[-1] for rows in orbits], times, image, np.hstack(orbits)[:-1], is_stiff=False)

    def _by_scipy(self, start: np.ndarray, *, is_stiff: bool = False, detects_stiffness: bool = False) -> Survey:
        """All the points take the same steps, as one system."""
        crossing, (d, n) = self._crossing, start.shape
        stepper, ends, x = self._stepper(start, is_stiff), [0.0], start
        image, times, extremes = start.copy(), np.full(n, np.nan), [start]
        while np.isnan(times).any():
            interruption.check()
            if len(ends) > MOST_STEPS or stepper.status != "running":
                raise self._never_ending(start)
            stepper.step()
            if stepper.status == "failed":
                raise blow_up(self.label, stepper.t)
            before, x = x, finite(stepper.y.reshape(n, d).T, self.label, stepper.t)
            ends.append(stepper.t)
            extremes += [x.min(axis=1), x.max(axis=1)]
            if not crossing and stepper.status == "finished":
                image, times[:] = x, stepper.t
            for j in np.flatnonzero(crossing.crossed(before, x) & np.isnan(times)) if crossing else ():
                image[:, j], times[j] = _last_crossing(stepper, slice(j * d, j * d + d), crossing)
            if detects_stiffness and len(ends) % _EXPLICIT_STEPS == 0:
                length = float(np.median(np.diff(ends[-_EXPLICIT_STEPS // 3 :])))
                if length * self._fastest(stepper.t, x) > _UNSTABLE:
                    raise _Stiff(length)
        return _planned([np.array(ends)], times, image, np.column_stack(extremes), is_stiff=is_stiff)

    def _stepper(self, start: np.ndarray, is_stiff: bool) -> Any:
        from scipy import integrate, sparse

        (d, n), (last, accuracy) = start.shape, self._limits(start, is_stiff=is_stiff)
        accuracy /= np.sqrt(n)  # the error is averaged over the points, of which only one may be in a fast passage

        def field(t: float, y: np.ndarray) -> np.ndarray:
            return self.field(t, np.ascontiguousarray(y.reshape(n, d).T)).T.ravel()

        def jacobian(t: float, y: np.ndarray) -> Any:
            blocks = np.nan_to_num(np.moveaxis(self.jacobian(t, np.ascontiguousarray(y.reshape(n, d).T)), -1, 0))
            return blocks[0] if n == 1 else sparse.bsr_matrix((blocks, np.arange(n), np.arange(n + 1))).tocsc()

        if not np.isfinite(field(0.0, start.T.ravel())).all():
            raise blow_up(self.label)
        given = field, 0.0, start.T.ravel(), last
        bounds = {"rtol": accuracy, "atol": accuracy / (10 if is_stiff else 1000) * np.tile(self.scale, n)}
        return integrate.Radau(*given, jac=jacobian, **bounds) if is_stiff else integrate.DOP853(*given, **bounds)

    def _fastest(self, t: float, x: np.ndarray) -> float:
        """The fastest rate of decay. A fast oscillation does not count, since any method has to resolve it."""
        matrices = np.nan_to_num(np.moveaxis(self.jacobian(t, np.ascontiguousarray(x[:, :8])), -1, 0))
        return float(-np.linalg.eigvals(matrices).real.min())

    def _never_ending(self, start: np.ndarray) -> Undefined:
        if not isinstance(self.end, Crossing):
            return Undefined(f"{self.label} is too fast or too rough: one period takes over {MOST_STEPS} steps")
        velocity = self.field(0.0, start)[:, :1]
        if self.end.holds(start) and abs(self.end.steepness(velocity)[0]) <= GRAZING:
            how = "grazes the section" if velocity.any() else "rests at an equilibrium"
            return Undefined(f"an orbit of {self.label} {how} where it starts, and never returns")
        return self.end.no_return()


def _planned(ends: list, times: np.ndarray, image: np.ndarray, visited: np.ndarray, *, is_stiff: bool) -> Survey:
    """From the times at which the adaptive steps of each orbit end, and from points (d, k) that span the orbits."""
    time, parts, extent = float(times.max()), [], np.array([visited.min(axis=1), visited.max(axis=1)])
    for each in ends:
        settled = each[_start_up(np.diff(each)) : -1] / time
        lengths = np.diff(settled) * (_HIGHER_ORDER if is_stiff else 1)
        parts.append([np.append(0, settled[1:-1])[: len(lengths)], settled[1:], lengths])
    starts, stops, lengths = np.hstack(parts)
    if not len(lengths):
        return Survey(time, FEWEST_STEPS, image, extent, is_stiff=is_stiff)
    grading, steps = graded(starts, stops, np.minimum(lengths, 1 / FEWEST_STEPS), time / times.min())
    return Survey(time, steps, image, extent, grading, is_stiff)


def _start_up(steps: np.ndarray) -> int:
    """How many of these step lengths belong to the start-up, in which each is at least twice the last."""
    return next((i for i in range(1, len(steps) - 1) if steps[i + 1] < 2 * steps[i]), len(steps))


def _last_crossing(stepper: Any, rows: slice, crossing: Any) -> tuple[np.ndarray, float]:
    path, before, after = stepper.dense_output(), stepper.t_old, stepper.t
    start = path(before)[rows]
    for _ in range(8 if stepper.n > rows.stop - rows.start else 40):
        middle = (before + after) / 2
        before, after = (before, middle) if crossing.crossed(start, path(middle)[rows]) else (middle, after)
    return path(after)[rows], after
