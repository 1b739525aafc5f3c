"""The orbit LU, for any system.

The equation gives its operator along one closed orbit, as a cyclic recurrence. Each rank condenses its own stretch of
the cycle by multiple shooting, and reduces what is left to one block. A tree of ranks joins those blocks.
"""

import numpy as np

from newtori.equations import Operator
from newtori.equations.harmonics import Harmonics
from newtori.grid.cycle import NoCycle
from newtori.grid.memory import shortage
from newtori.linear.preconditioners.base import Preconditioner, TooLarge, Unsuitable, require_room
from newtori.linear.preconditioners.chain import Chain
from newtori.linear.preconditioners.shooting import Shooting
from newtori.linear.preconditioners.tree import Tree
from newtori.linear.resolvent import dual_basis, schur_solve


class Orbit(Preconditioner):
    cost = 10.0
    reach = 1e-2
    is_lean = False

    def factor(self, operator: Operator) -> None:
        self._team, self._symbol = operator.layout.team, operator.symbol
        left_side, self.levels = operator.left_side, operator.left_side.orbit_rule.levels
        require_room(operator)
        jacobian = Harmonics.of(operator.jacobian, operator.transform)
        self._rank, mean = jacobian.dimension, jacobian.mean()
        if not np.isfinite(mean).all():
            raise Unsuitable("J is not finite")
        self._inverse = None
        if left_side.mass is not None:
            self._inverse = dual_basis(np.eye(self._rank), left_side.mass, mean.__matmul__).T
            jacobian = Harmonics(self._divided(jacobian.coefficients), jacobian.own, operator.layout)
        try:
            self._rule = rule = left_side.orbit_rule(
                operator.layout, operator.shift, left_side.frequency_scale, jacobian, self.level, self.is_lean
            )
            self._condense(operator, jacobian)
        except NoCycle:
            raise Unsuitable("the shift is too near a resonance") from None
        except np.linalg.LinAlgError:
            raise Unsuitable("its matrix is singular") from None
        if rule.carried is not None:  # the mean of J serves for the other modes
            self._others = operator.layout.kept & ~rule.carried
            self._by_mean = schur_solve(mean, left_side.mass, operator.symbol[self._others])

    def _condense(self, operator: Operator, jacobian: Harmonics) -> None:
        team, rule, cycle, border, d = self._team, self._rule, self._rule.cycle, operator.border, self._rank
        itemsize, on_leader = np.dtype(rule.precision).itemsize, cycle.stride == 1
        self._require(cycle.length * (itemsize * d * (rule.matrices * d + 4 * border.count) + 100), on_leader)
        transitions = rule.transitions(jacobian)
        columns, rows = np.empty((cycle.points, d, border.count)), np.empty((cycle.points, border.count, d))
        for index in range(border.count):
            columns[:, :, index] = rule.right_side(self._divided(border.column(index)[:d]))
            rows[:, index] = cycle.to_cycle(border.row(index)[:d]) / cycle.length
        self._shooting = Shooting(transitions, columns, rows)
        self._require(team.sum(self._shooting.segments) * 8 * d * (10 * d + 4 * border.count), on_leader)
        blocks, rows, corner = self._shooting.condensed()
        with team.agreement():
            self._stretch = stretch = Chain(blocks, rows)
        corner = corner + stretch.corner + team.leads * border.corner
        self._tree = Tree(team, stretch.blocks, stretch.rows, corner)

    def _require(self, needed: float, on_leader: bool) -> None:
        if lack := shortage(self._team, needed, on_leader):
            raise TooLarge(lack)

    def _divided(self, rows: np.ndarray) -> np.ndarray:
        """By the mass matrix, of which the rule along the orbit knows nothing."""
        return rows if self._inverse is None else np.tensordot(self._inverse, rows, 1)

    def apply(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        d, rule, shooting = self._rank, self._rule, self._shooting
        steps = rule.right_side(self._divided(series[:d]))
        right, shot = shooting.reduce(steps)
        right, change, inside = self._stretch.reduce(right)
        ends, extras = self._tree.solve(right, change + shot + self._team.leads * conditions)
        starts = self._stretch.expand(ends, extras, inside)[: shooting.segments]
        result[:d] = rule.cycle.to_modes(shooting.expand(starts, extras, steps))
        np.divide(series[d:], self._symbol, out=result[d:])  # J vanishes outside its leading block
        if rule.carried is not None:
            result[:, self._others] = self._by_mean(series[:, self._others])
        return extras


class LeanOrbit(Orbit):
    """For a J that is itself only approximate, as on a coarse level. See `OrbitRule` for what it saves."""

    is_lean = True
