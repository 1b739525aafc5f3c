"""The orbit LU, for any system.

The equation gives its operator along one closed orbit, as a cyclic block-bidiagonal matrix. Each rank reduces its own
stretch of the cycle to one block, and all ranks reduce those blocks in turn.
"""

import numpy as np

from newtori.equations import Operator
from newtori.grid.cycle import NoCycle
from newtori.grid.memory import shortage
from newtori.linear.preconditioners.base import Preconditioner, Unsuitable, require_room
from newtori.linear.preconditioners.chain import Chain
from newtori.linear.resolvent import Resolvent


class Orbit(Preconditioner):
    cost = 10.0
    reach = 1e-2

    def factor(self, operator: Operator) -> None:
        self._team = team = operator.layout.team
        left_side, self.levels = operator.left_side, operator.left_side.orbit_rule.levels
        try:
            self._rule = left_side.orbit_rule(operator.layout, operator.shift, left_side.frequency_scale, self.level)
        except NoCycle:
            raise Unsuitable("the shift is too near a resonance") from None
        require_room(operator)
        matrices = operator.jacobian.assembled()
        self._rank = d = len(matrices)
        cycle, extras = self._rule.cycle, operator.border.count
        if lack := shortage(team, cycle.length * (8 * d * (10 * d + 4 * extras) + 100), operator.layout.axes == 1):
            raise Unsuitable(lack)
        blocks, rows = self._assemble(operator, matrices)
        try:
            with team.agreement():
                self._stretch = stretch = Chain(blocks, rows)
            parts = team.allgather((stretch.blocks, stretch.rows, stretch.corner))
            self._position = sum(len(part[0]) for part in parts[: team.rank])
            parts = [part for part in parts if len(part[0])]
            rows = np.zeros((len(parts) + 1, extras, d))
            for index, part in enumerate(parts):
                rows[index : index + 2] += part[1]
            self._whole = whole = Chain(np.concatenate([part[0] for part in parts]), rows)
            corner = operator.border.corner + whole.corner + sum(part[2] for part in parts)
            first, last, columns = np.split(whole.blocks[0], [d, 2 * d], axis=1)
            self._closing = np.linalg.inv(np.block([[first + last, columns], [whole.rows.sum(axis=0), corner]]))
        except np.linalg.LinAlgError:
            raise Unsuitable("its matrix is singular") from None

    def _assemble(self, operator: Operator, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The blocks and the border's rows, as `Chain` takes them."""
        rule, cycle, border, d = self._rule, self._rule.cycle, operator.border, self._rank
        blocks, rows = np.zeros((cycle.points, d, 2 * d + border.count)), np.zeros((cycle.points + 1, border.count, d))
        resolvent, self._symbol = Resolvent(operator.layout.average(matrices), operator.left_side.mass), operator.symbol
        self._inverse = None if resolvent.mass is None else resolvent.dual(np.eye(d)).T
        rule.fill(blocks[..., : 2 * d], map(operator.transform.to_modes, self._divided(matrices)))
        for index in range(border.count):
            blocks[:, :, 2 * d + index] = rule.right_side(self._divided(border.column(index)[:d]))
            rows[:-1, index] = cycle.to_cycle(border.row(index)[:d]) / cycle.length
        if rule.carried is not None:  # the mean of J serves for the other modes
            self._by_mean = resolvent.at_each(operator.symbol)
        return blocks, rows

    def _divided(self, rows: np.ndarray) -> np.ndarray:
        """By the mass matrix, of which the rule along the orbit knows nothing."""
        return rows if self._inverse is None else np.tensordot(self._inverse, rows, 1)

    def apply(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        d, rule = self._rank, self._rule
        right, change, inside = self._stretch.reduce(rule.right_side(self._divided(series[:d])))
        parts = self._team.allgather((right, change))
        right, change, between = self._whole.reduce(np.concatenate([part[0] for part in parts]))
        closed = self._closing @ np.concatenate([right[0], conditions + change + sum(part[1] for part in parts)])
        extras = closed[d:]
        ends = self._whole.expand(np.array([closed[:d]] * 2), extras, between)[self._position :][:2]
        result[:d] = rule.cycle.to_modes(self._stretch.expand(ends, extras, inside)[: rule.cycle.points])
        np.divide(series[d:], self._symbol, out=result[d:])  # J vanishes outside its leading block
        if rule.carried is not None:
            np.copyto(result, self._by_mean(series), where=~rule.carried)
        return extras
