"""The fine level: the sparse mean of J, inverted mode by mode outside the coarse directions.

A mode needs (z − mean J)⁻¹ at its own symbol z. One LU serves all the z that lie nearer to its own than a share of
the distance to the spectrum, and their conjugates. That distance is measured, so diffusion gets a dozen shifts in
geometric progression, and a lightly damped structure one for each mode inside its band.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from newtori.arrays import outside
from newtori.equations import Operator, k_dot
from newtori.equations.footprint import most_for_shifts
from newtori.grid import gather, memory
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
    """The `shifts` at which one mean of J has been factored. They outlive steps and grids while that mean stays."""

    def __init__(self, resolvent: Resolvent, reach: float) -> None:
        self.resolvent, self.reach, self.shifts = resolvent, reach, list[Shift]()

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class Shifts:
    """An LU serves the modes within a `reach` times its distance to the spectrum, outside the orthonormal `basis`,
    whose image under M has the orthonormal basis `image`. Those that the `known` lack are added to them.

    Modes are sorted by their angle |k·shift|, for a map modulo 2π. Collective to make, and local to apply.
    """

    work = 0.0

    def __init__(self, operator: Operator, known: Factored, basis: np.ndarray, image: np.ndarray) -> None:
        layout, self._left_side, self._basis, self._range = operator.layout, operator.left_side, basis, image
        self._known, self._kept = known, np.flatnonzero(layout.kept)
        angles = self._left_side.reduced(k_dot(layout, operator.shift)).ravel()[self._kept]
        self._is_conjugate = np.zeros(layout.kept.size, bool)
        self._is_conjugate[self._kept] = angles < 0
        all_angles = np.unique(gather(layout.team, abs(angles)))
        vectors = _VECTORS * 8 * operator.dimension * layout.size / layout.team.size
        room = memory.room(layout.team) / layout.team.size / 2 + sum(each.factors.bytes for each in known.shifts)
        budget = min(max(most_for_shifts(operator.dimension), vectors), room)
        with layout.team.agreement():
            while (groups := self._cover(all_angles, abs(angles), budget)) is None:
                known.reach *= _WIDER
                known.shifts = [each._replace(radius=_WIDER * each.radius) for each in known.shifts[::2]]
        self._groups, self._has_mean = groups, layout.team.leads
        self._names = {each.factors.name for each in known.shifts}
        self.cost = _MULTIGRID_COST * layout.team.any("multigrid" in self._names)

    def __str__(self) -> str:
        return f"{len(self._groups)} shifts by {' and '.join(sorted(self._names))}"

    def add_solution(self, series: np.ndarray, result: np.ndarray) -> None:
        """result += (zM − mean J)⁻¹ series, mode by mode."""
        d = len(series)
        right, total = series.reshape(d, self._is_conjugate.size), result.reshape(d, self._is_conjugate.size)
        width = max(1, _BATCH // d)
        for solve, members in self._groups:
            for start in range(0, len(members), width):
                at = members[start : start + width]
                part, flips = right[:, at], np.where(self._is_conjugate[at], -1.0, 1.0)
                part.imag *= flips
                part = outside(self._basis, solve(outside(self._range, part)))
                part.imag *= flips
                total[:, at] += part
        if self._has_mean:  # it shares an LU with its neighbours, whose shift is not real
            total[:, 0].imag = 0

    def _cover(self, angles: np.ndarray, local: np.ndarray, budget: float) -> list[tuple[Solve, np.ndarray]] | None:
        """An LU for each interval of the sorted angles, with this rank's modes in it. None if they do not fit."""
        groups, first, radius, shifts = [], 0, 0.0, self._known.shifts
        while first < len(angles):
            serving = (each for each in shifts if -1.5 * each.radius <= angles[first] - each.centre < each.radius)
            if not (shift := max(serving, key=lambda each: each.centre + each.radius, default=None)):
                if len(shifts) > 1 and sum(each.factors.bytes for each in shifts) > budget:
                    return None
                shift = self._factored(angles[np.searchsorted(angles, angles[first] + radius, "right") - 1])
                if shift.centre - angles[first] > 1.5 * (radius := shift.radius):  # the spectrum has come nearer
                    continue
                shifts.append(shift)
            radius, last = shift.radius, np.searchsorted(angles, shift.centre + shift.radius, "right")
            if (members := self._kept[(local >= angles[first]) & (local <= angles[last - 1])]).size:
                groups.append((shift.factors.roughly, members))
            first = int(last)
        return groups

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
