"""The orbit LU, for any system.

With ω replaced by a nearby rational, the operator on the points of one periodic orbit is a cyclic
block-bidiagonal matrix. Each rank reduces its own stretch of the cycle to one block, and all ranks reduce
those blocks in turn.
"""

from __future__ import annotations

import numpy as np

from newtori.equations.operator import Operator
from newtori.grid.cycle import Cycle, NoCycle
from newtori.grid.memory import shortage
from newtori.linear.preconditioners.base import Preconditioner, Unsuitable, require_room
from newtori.linear.preconditioners.chain import Chain


class Orbit(Preconditioner):
    cost = 10.0
    reach = 1e-2

    def factor(self, operator: Operator) -> None:
        self._team = team = operator.layout.team
        try:
            self._cycle = cycle = self._choose_cycle(operator)
        except NoCycle:
            raise Unsuitable("the shift is too near a resonance") from None
        require_room(operator)
        matrices = operator.jacobian.assembled()
        self._rank = d = len(matrices)
        self._back = operator.symbol.conj()
        extras = operator.border.count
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

    def _choose_cycle(self, operator: Operator) -> Cycle:
        return Cycle.following(operator.layout, operator.shift)

    def _assemble(self, operator: Operator, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks, rows = self._bordered(operator)
        for i, row in enumerate(matrices):
            blocks[:, i, : self._rank] = -self._cycle.to_cycle(operator.transform.to_modes(row))
            blocks[:, i, self._rank + i] = 1
        return blocks, rows

    def _bordered(self, operator: Operator) -> tuple[np.ndarray, np.ndarray]:
        """The chain's arrays, with only the border filled in."""
        cycle, border, d = self._cycle, operator.border, self._rank
        blocks, rows = np.zeros((cycle.points, d, 2 * d + border.count)), np.zeros((cycle.points + 1, border.count, d))
        for index in range(border.count):
            blocks[:, :, 2 * d + index] = self._right_side(border.column(index)[:d])
            rows[:-1, index] = cycle.to_cycle(border.row(index)[:d]) / cycle.length
        return blocks, rows

    def _right_side(self, series: np.ndarray) -> np.ndarray:
        return self._cycle.to_cycle(series)

    def _finish(self, series: np.ndarray, result: np.ndarray) -> None:
        """Fills in what the cycle leaves out."""
        np.multiply(series[self._rank :], self._back, out=result[self._rank :])

    def apply(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        d = self._rank
        right, change, inside = self._stretch.reduce(self._right_side(series[:d]))
        parts = self._team.allgather((right, change))
        right, change, between = self._whole.reduce(np.concatenate([part[0] for part in parts]))
        closed = self._closing @ np.concatenate([right[0], conditions + change + sum(part[1] for part in parts)])
        extras = closed[d:]
        ends = self._whole.expand(np.array([closed[:d]] * 2), extras, between)[self._position :][:2]
        result[:d] = self._cycle.to_modes(self._stretch.expand(ends, extras, inside)[: self._cycle.points])
        self._finish(series, result)
        return extras
