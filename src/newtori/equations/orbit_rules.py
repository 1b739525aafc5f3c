"""The linearized equation along one closed orbit that samples the torus. Everything here is collective.

With the shift replaced by a nearby commensurate one, the orbit closes after n points, and the operator along it is
cyclic and block-bidiagonal: A_j ξ_j + D_j ξ_{j+1} = r_j.
"""

import math
from collections.abc import Iterable

import numpy as np

from newtori.equations.resonance import k_dot
from newtori.grid.cycle import Cycle, NoCycle, choose_cycle, stride_of
from newtori.grid.layout import Layout, fast_length


class OrbitRule:
    """Raises NoCycle if the shift is too near a resonance. A higher `level`, below `levels`, takes more points."""

    levels = 1
    cycle: Cycle
    carried: np.ndarray | None = None  # which of this rank's modes the orbit resolves, unless it resolves all

    def __init__(self, layout: Layout, shift: np.ndarray, frequency_scale: float, level: int) -> None:
        raise NotImplementedError

    def fill(self, blocks: np.ndarray, jacobian: Iterable[np.ndarray]) -> None:
        """Writes [A, D] into zeroed `blocks` (n, d, 2d), from the Fourier coefficients of each row of J."""
        raise NotImplementedError

    def right_side(self, series: np.ndarray) -> np.ndarray:
        """r (n, d), from the coefficients of the operator's right-hand side. It needs `fill` first."""
        raise NotImplementedError


class Iterates(OrbitRule):
    """For a map: ξ_{j+1} − J_j ξ_j = r_j."""

    def __init__(self, layout: Layout, shift: np.ndarray, frequency_scale: float, level: int) -> None:
        self.cycle = Cycle.following(layout, shift)

    def fill(self, blocks: np.ndarray, jacobian: Iterable[np.ndarray]) -> None:
        d = blocks.shape[1]
        for i, row in enumerate(jacobian):
            blocks[:, i, :d], blocks[:, i, d + i] = -self.cycle.to_cycle(row), 1

    def right_side(self, series: np.ndarray) -> np.ndarray:
        return self.cycle.to_cycle(series)


class HermiteSimpson(OrbitRule):
    """For a flow, where the operator along the closed line is a periodic linear ODE.

    The rule is Lobatto IIIA, of order 4 and A-stable. One of order 2 would not get the small divisors of a conservative
    system right. It takes two steps a period of the fastest mode along any one axis. The faster corner modes have no
    small divisors, and are not carried.
    """

    levels = 3  # each with half as many steps again

    def __init__(self, layout: Layout, shift: np.ndarray, frequency_scale: float, level: int) -> None:
        base = int((abs(shift) * layout.modes).argmax())
        turns = _turns(np.delete(shift, base) / abs(shift[base]), tuple(np.delete(layout.modes, base)))
        p = np.rint(turns * shift / abs(shift[base])).astype(np.int64)
        harmonics, stride = k_dot(layout, p), stride_of(layout)
        fastest = int(abs(p * layout.modes).max() * 1.5**level)
        length = stride * fast_length(math.ceil((2 * fastest + 1) / stride))
        self._step = 2 * np.pi * turns / abs(shift[base]) * frequency_scale / length
        self._half, self.carried = np.exp(1j * np.pi * harmonics / length), abs(harmonics) <= fastest
        self.cycle = Cycle(layout, p % length, length, self.carried)

    def fill(self, blocks: np.ndarray, jacobian: Iterable[np.ndarray]) -> None:
        d, h, modes = blocks.shape[1], self._step, list(jacobian)
        start, middle, end = (
            np.stack([self.cycle.to_cycle(row * self._half**j) for row in modes], 1) for j in range(3)
        )
        blocks[..., :d] = -np.eye(d) - h / 6 * start - h / 3 * middle - h * h / 12 * (middle @ start)
        blocks[..., d:] = np.eye(d) - h / 6 * end - h / 3 * middle + h * h / 12 * (middle @ end)
        self._middle = middle

    def right_side(self, series: np.ndarray) -> np.ndarray:
        d, h, half = len(series), self._step, self._half
        both = self.cycle.to_cycle(
            np.concatenate([series * ((1 + 4 * half + half**2) * h / 6), series * (1 - half**2)])
        )
        return both[:, :d] + h * h / 12 * np.einsum("nij,nj->ni", self._middle, both[:, d:])


def _turns(ratios: np.ndarray, modes: tuple[int, ...]) -> int:
    """After how many turns of the fastest angle the line closes, for these ratios of the other frequencies to it."""
    if not len(ratios):
        return 1
    nudges = np.sqrt([2, 3, 5, 7, 11])[: len(ratios)] / np.prod(2.0 * np.array(modes))
    for size in (0, 0.1, 0.3, 1, 3):  # off a resonance so near that no short line tells the modes apart
        try:
            return choose_cycle(2 * np.pi * (ratios + size * nudges), modes, 1, (2, 4))[1]
        except NoCycle:
            continue
    raise NoCycle
