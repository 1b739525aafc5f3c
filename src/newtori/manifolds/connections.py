"""Orbits that leave one torus on its unstable manifold and reach another on its stable one. This runs on one rank.

Both manifolds are grown, and the places where they come nearest are polished by the Gauss–Newton method: on the orbit
from each side, which meet halfway so that neither instability acts for long.
"""

import math
from dataclasses import dataclass

import numpy as np

from newtori.arrays import wrap
from newtori.errors import InputError
from newtori.log import activity
from newtori.manifolds.iterates import newton_steps
from newtori.manifolds.sheet import Sheet, fan
from newtori.models import Section
from newtori.verdict import connection as verdict

TIGHT, ROUGH = 3e-15, 1e-8  # errors of a step in time
CANDIDATES, NEAREST = 96, 64  # pairs that are polished, and how many of them are simply the nearest
_SAMPLES = 40  # of each orbit, in a turn of the torus
_MOST_SAMPLES = 2**19  # of all orbits of a manifold together
_ESCAPED = 1e30  # in the scales
_STEPS = 25
_DIFFERENCE = 1e-7
_LONGEST = 0.25  # step in an angle
RUNAWAYS = 0.1  # share of the points, at each end of a coordinate's range, that do not count for its size
POLISHED = 1e-7  # miss below which a pair goes on only while it converges fast, and is put to the verdict
SAME = 1e-6  # distance in s, and in log |σ|, within which two orbits of a manifold are one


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
    free for a flow, unless the torus is that of its stroboscopic map; otherwise it is a whole number of iterates.
    """

    def __init__(self, sheet: Sheet, longest: float, section: Section | None, count: int) -> None:
        self.sheet, self.is_time_free = sheet, bool(sheet.flow) and not sheet.domain.is_stroboscopic
        self._period = sheet.domain.period if sheet.flow else 1
        self._units = np.append(np.ones(sheet.domain.freedoms), self._period / (2 * np.pi))  # of the unknowns
        angles, sides, shape = fan(sheet, count)
        self._spacing = 2 * np.pi / np.array(shape[1:])  # of the angles of its orbits
        s, sigma = sheet.domain.starts(angles, sides)
        if section:
            _, times, self.points = sheet.crossings(s, sigma, section, longest)
            self.unknowns, self.sides = np.vstack([angles, times]), sides
        else:
            step = self._period
            if self.is_time_free:
                step = min(
                    max(step / _SAMPLES, longest / max(_MOST_SAMPLES // len(sides), _SAMPLES)), longest / _SAMPLES
                )
            times = step * np.arange(int(self.is_time_free), max(int(longest / step + 1e-9), 1) + 1)
            self.unknowns = np.vstack([np.tile(angles, len(times)), np.repeat(times, len(sides))])
            self.points, self.sides = np.hstack([*sheet.followed(s, sigma, times, ROUGH)]), np.tile(sides, len(times))
        self.keep((abs(self.points) < _ESCAPED * sheet.equation.scale[:, None]).all(axis=0))
        self.extent = np.hstack([sheet(s, sigma), self.points])  # points that span the orbits
        self._s = s

    def keep(self, which: np.ndarray) -> None:
        """Drops all orbits but those with these indices, or in this mask."""
        self.unknowns, self.sides, self.points = self.unknowns[:, which], self.sides[which], self.points[:, which]

    def phases(self, unknowns: np.ndarray) -> np.ndarray:
        """The forced angles at the meeting, which the two orbits must share."""
        domain = self.sheet.domain
        return domain.forced(domain.starts(unknowns[:-1], np.ones(1))[0], domain.direction * unknowns[-1])

    def half(self, index: int, end: np.ndarray) -> verdict.Half:
        """What the verdict needs of one orbit, which has this end (d,)."""
        sheet, unknowns = self.sheet, self.unknowns[:, [index]]
        distance = sheet.domain.log_distance(sheet.domain.starts(unknowns[:-1], np.ones(1))[1], unknowns[-1])
        return verdict.Half(end, self.phases(unknowns)[:, 0], sheet.displacement, float(distance[0]), sheet.tangent)

    def is_same(self, one: int, other: int) -> bool:
        """Whether these two are one orbit of the manifold."""
        names = ((self.unknowns[:-1, j], self.sides[j]) for j in (one, other))
        return self.sheet.domain.separation(next(names), next(names), self.sheet.series.one_sided) < SAME

    def are_neighbours(self, which: np.ndarray) -> np.ndarray:
        """For every two of these orbits (n,), whether they start and end side by side: (n, n)."""
        gaps = self.unknowns[:, which, None] - self.unknowns[:, None, which]
        is_beside = (abs(wrap(gaps[:-1])) < 1.5 * self._spacing[:, None, None]).all(axis=0)
        return is_beside & (abs(gaps[-1]) < self._period / 4) & (self.sides[which, None] == self.sides[which])

    def linearized(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled ends of these orbits over their phases (rows, n), and the derivatives (rows, free unknowns, n)."""
        count = len(self.unknowns) if self.is_time_free else len(self.unknowns) - 1
        steps = _DIFFERENCE * self._units[:, None] * np.eye(len(self.unknowns), count + 1, 1)
        moved = self.unknowns[:, None, which] + steps[..., None]
        moved = moved.reshape(len(moved), -1)
        starts = self.sheet.domain.starts(moved[:-1], np.tile(self.sides[which], count + 1))
        ends = self.sheet.followed(*starts, moved[-1:], TIGHT)[0] / self.sheet.equation.scale[:, None]
        values = np.vstack([ends, self.phases(moved)]).reshape(-1, count + 1, len(which))
        return values[:, 0], (values[:, 1:] - values[:, :1]) / _DIFFERENCE

    def move(self, which: np.ndarray, change: np.ndarray) -> None:
        """Adds to the free unknowns. An orbit whose σ leaves the radius of the series then starts a period earlier."""
        self.unknowns[: len(change), which] += change * self._units[: len(change), None]
        angles, self.sides[which], laps = self.sheet.domain.wound_back(self.unknowns[:-1, which], self.sides[which])
        shortest = 1e-3 * self._period if self.is_time_free else 0
        times = np.maximum(self.unknowns[-1, which] + laps * self._period, shortest)
        self.unknowns[:, which] = np.vstack([angles, times])

    def path(self, index: int) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, float]]:
        """One orbit's points (d, k) from the series to the meeting, their times before it, and its start (s, σ)."""
        s, sigma = self.sheet.domain.starts(self.unknowns[:-1, [index]], self.sides[[index]])
        end = self.unknowns[-1, index]
        steps = math.ceil(8 * _SAMPLES * end / self._period) if self.sheet.flow else int(end)
        times = np.linspace(0, end, steps + 1)
        return self.sheet.path(s, sigma, times, TIGHT)[..., 0].T, end - times, (s[:, 0], float(sigma[0]))

    def distances(self, unit: np.ndarray) -> np.ndarray:
        """Of its points from the torus, in these units."""
        sheet, s = self.sheet.in_units(unit), self._s
        torus = sheet(s, 0.0)
        if sheet.equation.section:
            torus = np.hstack([*sheet.followed(s, np.zeros(s.shape[1]), self._period * np.arange(1, 9) / 8, ROUGH)])
        return _nearest(np.nan_to_num(_embedded(sheet, torus)), _embedded(sheet, self.points))[0]


def connections(
    leaving: Sheet, arriving: Sheet, time: float, section: Section | None, count: int, tolerance: float | None
) -> list[Connection]:
    """The distinct orbits whose halves pass the verdict at this absolute tolerance or the default, quickest first.

    Each manifold is followed for at most `time`, on about `count` orbits a side.
    """
    if section and (leaving.domain.is_stroboscopic or arriving.domain.is_stroboscopic):
        raise InputError("under forcing, a section serves only for whole tori: solve with torus.whole = true")
    with activity("growing the manifolds"), np.errstate(all="ignore"):
        out, back = (_Leg(sheet, time, section, count) for sheet in (leaving, arriving))
    if not (len(out.sides) and len(back.sides)):
        return []
    model, scale = leaving.model, np.maximum(leaving.equation.scale, arriving.equation.scale)
    # Orbits that run away, or that meet nothing, must not set the units of those that do.
    common = np.minimum(*(verdict.units(model, scale, leg.extent, RUNAWAYS) for leg in (out, back)))
    _pair(out, back, common)
    starts = [leg.sheet(*leg.sheet.domain.starts(leg.unknowns[:-1], leg.sides)) for leg in (out, back)]
    unit = verdict.units(model, scale, np.hstack([*starts, out.points]), RUNAWAYS)
    out.sheet, back.sheet = leaving.in_units(unit), arriving.in_units(unit)
    with activity("polishing connections"), np.errstate(all="ignore"):
        errors = _polish(out, back, section)
    found: dict[int, Connection] = {}
    limit = max(verdict.largest_gap(leaving.displacement + arriving.displacement, unit), POLISHED)
    for index in sorted(np.flatnonzero(errors <= limit), key=lambda j: out.unknowns[-1, j] + back.unknowns[-1, j]):
        if any(out.is_same(index, other) and back.is_same(index, other) for other in found):
            continue
        (first, before, departure), (second, after, arrival) = out.path(index), back.path(index)
        miss = model.difference(first[:, -1], second[:, -1])
        turns = first[:, -1] - second[:, -1] - miss
        points, times = np.hstack([first, second[:, -2::-1] + turns[:, None]]), np.append(-before, after[-2::-1])
        halves = out.half(index, first[:, -1]), back.half(index, second[:, -1])
        if np.isfinite(points).all() and verdict.connects(
            model, *halves, verdict.units(model, scale, points), tolerance
        ):
            found[index] = Connection(points, times, departure, arrival, float(abs(miss).max()))
    return list(found.values())


def _embedded(sheet: Sheet, points: np.ndarray) -> np.ndarray:
    """The points (d, n) as scaled rows, with each angle on a circle, so that distances are Euclidean."""
    angles, scale, radians = list(sheet.model.angles), sheet.equation.scale[:, None], sheet.model.radians[:, None]
    circles = [(radians / scale * wave(points / radians))[angles] for wave in (np.cos, np.sin)]
    return np.vstack([np.delete(points / scale, angles, 0), *circles]).T


def _nearest(among: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of the rows, the distance and the index of the nearest one `among` the others."""
    from scipy.spatial import cKDTree

    return cKDTree(among).query(rows)


def _pair(out: _Leg, back: _Leg, unit: np.ndarray) -> None:
    """Keeps in both legs, in matching order, the pairs that end nearest each other: one for each leaving orbit.

    The very nearest crowd round a few connections. So the rest are by preference those with no nearer neighbour.
    """

    def ends(leg: _Leg) -> np.ndarray:
        phases = leg.phases(leg.unknowns)
        return np.column_stack([_embedded(out.sheet.in_units(unit), leg.points), *np.cos(phases), *np.sin(phases)])

    gaps, partners = _nearest(ends(back), ends(out))
    # Near a torus its two manifolds are close without meeting, so a gap counts against the distance from it.
    order = np.argsort(gaps / np.clip(np.minimum(out.distances(unit), back.distances(unit)[partners]), 1e-100, 1))[
        : 50 * CANDIDATES
    ]
    firsts = np.unique(np.vstack([out.unknowns[:-1], out.sides])[:, order], axis=1, return_index=True)[1]
    order = order[np.sort(firsts)[: 10 * CANDIDATES]]
    is_crowded = np.tril(out.are_neighbours(order), -1).any(axis=1)
    is_crowded[:NEAREST] = False
    chosen = order[np.argsort(is_crowded, kind="stable")[:CANDIDATES]]
    out.keep(chosen)
    back.keep(partners[chosen])


def _polish(out: _Leg, back: _Leg, section: Section | None) -> np.ndarray:
    """Moves each pair of orbits until they meet, on the section if there is one, and returns the remaining misses.

    Those are in the scales, and in radians of forcing. Where solutions are not isolated it takes the nearest.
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
        errors[live] = now = abs(misses).max(axis=0)
        # A pair goes on while it converges fast, or is far off and not diverging.
        is_open = (now < before / 3) | ((now > POLISHED) & (now < before * (3 if step < 8 else 0.9)))
        is_open &= np.isfinite(matrices).all(axis=(0, 1))
        live = live[is_open]
        if not len(live) or step == _STEPS - 1:
            break
        change = -newton_steps(matrices[..., is_open], misses[:, is_open], _LONGEST, cutoff=1e-9)
        out.move(live, change[: slopes.shape[1]])
        back.move(live, change[slopes.shape[1] :])
    return errors
