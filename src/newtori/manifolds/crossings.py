"""Where orbits first cross a section, from the integrator's own steps. This runs on one rank.

The height above the section and its rate of change at both ends of a step give Hermite's cubic, which shows how far
the orbit may stray between them. A step that may reach the section without being monotone is halved until that is
settled, so an orbit that goes in and out within one step is found too.
"""

from typing import NamedTuple

import numpy as np

from newtori.equations.integrated import IntegratedMap
from newtori.integrators.trajectory import StepControl
from newtori.models import Section

MONOTONE = 0.5  # share of a step's rise by which the slopes at its ends may together differ from it
BEYOND = 30.0  # times the error of a step, by which an orbit must pass a section. It may only be settling on it
_HALVINGS, _NEWTON_STEPS = 40, 60


class Arrivals(NamedTuple):
    """Which of n orbits have `arrived`, and their `times` (n,) and `points` (d, n) on the section; else NaN."""

    arrived: np.ndarray
    times: np.ndarray
    points: np.ndarray


class _Steps(NamedTuple):
    """Each belongs to one `orbit`, and starts at a `point`. The others are (2, n), for its two ends."""

    orbit: np.ndarray
    point: np.ndarray
    times: np.ndarray
    heights: np.ndarray
    slopes: np.ndarray

    def taken(self, which: np.ndarray) -> "_Steps":
        return _Steps(*(each[..., which] for each in self))


def _joined(parts: list[_Steps]) -> _Steps:
    return _Steps(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


class Search:
    """Along the orbits from the points x (d, n) and the forced angles θ (m, n), in this `direction` of time, ±1.

    Times count from each start, and are positive either way. A section in an angle recurs with the angle's period.
    """

    def __init__(
        self,
        flow: IntegratedMap,
        section: Section,
        x: np.ndarray,
        theta: np.ndarray,
        direction: int,
        control: StepControl,
    ) -> None:
        self._flow, self._section, self._x, self._theta = flow, section, x, theta
        self._direction, self._control = direction, control
        self._row = row = section.coordinate
        self._turn = 2 * np.pi * flow.model.radians[row] if row in flow.model.angles else None
        self._noise = control.accuracy * flow.scale[row]
        margin = BEYOND * (self._noise + control.accuracy * abs(section.value))
        # The heights at which each orbit is caught. One that starts on the section is caught only on its way back.
        self._levels = np.where(abs(self._misses(x)) <= margin, -2 * margin, margin)

    def arrivals(self, longest: float) -> Arrivals:
        """The first crossings within this time."""
        x, n, control = self._x, self._x.shape[1], self._control
        result = Arrivals(np.zeros(n, bool), np.full(n, np.nan), np.full(x.shape, np.nan))
        live, now, count, brackets = np.arange(n), np.zeros(n), 0, []
        while len(live):
            spans = self._direction * (longest - now)
            times, points = self._flow.stepped(x, self._angles(live, now), spans, control)
            times, points = now + abs(np.vstack([0 * now, times])), np.concatenate([x[None], points])
            brackets.append(self._first_crossings(self._steps(live, times, points)))
            result.arrived[brackets[-1].orbit] = True
            count += len(times)
            is_open = ~result.arrived[live] & (times[-1] < longest * (1 - 1e-13))
            is_open &= np.isfinite(points[-1]).all(axis=0) & (count < control.most_steps(times[-1]))
            live, now, x = live[is_open], times[-1, is_open], points[-1][:, is_open]
        if result.arrived.any():
            found = _joined(brackets)
            result.times[found.orbit], result.points[:, found.orbit] = self._roots(found)
        return result

    def _steps(self, orbits: np.ndarray, times: np.ndarray, points: np.ndarray) -> _Steps:
        """Those between the points (k, d, n) of these orbits, but for any that were rejected or lost."""
        is_new = np.isfinite(points).all(axis=1) & (np.diff(times, axis=0, prepend=-1) > 0)
        column, step = np.nonzero(is_new.T)
        orbit, x, t = orbits[column], points[step, :, column].T, times[step, column]
        ends = np.flatnonzero(column[1:] == column[:-1]) + np.arange(2)[:, None]
        heights, slopes = self._heights(orbit, t, x)
        return _Steps(orbit[ends[0]], x[:, ends[0]], t[ends], heights[ends], slopes[ends])

    def _first_crossings(self, steps: _Steps) -> _Steps:
        """For each orbit that has one, the first monotone step or part of a step that holds a crossing."""
        found = []
        for count in range(_HALVINGS, -1, -1):
            rise = steps.heights[1] - steps.heights[0]
            bend = abs(steps.slopes * (steps.times[1] - steps.times[0]) - rise).sum(axis=0)
            is_unsure = (bend > np.maximum(MONOTONE * abs(rise), self._noise)) & (count > 0)
            found.append(steps.taken(~is_unsure & self._reaches(*steps.heights)))
            lowest, highest = steps.heights.min(axis=0) - bend, steps.heights.max(axis=0) + bend
            steps = steps.taken(is_unsure & self._reaches(lowest, highest))
            if not len(steps.orbit):
                break
            steps = self._halved(steps)
        every = _joined(found)
        order = np.argsort(every.times[0])
        return every.taken(order[np.unique(every.orbit[order], return_index=True)[1]])

    def _halved(self, steps: _Steps) -> _Steps:
        time = steps.times.mean(axis=0)
        point = self._within(steps, time)
        is_kept = np.isfinite(point).all(axis=0)
        steps, time, point = steps.taken(is_kept), time[is_kept], point[:, is_kept]
        pairs = list(zip(steps[2:], (time, *self._heights(steps.orbit, time, point)), strict=True))
        first = _Steps(steps.orbit, steps.point, *(np.array([ends[0], middle]) for ends, middle in pairs))
        return _joined([first, _Steps(steps.orbit, point, *(np.array([middle, ends[1]]) for ends, middle in pairs))])

    def _roots(self, steps: _Steps) -> tuple[np.ndarray, np.ndarray]:
        """The times and the points of the crossings in these steps, by Newton's method within each."""
        low, high = steps.times.copy()
        plane = np.clip(self._next_plane(steps.heights[0]) - self._levels[steps.orbit], *steps.heights)
        times = low + (high - low) * (plane - steps.heights[0]) / (steps.heights[1] - steps.heights[0])
        points, live = steps.point.copy(), np.arange(len(times))
        for count in range(_NEWTON_STEPS, -1, -1):
            points[:, live] = x = self._within(steps.taken(live), times[live])
            heights, slopes = self._heights(steps.orbit[live], times[live], x)
            misses = heights - plane[live]
            with np.errstate(all="ignore"):
                better = times[live] - misses / slopes
            low[live], high[live] = np.where(misses < 0, [times[live], high[live]], [low[live], times[live]])
            is_open = abs(misses) > self._noise + self._control.accuracy * abs(x[self._row])
            is_open &= (high[live] - low[live] > 1e-15 * high[live]) & (better != times[live]) & (count > 0)
            live, better = live[is_open], better[is_open]
            if not len(live):
                break
            times[live] = np.where((low[live] < better) & (better < high[live]), better, (low[live] + high[live]) / 2)
        points[self._row] -= self._misses(points)
        return times, points

    def _misses(self, x: np.ndarray) -> np.ndarray:
        """The signed distances (n,) of points from the section, or from its nearest copy."""
        return self._flow.model.difference(x, np.full_like(x, self._section.value))[self._row]

    def _reaches(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Whether a height that rises from `low` to `high` crosses the section."""
        plane = self._next_plane(low)
        return (low < plane) & (plane <= high)

    def _next_plane(self, heights: np.ndarray) -> np.ndarray:
        return self._turn * (np.floor(heights / self._turn) + 1) if self._turn else np.zeros_like(heights)

    def _heights(self, orbits: np.ndarray, times: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances past each orbit's level, in the sense in which it must cross; and their rates of change."""
        sign, row = self._section.sign, self._row
        slopes = sign * self._flow.velocity(x, self._angles(orbits, times))[row]
        return sign * self._direction * (x[row] - self._section.value) - self._levels[orbits], slopes

    def _within(self, steps: _Steps, times: np.ndarray) -> np.ndarray:
        theta, spans = self._angles(steps.orbit, steps.times[0]), self._direction * (times - steps.times[0])
        return self._flow.evolved(steps.point, theta, spans[None], self._control)[0]

    def _angles(self, orbits: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._theta[:, orbits] + self._direction * np.outer(self._flow.model.frequencies, times)
