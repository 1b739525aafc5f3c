"""The linearized equation along one closed orbit that samples the torus. Everything here is collective.

With the shift replaced by a nearby commensurate one, the orbit closes after n points, and the operator along it is a
cyclic recurrence: ξ_{j+1} − Φ_j ξ_j = g_j.
"""

import math
from typing import Any

import numpy as np

from newtori.arrays import each_times
from newtori.equations.harmonics import Harmonics
from newtori.grid.cycle import Cycle, NoCycle, choose_cycle, stride_of
from newtori.grid.layout import Layout, fast_length

_BATCH = 2**18  # entries of matrices that are worked on together
_SHORTEST_STRETCH = 8  # steps
_SINGLE_UP_TO = 100.0  # norm of J over one step, beyond which single precision would lose the slow directions
_BEYOND_VARIATION = 4.0  # times the variation of J, by which a mode must be faster for the mean of J to serve it
_BEYOND_BANDWIDTH, _TAIL = 1.5, 0.02  # times the frequency beyond which J has this share of its variation


class OrbitRule:
    """For the grid `layout`, and J without units. Raises NoCycle if the shift is too near a resonance.

    A higher `level`, below `levels`, takes more points. If it `is_lean`, it saves time and memory at some cost in
    accuracy: its `precision` is single wherever that can hold J, and it carries only the modes that need it.
    """

    levels = 1
    matrices = 1  # that it stores for each step
    cycle: Cycle
    carried: np.ndarray | None = None  # which of this rank's modes the orbit resolves, unless it resolves all
    precision: Any = np.float64

    def __init__(
        self, layout: Layout, shift: np.ndarray, frequency_scale: float, jacobian: Harmonics, level: int, is_lean: bool
    ) -> None:
        raise NotImplementedError

    def transitions(self, jacobian: Harmonics) -> np.ndarray:
        """Φ (n, d, d), along this rank's stretch of the orbit. Raises LinAlgError on all ranks if it has none."""
        raise NotImplementedError

    def right_side(self, series: np.ndarray) -> np.ndarray:
        """g (n, d), from the coefficients of the operator's right-hand side. It needs `transitions` first."""
        raise NotImplementedError

    def _choose_precision(self, jacobian: Harmonics, step: float) -> None:
        if step * (np.linalg.norm(jacobian.mean(), axis=1).max() + jacobian.variation()) < _SINGLE_UP_TO:
            self.precision = np.float32

    def _sampled(self, jacobian: Harmonics, ahead: float = 0.0, spare: int = 0) -> np.ndarray:
        """J (n + spare, d, d) at this share of a step past each point. The spare ones are not filled in."""
        cycle, d = self.cycle.for_grid(jacobian.own), jacobian.dimension
        values = np.empty((cycle.points + spare, d, d), self.precision)
        phases, height = cycle.phases(ahead), _BATCH // (d * cycle.length) + 1
        for top in range(0, d, height):
            rows = jacobian.coefficients[top : top + height]
            flat = (rows * phases).reshape(len(rows) * d, *phases.shape)
            values[: cycle.points, top : top + height] = cycle.to_cycle(flat).reshape(cycle.points, len(rows), d)
        return values


class Iterates(OrbitRule):
    """For a map: ξ_{j+1} − J_j ξ_j = r_j."""

    def __init__(
        self, layout: Layout, shift: np.ndarray, frequency_scale: float, jacobian: Harmonics, level: int, is_lean: bool
    ) -> None:
        self.cycle = Cycle.following(layout, shift)
        if is_lean:
            self._choose_precision(jacobian, 1.0)

    def transitions(self, jacobian: Harmonics) -> np.ndarray:
        return self._sampled(jacobian)

    def right_side(self, series: np.ndarray) -> np.ndarray:
        return self.cycle.to_cycle(series)


class HermiteSimpson(OrbitRule):
    """For a flow, where the operator along the closed line is a periodic linear ODE.

    The rule is Lobatto IIIA, of order 4 and A-stable. One of order 2 would not get the small divisors of a conservative
    system right. It takes two steps a period of the fastest mode along any one axis. The faster corner modes have no
    small divisors, and are not carried. A lean rule leaves out all modes that are much faster than J.
    """

    levels = 3  # each with half as many steps again
    matrices = 3

    def __init__(
        self, layout: Layout, shift: np.ndarray, frequency_scale: float, jacobian: Harmonics, level: int, is_lean: bool
    ) -> None:
        p, fundamental = closed_line(layout, shift)
        fastest = abs(p * layout.modes).max()
        if is_lean:
            fastest = min(1.2 * abs(p) @ layout.modes, _fastest_needed(jacobian, shift, frequency_scale) / fundamental)
        fastest = int(fastest * 1.5**level)
        stride = stride_of(layout)
        if layout.is_spread:  # any length will do for a flow, so every rank gets a stretch that is worth having
            stride = max(stride, min(layout.team.size, 2 * fastest // _SHORTEST_STRETCH))
        length = stride * fast_length(math.ceil((2 * fastest + 1) / stride))
        self._step = 2 * np.pi / fundamental * frequency_scale / length
        self.cycle = Cycle(layout, p, length, fastest, stride)
        self._half, self.carried = self.cycle.phases(0.5), self.cycle.carried
        if is_lean:
            self._choose_precision(jacobian, self._step)

    def transitions(self, jacobian: Harmonics) -> np.ndarray:
        """Φ = −D⁻¹A, where the rule's step is A ξ_j + D ξ_{j+1} = r_j."""
        team, h, n, d = self.cycle.layout.team, self._step, self.cycle.points, jacobian.dimension
        nodes, self._middle = self._sampled(jacobian, spare=1), self._sampled(jacobian, 0.5)
        nodes[n] = self.cycle.following_stretch(nodes[0])
        self._inverse, identity = np.empty_like(self._middle), np.eye(d, dtype=self.precision)
        with team.agreement():
            for first in range(0, n, batch := _BATCH // (d * d) + 1):
                at = slice(first, min(first + batch, n))
                start, middle, end = nodes[at], self._middle[at], nodes[1:][at]
                slope, third = h * h / 12 * middle, h / 3 * middle
                self._inverse[at] = _inverses((slope - h / 6 * identity) @ end - third + identity)
                nodes[at] = self._inverse[at] @ ((slope + h / 6 * identity) @ start + third + identity)
        return nodes[:n]

    def right_side(self, series: np.ndarray) -> np.ndarray:
        d, h, half = len(series), self._step, self._half
        weighed = [series * ((1 + 4 * half + half**2) * h / 6), series * ((1 - half**2) * h * h / 12)]
        both = self.cycle.to_cycle(np.concatenate(weighed)).astype(self.precision, copy=False)
        return each_times(self._inverse, both[:, :d] + each_times(self._middle, both[:, d:]))


def closed_line(layout: Layout, frequencies: np.ndarray) -> tuple[np.ndarray, float]:
    """Integers p and a fundamental frequency whose product is near the frequencies, and for which k·p tells the
    grid's modes apart. Raises NoCycle if the frequencies are too near a resonance."""
    base = int((abs(frequencies) * layout.modes).argmax())
    ratios = frequencies / abs(frequencies[base])
    turns = _turns(np.delete(ratios, base), tuple(np.delete(layout.modes, base)))
    return np.rint(turns * ratios).astype(np.int64), float(abs(frequencies[base]) / turns)


def _fastest_needed(jacobian: Harmonics, shift: np.ndarray, frequency_scale: float) -> float:
    """The frequency beyond which the mean of J serves a mode, and up to which J has its own modes."""
    turning = abs(np.linalg.eigvals(jacobian.mean()).imag).max()
    coupled = (turning + _BEYOND_VARIATION * jacobian.variation()) * frequency_scale
    return float(max(coupled, _BEYOND_BANDWIDTH * jacobian.bandwidth(shift, _TAIL), 4 * abs(shift).max()))


def _inverses(matrices: np.ndarray) -> np.ndarray:
    """Of (n, d, d), in their own precision. NumPy's are always double, and take a third more arithmetic."""
    if matrices.shape[1] < 24:
        return np.linalg.inv(matrices)
    from scipy.linalg import get_lapack_funcs

    factor, invert = get_lapack_funcs(("getrf", "getri"), (matrices,))
    for matrix in matrices:
        lu, pivots, _ = factor(matrix.T, overwrite_a=True)
        inverse, is_singular = invert(lu, pivots, lwork=64 * len(lu), overwrite_lu=True)
        if is_singular:
            raise np.linalg.LinAlgError("singular matrix")
        matrix[...] = inverse.T
    return matrices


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
