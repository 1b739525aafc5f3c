"""Weighted Birkhoff averages of evenly spaced samples against waves of any frequencies, in radians a sample."""

import math
from collections.abc import Callable

import numpy as np

from newtori.arrays import wrap
from newtori.grid.layout import ladder

HELD_OUT = 0.1  # share of the samples, the oldest, that have no weight, so that a fit can be tested on them
_SMOOTH_FROM = 128  # samples. Fewer cannot spare their ends to a window that falls off as the fourth power
_REACH = 64  # distance, in units of the resolution, beyond which two waves are orthogonal to nine digits
_RIDGE = 1e-8  # above that error


class Window:
    """The `weights` (n,), a power of the cosine, and the `times` (n,) of the samples from the middle of those weights.

    Waves are told apart if their frequencies differ by the `resolution`.
    """

    def __init__(self, n: int) -> None:
        self.n, self._width, self._power = n, n - int(HELD_OUT * n), 2 if n >= _SMOOTH_FROM else 1
        self.times = np.arange(n) - (n - (self._width + 1) / 2)
        weights = np.cos(np.pi * self.times / self._width) ** (2 * self._power) * (abs(self.times) < self._width / 2)
        self.weights, self.resolution = weights / weights.sum(), 2 * np.pi / self._width
        self._block = math.isqrt(n) + 1

    def spectrum(self, values: np.ndarray) -> np.ndarray:
        """The amplitude of the rows (r, n) together, at evenly spaced frequencies from 0 to π."""
        return 2 * np.linalg.norm(np.fft.rfft(values * self.weights, ladder(3 * self.n)), axis=0)

    def analysis(self, values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Σ values · exp(−i frequency · time), without the weights: from (r, n) to (r, frequencies)."""
        slow, fast = self._waves(-frequencies)
        blocks = np.zeros((len(values), len(slow) * self._block))
        blocks[:, : self.n] = values
        sums = (blocks.reshape(-1, self._block) @ fast.view(float)).view(complex)
        return np.einsum("rak,ak->rk", sums.reshape(len(values), *slow.shape), slow)

    def synthesis(self, terms: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Re Σ terms · exp(i frequency · time): from (r, frequencies) to (r, n)."""
        slow, fast = self._waves(frequencies)
        blocks = np.ascontiguousarray(terms[:, None] * slow).reshape(-1, len(frequencies))
        return (blocks.view(float) @ fast.conj().view(float).T).reshape(len(terms), -1)[:, : self.n]

    def solver(self, frequencies: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The function from the analysis of weighted values to their terms, by least squares to about eight digits."""
        minus, plus = (self._overlap(frequencies[:, None] + sign * frequencies) for sign in (-1, 1))
        ridge = _RIDGE * np.eye(len(frequencies))
        cosines, sines = (minus + plus) / 2 + ridge, (minus - plus) / 2 + ridge
        return lambda sums: (np.linalg.solve(cosines, sums.real.T) + 1j * np.linalg.solve(sines, sums.imag.T)).T

    def _waves(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the start of each block, and within a block. Their products are the waves, at far less cost."""
        starts, within = self.times[:: self._block], np.arange(self._block)
        return np.exp(1j * np.outer(starts, frequencies)), np.exp(1j * np.outer(within, frequencies))

    def _overlap(self, frequencies: np.ndarray) -> np.ndarray:
        """Σ weights · cos(frequency · time), as a sum of Dirichlet kernels."""
        result, power, width = np.zeros(frequencies.shape), self._power, self._width
        is_near = abs(wrap(frequencies)) < _REACH * self.resolution
        near = frequencies[is_near] / (2 * np.pi)
        turns = np.rint(near)
        offsets = {q: near - turns + q / width for q in range(-power, power + 1)}
        total = sum(math.comb(2 * power, power + q) * np.sinc(width * x) / np.sinc(x) for q, x in offsets.items())
        result[is_near] = total * (1 - 2 * (turns * (width - 1) % 2)) / math.comb(2 * power, power)
        return result
