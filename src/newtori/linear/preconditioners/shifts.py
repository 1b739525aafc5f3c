"""The fine level: the sparse mean of J, inverted mode by mode outside the coarse directions.

A mode needs (z − mean J)⁻¹ at its own symbol z. One LU serves all the z that lie nearer to its own than a share of
the distance to the spectrum, and their conjugates. That distance is measured, so diffusion gets a dozen shifts in
geometric progression, and a lightly damped structure one for each mode inside its band.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from newtori.arrays import outside
from newtori.equations import Operator, k_dot
from newtori.equations.footprint import most_for_shifts
from newtori.grid import gather, memory
from newtori.grid.routing import Exchange
from newtori.linear.preconditioners.base import Unsuitable
from newtori.linear.resolvent import Factors, Resolvent, Solve

_OFF_AXIS = 1e-9  # keeps a conserved quantity from making an LU singular
_MULTIGRID_COST = 20.0  # of setting it up and trying it at each shift, in GMRES iterations
_WIDER = 1.6  # by which the reach grows when the factors do not fit
_BATCH = 2**21  # numbers that are solved for at once
_VECTORS = 4  # of the torus, whose memory the factors may take if that is more than usual


class Shift(NamedTuple):
    centre: float  # an angle
    radius: float  # of the angles that it serves
    factors: Factors


class Factored:
    """The `shifts` at which this rank has factored one mean of J. They outlive steps and grids while it stays."""

    def __init__(self, resolvent: Resolvent, reach: float) -> None:
        self.resolvent, self.reach, self.shifts = resolvent, reach, list[Shift]()

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class Shifts:
    """An LU serves the modes within a `reach` times its distance to the spectrum, outside the orthonormal `basis`,
    whose image under M has the orthonormal basis `image`. Those that the `known` lack are added to them.

    Modes are sorted by their angle |k·shift|, for a map modulo 2π. Each rank takes an equal stretch of that order, and
    alone factors the shifts in it. So the modes travel to their owners and back. Collective.
    """

    work = 0.0

    def __init__(self, operator: Operator, known: Factored, basis: np.ndarray, image: np.ndarray) -> None:
        layout, self._left_side, self._basis, self._range = operator.layout, operator.left_side, basis, image
        team, self._known, self._has_mean = layout.team, known, layout.team.leads
        batches = _batches(operator)
        angles = np.unique(abs(np.concatenate([batch.angles for batch in batches])))
        known.shifts = [each for each in known.shifts if len(angles) and each.centre + each.radius > angles[0]]
        vectors = _VECTORS * 8 * operator.dimension * layout.size / team.size
        room = memory.room(team) / team.size / 2 + sum(each.factors.bytes for each in known.shifts)
        budget = min(max(most_for_shifts(operator.dimension), vectors), room)
        with team.agreement():
            while (intervals := self._cover(angles, budget)) is None:
                known.reach *= _WIDER
                known.shifts = [each._replace(radius=_WIDER * each.radius) for each in known.shifts[::2]]
        self._batches = [(batch, _groups(batch.angles, intervals)) for batch in batches]
        self._names = {each.factors.name for each in known.shifts}
        self._count = int(team.sum(len(intervals)))
        self.cost = _MULTIGRID_COST * team.any("multigrid" in self._names)

    def __str__(self) -> str:
        return f"{self._count} shifts by {' and '.join(sorted(self._names))}"

    def add_solution(self, series: np.ndarray, result: np.ndarray) -> None:
        """result += (zM − mean J)⁻¹ series, mode by mode."""
        d, count = len(series), series[0].size
        right, total = series.reshape(d, count), result.reshape(d, count)
        for (modes, exchange, angles), groups in self._batches:
            columns, flips = exchange.forward(right[:, modes]), np.where(angles < 0, -1.0, 1.0)
            columns.imag *= flips
            for solve, members in groups:
                columns[:, members] = outside(self._basis, solve(outside(self._range, columns[:, members])))
            columns.imag *= flips
            total[:, modes] += exchange.backward(columns)
        if self._has_mean:  # it shares an LU with its neighbours, whose shift is not real
            total[:, 0].imag = 0

    def _cover(self, angles: np.ndarray, budget: float) -> list[tuple[Solve, float]] | None:
        """An LU for each interval of the sorted angles, with the last angle in it. None if they do not fit. Local."""
        intervals, first, radius, shifts = [], 0, 0.0, self._known.shifts
        while first < len(angles):
            serving = (each for each in shifts if -1.5 * each.radius <= angles[first] - each.centre < each.radius)
            if not (shift := max(serving, key=lambda each: each.centre + each.radius, default=None)):
                if len(shifts) > 1 and sum(each.factors.bytes for each in shifts) > budget:
                    return None
                shift = self._factored(angles[np.searchsorted(angles, angles[first] + radius, "right") - 1])
                if shift.centre - angles[first] > 1.5 * (radius := shift.radius):  # the spectrum has come nearer
                    continue
                shifts.append(shift)
            radius, first = shift.radius, int(np.searchsorted(angles, shift.centre + shift.radius, "right"))
            intervals.append((shift.factors.roughly, angles[first - 1]))
        return intervals

    def _factored(self, centre: float) -> Shift:
        factors = self._known.resolvent.at(complex(self._left_side.symbol_at(centre)) + _OFF_AXIS)
        radius = self._known.reach * self._distance(factors.roughly) * self._left_side.frequency_scale
        return Shift(centre, radius, factors)

    def _distance(self, solve: Solve) -> float:
        """The distance from the shift to the spectrum outside the coarse directions."""
        vector = outside(self._basis, np.random.default_rng(0).standard_normal((len(self._basis), 1)) + 0j)
        growth = []
        for _ in range(max(4, round(np.log(len(vector))))):  # the more states, the less a random vector has of each
            vector = outside(
                self._basis, solve(outside(self._range, self._left_side.times_mass(vector / np.linalg.norm(vector))))
            )
            growth.append(np.linalg.norm(vector))
        if not np.isfinite(growth).all():
            raise Unsuitable("the mean of J is not finite")
        return 1 / max(np.sqrt(growth[-1] * growth[-2]), 1e-300)


class _Batch(NamedTuple):
    modes: np.ndarray  # that this rank sends, as flat indices
    exchange: Exchange
    angles: np.ndarray  # of the modes that it receives, with their signs


def _batches(operator: Operator) -> list[_Batch]:
    """Deals out the kept modes in the order of their angles, in batches that bound the memory. Collective."""
    layout, team = operator.layout, operator.layout.team
    modes = np.flatnonzero(layout.kept)
    angles = operator.left_side.reduced(k_dot(layout, operator.shift)).ravel()[modes]
    order = np.argsort(abs(angles), kind="stable")
    modes, angles, everyone = modes[order], angles[order], np.sort(gather(team, abs(angles)))
    count = math.ceil(len(everyone) / team.size / max(_BATCH // operator.dimension, 1))
    owners, turns = np.divmod(np.searchsorted(everyone, abs(angles)) * team.size * count // len(everyone), count)
    batches = []
    for turn in range(count):
        exchange = Exchange(team, owners[turns == turn])
        batches.append(_Batch(modes[turns == turn], exchange, exchange.forward(angles[turns == turn])))
    return batches


def _groups(angles: np.ndarray, intervals: list[tuple[Solve, float]]) -> list[tuple[Solve, np.ndarray]]:
    """Each solve that serves some of these angles, with their indices."""
    places = np.searchsorted([last for _, last in intervals], abs(angles))
    return [(intervals[place][0], np.flatnonzero(places == place)) for place in np.unique(places)]
