"""Orbits that leave one torus on its unstable manifold and reach another on its stable one. This runs on one rank.

Both manifolds are grown, and the places where they come nearest are polished by the Gauss–Newton method: on the orbit
from each side, which meet halfway so that neither instability acts for long.
"""

from dataclasses import dataclass

import numpy as np

from newtori.arrays import wrap
from newtori.errors import InputError
from newtori.log import activity
from newtori.manifolds.sheet import Sheet, fan, newton_steps
from newtori.models import Section

TIGHT, ROUGH = 3e-15, 1e-8  # errors of a step in time
CANDIDATES = 96  # pairs that are polished
_SAMPLES = 40  # of each orbit, in a turn of the torus
_STEPS = 25
_DIFFERENCE = 1e-7
_LONGEST = 0.25  # step in an angle
AWAY = 2.0  # times the radius of a series from its torus, which an orbit must get before it may meet the other
SAME = 1e-6  # distance, in the coordinates' scales, within which two are one orbit


@dataclass(frozen=True, eq=False)
class Connection:
    """`points` (d, n) at `times` run from the unstable series at `departure` to the stable one at `arrival`.

    Those are each (s, σ). The orbits from the two meet at the time 0, where they differ by `error`. A map's times count
    iterates.
    """

    points: np.ndarray
    times: np.ndarray
    departure: tuple[np.ndarray, float]
    arrival: tuple[np.ndarray, float]
    error: float


class _Leg:
    """Orbits of one manifold, on the `sides` ±1, that end at the `points` (d, n).

    Their `unknowns` (count, n) are the angles in the sheet's domain, and then the time to the meeting. That time is
    free only for a flow without forcing; otherwise it is a whole number of periods.
    """

    def __init__(self, sheet: Sheet, longest: float, section: Section | None, count: int) -> None:
        self.sheet, self.is_time_free = sheet, bool(sheet.flow) and not sheet.domain.is_clocked
        self._period = sheet.domain.period if sheet.flow else 1
        angles, sides, _ = fan(sheet, count)
        s, sigma = sheet.domain.starts(angles, sides)
        if section:
            times, arrived = sheet.crossings(s, sigma, section, longest)
            self.unknowns, self.sides = np.vstack([angles, times])[:, arrived], sides[arrived]
            self.points = sheet.followed(s[:, arrived], sigma[arrived], times[None, arrived], ROUGH)[0]
        else:
            step = self._period / _SAMPLES if self.is_time_free else self._period
            times = step * np.arange(1, max(int(longest / step + 1e-9), 1) + 1)
            self.unknowns = np.vstack([np.tile(angles, len(times)), np.repeat(times, len(sides))])
            self.points, self.sides = np.hstack([*sheet.followed(s, sigma, times, ROUGH)]), np.tile(sides, len(times))
        self.keep(np.isfinite(self.points).all(axis=0))
        if not section:
            self.keep(self._is_away(s))

    def keep(self, which: np.ndarray) -> None:
        """Drops all orbits but those with these indices, or in this mask."""
        self.unknowns, self.sides, self.points = self.unknowns[:, which], self.sides[which], self.points[:, which]

    def phases(self, unknowns: np.ndarray) -> np.ndarray:
        """The forced angles at the meeting, which the two orbits must share."""
        domain, model = self.sheet.domain, self.sheet.model
        iterates = unknowns[-1] / model.period if domain.is_clocked else unknowns[-1] * model.power
        s = domain.starts(unknowns[:-1], np.ones(1))[0]
        return domain.forced(s) + self.sheet.direction * np.outer(model.forcing, iterates)

    def linearized(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled ends of these orbits over their phases (rows, n), and the derivatives (rows, free unknowns, n)."""
        count = len(self.unknowns) if self.is_time_free else len(self.unknowns) - 1
        moved = self.unknowns[:, None, which] + _DIFFERENCE * np.eye(len(self.unknowns), count + 1, 1)[..., None]
        moved = moved.reshape(len(moved), -1)
        starts = self.sheet.domain.starts(moved[:-1], np.tile(self.sides[which], count + 1))
        ends = self.sheet.followed(*starts, moved[-1:], TIGHT)[0] / self.sheet.equation.scale[:, None]
        values = np.vstack([ends, self.phases(moved)]).reshape(-1, count + 1, len(which))
        return values[:, 0], (values[:, 1:] - values[:, :1]) / _DIFFERENCE

    def move(self, which: np.ndarray, change: np.ndarray) -> None:
        """Adds to the free unknowns. An orbit whose σ leaves the radius of the series then starts a period earlier."""
        self.unknowns[: len(change), which] += change
        angles, laps = self.sheet.domain.wound_back(self.unknowns[:-1, which], self.sheet.direction)
        shortest = 1e-3 * self._period if self.is_time_free else 0
        times = np.maximum(self.unknowns[-1, which] + laps * self._period, shortest)
        self.unknowns[:, which] = np.vstack([angles, times])

    def path(self, index: int) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, float]]:
        """One orbit's points (d, k) from the series to the meeting, their times before it, and its start (s, σ)."""
        s, sigma = self.sheet.domain.starts(self.unknowns[:-1, [index]], self.sides[[index]])
        end = self.unknowns[-1, index]
        steps = 1 + int(8 * _SAMPLES * end / self._period) if self.sheet.flow else int(end)
        times = np.linspace(0, end, steps + 1)
        return self.sheet.path(s, sigma, times, TIGHT)[..., 0].T, end - times, (s[:, 0], float(sigma[0]))

    def _is_away(self, s: np.ndarray) -> np.ndarray:
        """Which points have left the torus, sampled at s. Near it the two manifolds are close, without meeting."""
        sheet = self.sheet
        torus = sheet(s, 0.0)
        width = np.linalg.norm(_embedded(sheet, sheet(s, sheet.series.radius)) - _embedded(sheet, torus), axis=1).max()
        if sheet.equation.section:
            torus = np.hstack([*sheet.followed(s, np.zeros(s.shape[1]), self._period * np.arange(1, 9) / 8, ROUGH)])
        distances = _nearest(np.nan_to_num(_embedded(sheet, torus)), _embedded(sheet, self.points))[0]
        return distances > min(AWAY * width, 0.5 * distances.max(initial=0))


def connections(
    leaving: Sheet, arriving: Sheet, time: float, section: Section | None, count: int, tolerance: float
) -> list[Connection]:
    """The distinct orbits whose halves meet to the tolerance, quickest first.

    Each manifold is followed for at most `time`, on about `count` orbits a side.
    """
    if section and (leaving.domain.is_clocked or not leaving.flow):
        raise InputError("a section serves only for a flow without forcing")
    with activity("growing the manifolds"):
        out, back = (_Leg(sheet, time, section, count) for sheet in (leaving, arriving))
    if not (len(out.sides) and len(back.sides)):
        return []
    _pair(out, back)
    with activity("polishing connections"):
        errors = _polish(out, back, section)
    found: list[Connection] = []
    for index in sorted(np.flatnonzero(errors <= tolerance), key=lambda j: out.unknowns[-1, j] + back.unknowns[-1, j]):
        (first, before, departure), (second, after, arrival) = out.path(index), back.path(index)
        miss = leaving.model.difference(first[:, -1], second[:, -1])
        turns = first[:, -1] - second[:, -1] - miss
        points, times = np.hstack([first, second[:, -2::-1] + turns[:, None]]), np.append(-before, after[-2::-1])
        orbit = Connection(points, times, departure, arrival, float(abs(miss).max()))
        extent = max(abs(departure[1]) / leaving.series.radius, abs(arrival[1]) / arriving.series.radius)
        if orbit.error <= tolerance and extent <= 1 + 1e-12 and not any(_is_same(leaving, orbit, x) for x in found):
            found.append(orbit)
    return found


def _embedded(sheet: Sheet, points: np.ndarray) -> np.ndarray:
    """The points (d, n) as scaled rows, with the cosine and sine of each angle, so that distances are Euclidean."""
    angles, scaled = list(sheet.model.angles), points / sheet.equation.scale[:, None]
    return np.vstack([np.delete(scaled, angles, 0), np.cos(scaled[angles]), np.sin(scaled[angles])]).T


def _nearest(among: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of the rows, the distance and the index of the nearest one `among` the others."""
    from scipy.spatial import cKDTree

    return cKDTree(among).query(rows)


def _pair(out: _Leg, back: _Leg) -> None:
    """Keeps in both legs, in matching order, the pairs that end nearest each other: one for each leaving orbit."""

    def ends(leg: _Leg) -> np.ndarray:
        phases = leg.phases(leg.unknowns)
        return np.column_stack([_embedded(out.sheet, leg.points), *np.cos(phases), *np.sin(phases)])

    distances, partners = _nearest(ends(back), ends(out))
    order = np.argsort(distances)[: 50 * CANDIDATES]
    firsts = np.unique(np.vstack([out.unknowns[:-1], out.sides])[:, order], axis=1, return_index=True)[1]
    chosen = order[np.sort(firsts)[:CANDIDATES]]
    out.keep(chosen)
    back.keep(partners[chosen])


def _polish(out: _Leg, back: _Leg, section: Section | None) -> np.ndarray:
    """Moves each pair of orbits until they meet, on the section if there is one, and returns the remaining misses.

    Where solutions are not isolated it takes the nearest.
    """
    model, scale, d = out.sheet.model, out.sheet.equation.scale[:, None], len(out.points)
    errors, live = np.full(len(out.sides), np.inf), np.arange(len(out.sides))
    for step in range(_STEPS):
        (end, slopes), (other, other_slopes) = out.linearized(live), back.linearized(live)
        x = end[:d] * scale
        misses = np.vstack([model.difference(x, other[:d] * scale) / scale, wrap(end[d:] - other[d:])])
        matrices = np.concatenate([slopes, -other_slopes], axis=1)
        if section:
            row = [section.coordinate]
            misses = np.vstack([misses, (model.difference(x, np.full_like(x, section.value)) / scale)[row]])
            matrices = np.vstack([matrices, np.concatenate([slopes[row], 0 * other_slopes[row]], axis=1)])
        before = errors[live]
        errors[live] = now = abs(misses[:d] * scale).max(axis=0) + abs(misses[d:]).sum(axis=0)
        # A pair goes on while it converges fast, or is far off and not diverging.
        is_open = (now < before / 3) | ((now > 1e-7) & (now < before * (3 if step < 8 else 0.9)))
        is_open &= np.isfinite(matrices).all(axis=(0, 1))
        live = live[is_open]
        if not len(live) or step == _STEPS - 1:
            break
        change = -newton_steps(matrices[..., is_open], misses[:, is_open], _LONGEST, cutoff=1e-9)
        out.move(live, change[: slopes.shape[1]])
        back.move(live, change[slopes.shape[1] :])
    return errors


def _is_same(sheet: Sheet, one: Connection, other: Connection) -> bool:
    """Whether the meeting point of one lies on the other's path, between whose samples a flow is interpolated."""
    from scipy.interpolate import CubicSpline

    point, path = _embedded(sheet, one.points[:, one.times == 0]), _embedded(sheet, other.points)
    distances = np.linalg.norm(path - point, axis=1)
    if not sheet.flow:
        return bool(distances.min() < SAME)
    around = other.times[np.clip(distances.argmin() + np.array([-1, 1]), 0, len(path) - 1)]
    near = CubicSpline(other.times, path)(np.linspace(around[0], around[1], 2001))
    return bool(np.linalg.norm(near - point, axis=1).min() < SAME + 1e-3 * np.linalg.norm(near[-1] - near[0]))
