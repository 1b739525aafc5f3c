"""Orbits that leave one torus on its unstable manifold and reach another on its stable one. This runs on one rank.

Both manifolds are grown, and the places where they come nearest are polished by the Gauss–Newton method: on the orbit
from each side, which meet halfway so that neither instability acts for long.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from newtori.arrays import wrap
from newtori.errors import InputError
from newtori.log import activity
from newtori.manifolds.sheet import Sheet, fan
from newtori.models.section import Section

TIGHT, ROUGH = 3e-15, 1e-8  # errors of a step in time
CANDIDATES = 96  # pairs that are polished
_LOOKS = 40  # at each orbit, in a turn of the torus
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
    """Orbits of one manifold by their unknowns (count, n): the angles, and then the time to the meeting."""

    def __init__(self, sheet: Sheet, longest: float, section: Section | None, count: int) -> None:
        self.sheet, self.is_timed = sheet, bool(sheet.flow) and not sheet.domain.is_clocked
        angles, sides, _ = fan(sheet, count)
        s, sigma = sheet.domain.starts(angles, sides)
        if section:
            ends, arrived = sheet.crossings(s, sigma, section, longest)
            unknowns, self.sides = np.vstack([angles, ends])[:, arrived], sides[arrived]
            points = self.ends(unknowns, self.sides, ROUGH)
        else:
            step = sheet.domain.period / _LOOKS if self.is_timed else sheet.domain.period if sheet.flow else 1
            times = step * np.arange(1, max(int(longest / step + 1e-9), 1) + 1)
            seen = sheet.followed(s, sigma, times, ROUGH) if sheet.flow else sheet.advanced(s, sigma, times)
            unknowns = np.vstack([np.tile(angles, len(times)), np.repeat(times, len(sides))])
            points, self.sides = np.hstack(list(seen)), np.tile(sides, len(times))
        is_kept = np.isfinite(points).all(axis=0) & (section is not None or self._is_away(points, s))
        self.unknowns, self.sides, self.points = unknowns[:, is_kept], self.sides[is_kept], points[:, is_kept]

    def ends(self, unknowns: np.ndarray, sides: np.ndarray, accuracy: float = TIGHT) -> np.ndarray:
        sheet, times = self.sheet, unknowns[-1]
        s, sigma = sheet.domain.starts(unknowns[:-1], sides)
        if sheet.flow:
            return sheet.followed(s, sigma, times[None], accuracy)[0]
        return sheet.advanced(s, sigma, np.arange(times.max(initial=0) + 1))[
            times.astype(int), :, np.arange(len(sides))
        ].T

    def phases(self, unknowns: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The forced angles at the meeting, which the two orbits must share."""
        sheet, given = self.sheet, self.sheet.model
        iterates = unknowns[-1] / given.period if sheet.domain.is_clocked else unknowns[-1] * given.power
        return sheet.domain.forced(sheet.domain.starts(unknowns[:-1], sides)[0]) + np.outer(given.forcing, iterates) * (
            2 * sheet.is_unstable - 1
        )

    def path(self, unknowns: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, float]]:
        """The points from the series to the meeting, their times before it, and the start."""
        sheet, (s, sigma) = self.sheet, self.sheet.domain.starts(unknowns[:-1, None], np.array([side]))
        if sheet.flow:
            times = np.linspace(0, unknowns[-1], 2 + int(8 * _LOOKS * unknowns[-1] / sheet.domain.period))
            points = np.concatenate([sheet(s, sigma)[None], sheet.followed(s, sigma, times[1:], TIGHT)])
        else:
            points = sheet.advanced(s, sigma, times := np.arange(unknowns[-1] + 1))
        return points[..., 0].T, times[-1] - times, (s[:, 0], float(sigma[0]))

    def _is_away(self, points: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Near its torus, each manifold is near the other, without meeting it."""
        from scipy.spatial import cKDTree

        sheet = self.sheet
        torus = (
            sheet.followed(s, np.zeros(s.shape[1]), sheet.domain.period * np.arange(1, 9) / 8, ROUGH)
            if sheet.equation.section
            else [sheet(s, np.zeros(s.shape[1]))]
        )
        edge = _embedded(sheet, sheet(s, np.full(s.shape[1], sheet.series.radius))) - _embedded(
            sheet, sheet(s, np.zeros(s.shape[1]))
        )
        distances = cKDTree(np.nan_to_num(_embedded(sheet, np.hstack(list(torus))))).query(
            np.nan_to_num(_embedded(sheet, points))
        )[0]
        return distances > min(
            AWAY * np.linalg.norm(edge, axis=1).max(), 0.5 * distances[np.isfinite(points).all(axis=0)].max(initial=0)
        )


def connections(
    leaving: Sheet, arriving: Sheet, time: float, section: Section | None, count: int, tolerance: float
) -> list[Connection]:
    """The quickest first. Each manifold is followed for at most `time`, on about `count` orbits a side."""
    from scipy.spatial import cKDTree

    if section and (leaving.domain.is_clocked or not leaving.flow):
        raise InputError("a section serves only for a flow without forcing")
    with activity("growing the manifolds"):
        legs = [_Leg(sheet, time, section, count) for sheet in (leaving, arriving)]
    if not all(len(leg.sides) for leg in legs):
        return []
    places = [
        np.column_stack(
            [_embedded(leaving, leg.points), *np.cos(phases := leg.phases(leg.unknowns, leg.sides)), *np.sin(phases)]
        )
        for leg in legs
    ]
    distances, nearest = cKDTree(places[1]).query(places[0])
    chosen = _distinct(legs[0], np.argsort(distances)[: 50 * CANDIDATES])
    unknowns = [legs[0].unknowns[:, chosen], legs[1].unknowns[:, nearest[chosen]]]
    sides = [legs[0].sides[chosen], legs[1].sides[nearest[chosen]]]
    with activity("polishing connections"):
        errors = _polished(legs, unknowns, sides, section)
    found: list[Connection] = []
    for j in sorted(np.flatnonzero(errors <= tolerance), key=lambda j: unknowns[0][-1, j] + unknowns[1][-1, j]):
        (out, before, departure), (back, after, arrival) = (
            leg.path(u[:, j], side[j]) for leg, u, side in zip(legs, unknowns, sides, strict=True)
        )
        error = float(abs(leaving.model.difference(out[:, -1], back[:, -1])).max())
        back = back + (out[:, -1] - back[:, -1] - leaving.model.difference(out[:, -1], back[:, -1]))[:, None]
        each = Connection(
            np.hstack([out, back[:, -2::-1]]), np.concatenate([-before, after[-2::-1]]), departure, arrival, error
        )
        if error <= tolerance and _holds(legs, each) and not any(_is_same(leaving, each, other) for other in found):
            found.append(each)
    return found


def _holds(legs: list[_Leg], found: Connection) -> bool:
    """Whether it starts and ends where the series hold, and is more than an orbit on the torus."""
    radii = [leg.sheet.series.radius for leg in legs]
    return all(
        abs(end[1]) <= radius * (1 + 1e-12) for end, radius in zip((found.departure, found.arrival), radii, strict=True)
    )


def _embedded(sheet: Sheet, points: np.ndarray) -> np.ndarray:
    angles, scaled = list(sheet.model.angles), points / sheet.equation.scale[:, None]
    return np.vstack([np.delete(scaled, angles, 0), np.cos(scaled[angles]), np.sin(scaled[angles])]).T


def _distinct(leg: _Leg, order: np.ndarray) -> np.ndarray:
    """The best sample of each orbit."""
    first = np.unique(np.vstack([leg.unknowns[:-1], leg.sides])[:, order], axis=1, return_index=True)[1]
    return order[np.sort(first)[:CANDIDATES]]


def _polished(
    legs: list[_Leg], unknowns: list[np.ndarray], sides: list[np.ndarray], section: Section | None
) -> np.ndarray:
    """Changes the unknowns in place, and returns the errors. Where solutions are not isolated it takes the nearest."""
    model, n = legs[0].sheet.model, len(sides[0])
    scale, errors, live = legs[0].sheet.equation.scale[:, None], np.full(n, np.inf), np.arange(n)
    for step in range(_STEPS):
        ends, slopes = [], []
        for leg, own, side, sign in zip(legs, unknowns, sides, (1, -1), strict=True):
            count = len(own) - (not leg.is_timed)
            moved = own[:, None, live] + _DIFFERENCE * np.eye(len(own), count + 1, 1)[..., None]
            at = moved.reshape(len(own), -1), np.tile(side[live], count + 1)
            values = np.vstack([leg.ends(*at) / scale, leg.phases(*at)]).reshape(-1, count + 1, len(live))
            ends.append(values[:, 0])
            slopes.append(sign * (values[:, 1:] - values[:, :1]) / _DIFFERENCE)
        d = len(scale)
        misses = np.vstack(
            [
                model.difference(ends[0][:d] * scale, ends[1][:d] * scale) / scale,
                wrap(ends[0][d:] - ends[1][d:]),
            ]
        )
        matrices = np.concatenate(slopes, axis=1)
        if section:
            row = np.concatenate([slopes[0][section.coordinate], 0 * slopes[1][0]])
            misses = np.vstack([misses, ends[0][section.coordinate] - section.value / scale[section.coordinate]])
            matrices = np.concatenate([matrices, row[None]])
        before, errors[live] = (
            errors[live],
            np.nan_to_num(abs(misses[:d] * scale).max(axis=0) + abs(misses[d:]).sum(axis=0), nan=np.inf),
        )
        is_open = np.isfinite(matrices).all(axis=(0, 1)) & (errors[live] < np.inf) & (step < _STEPS - 1)
        is_open &= (errors[live] < before / 3) | (
            (errors[live] > 1e-7) & (errors[live] < before * (3 if step < 8 else 0.9))
        )
        live, misses, matrices = live[is_open], misses[:, is_open], matrices[..., is_open]
        if not len(live):
            break
        change = (np.linalg.pinv(np.moveaxis(matrices, -1, 0), 1e-9) @ misses.T[..., None])[..., 0].T
        change /= np.maximum(abs(change).max(axis=0) / _LONGEST, 1)
        for leg, own, part in zip(legs, unknowns, np.split(change, [slopes[0].shape[1]]), strict=True):
            own[: len(part), live] -= part
            own[:, live] = _within(leg, own[:, live])
    return errors


def _within(leg: _Leg, unknowns: np.ndarray) -> np.ndarray:
    """The same orbits, from one iterate earlier wherever σ has left the radius of the series."""
    sheet, unknowns = leg.sheet, unknowns.copy()
    unknowns[:-1], laps = sheet.domain.wound_back(unknowns[:-1], 1 if sheet.is_unstable else -1)
    unknowns[-1] += laps * (sheet.domain.period if sheet.flow else 1)
    unknowns[-1] = np.maximum(unknowns[-1], 1e-3 * sheet.domain.period if leg.is_timed else 0)
    return unknowns


def _is_same(sheet: Sheet, one: Connection, other: Connection) -> bool:
    """Whether the first meets itself on the other's path, between whose samples a flow is interpolated."""
    from scipy.interpolate import CubicSpline

    point, path = _embedded(sheet, one.points[:, one.times == 0]), _embedded(sheet, other.points)
    distances = np.linalg.norm(path - point, axis=1)
    if not sheet.flow:
        return bool(distances.min() < SAME)
    around = other.times[np.clip(distances.argmin() + np.array([-1, 1]), 0, len(path) - 1)]
    near = CubicSpline(other.times, path)(np.linspace(around[0], around[1], 2001))
    return bool(np.linalg.norm(near - point, axis=1).min() < SAME + 1e-3 * np.linalg.norm(near[-1] - near[0]))
