"""The orbit LU for the whole torus of a flow.

With ν replaced by a nearby commensurate vector, the orbit is a closed line, and the operator along it is a periodic
linear ODE. The Hermite–Simpson rule (Lobatto IIIA, of order 4 and A-stable) makes that cyclic and block-bidiagonal.
A rule of order 2 would not get the small divisors of a conservative system right.

The line takes two steps a period of the fastest mode along any one axis. The faster corner modes have no small
divisors, and the mean of J serves for them.
"""

from __future__ import annotations

import math

import numpy as np

from newtori.equations.equation import k_dot
from newtori.equations.operator import Operator
from newtori.grid.cycle import Cycle, NoCycle, choose_cycle, stride_of
from newtori.grid.layout import fast_length
from newtori.linear.preconditioners.mean import Mean
from newtori.linear.preconditioners.orbit import Orbit


class Line(Orbit):
    levels = 3  # each with half as many steps again

    def _choose_cycle(self, operator: Operator) -> Cycle:
        layout, rates = operator.layout, operator.shift
        reach = abs(rates) * layout.modes
        base = int(reach.argmax())
        turns = _turns(np.delete(rates, base) / abs(rates[base]), tuple(np.delete(layout.modes, base)))
        p = np.rint(turns * rates / abs(rates[base])).astype(np.int64)
        harmonics = k_dot(layout, p)
        fastest = int(abs(p * layout.modes).max() * 1.5**self.level)
        stride = stride_of(layout)
        length = stride * fast_length(math.ceil((2 * fastest + 1) / stride))
        self._step = 2 * np.pi * turns / abs(rates[base]) * operator.equation.rate / length
        self._half, self._is_slow = np.exp(1j * np.pi * harmonics / length), abs(harmonics) <= fastest
        return Cycle(layout, p % length, length, self._is_slow)

    def _assemble(self, operator: Operator, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cycle, d, h = self._cycle, self._rank, self._step
        self._mean = Mean()
        self._mean.invert(operator, operator.layout.average(matrices))
        modes = [operator.transform.to_modes(row) for row in matrices]
        start, self._middle, end = (
            np.stack([cycle.to_cycle(row * self._half**j) for row in modes], 1) for j in range(3)
        )
        blocks, rows = self._bordered(operator)
        blocks[..., :d] = -np.eye(d) - h / 6 * start - h / 3 * self._middle - h * h / 12 * (self._middle @ start)
        blocks[..., d : 2 * d] = np.eye(d) - h / 6 * end - h / 3 * self._middle + h * h / 12 * (self._middle @ end)
        return blocks, rows

    def _right_side(self, series: np.ndarray) -> np.ndarray:
        h, half = self._step, self._half
        both = self._cycle.to_cycle(
            np.concatenate([series * ((1 + 4 * half + half**2) * h / 6), series * (1 - half**2)])
        )
        return both[:, : self._rank] + h * h / 12 * np.einsum("nij,nj->ni", self._middle, both[:, self._rank :])

    def _finish(self, series: np.ndarray, result: np.ndarray) -> None:
        fast = np.empty_like(series)
        self._mean.divide(series, fast)
        np.copyto(result, fast, where=~self._is_slow)


def _turns(ratios: np.ndarray, modes: tuple[int, ...]) -> int:
    """Of the fastest angle, after which the line closes."""
    if not len(ratios):
        return 1
    nudges = np.sqrt([2, 3, 5, 7, 11])[: len(ratios)] / np.prod(2.0 * np.array(modes))
    for size in (0, 0.1, 0.3, 1, 3):  # off a resonance so near that no short line tells the modes apart
        try:
            return choose_cycle(2 * np.pi * (ratios + size * nudges), modes, 1, (2, 4))[1]
        except NoCycle:
            continue
    raise NoCycle
