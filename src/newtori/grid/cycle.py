"""A periodic orbit that samples the torus, and the FFT along it.

On the points s_j = 2π j p / n, a shift by 2πp/n is j → j + 1, and mode k is the single frequency k·p mod n.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from newtori import profiling
from newtori.grid.layout import Layout
from newtori.grid.routing import Scatter
from newtori.grid.team import split
from newtori.grid.transpose import Transpose


class NoCycle(ArithmeticError):
    """The shift is so near a resonance that no cycle tells the kept modes apart."""


def is_one_to_one(p: np.ndarray, n: int, modes: tuple[int, ...]) -> bool:
    """Whether k → k·p mod n is one-to-one on |k_i| < modes[i]: no difference of two modes maps to 0."""
    if not modes:
        return True
    common = math.gcd(int(p[-1]), n)
    period = n // common
    reach = 2 * modes[-1] - 2
    if period <= reach:
        return False
    # For each difference along the other axes, solve for the smallest one along the last that cancels it.
    others = np.zeros(1, np.int64)
    for step, limit in zip(p[:-1], modes[:-1], strict=True):
        others = (others[:, None] + step * np.arange(2 - 2 * limit, 2 * limit - 1)).ravel() % n
    others = others[: len(others) // 2]
    last = others[others % common == 0] // common * pow(int(p[-1]) // common, -1, period) % period
    return not np.any(np.minimum(last, period - last) <= reach)


def choose_cycle(
    shift: np.ndarray, modes: tuple[int, ...], multiple: int, spans: Sequence[int] = (4, 8, 32)
) -> tuple[np.ndarray, int]:
    """The (p, n), with n a multiple of `multiple`, whose rotation p/n is nearest the shift's.

    n is at most the first of `spans` that will do, times the number of modes.
    """
    turns = shift / (2 * np.pi) % 1
    count = math.prod(2 * limit - 1 for limit in modes)
    for longest in spans:
        lengths = multiple * np.arange(-(-count // multiple), longest * count // multiple + 2)
        miss = sum((lengths * turn - np.rint(lengths * turn)) ** 2 for turn in turns)
        for n in lengths[np.argsort(miss, kind="stable")[:500]].tolist():
            p = np.rint(n * turns).astype(np.int64) % n
            if is_one_to_one(p, n, modes):
                return p, n
    raise NoCycle


def stride_of(layout: Layout) -> int:
    """The factor a of a cycle's length a·b, about the cube root of the grid's size. The ranks share its a rows."""
    return 1 if layout.axes == 1 else 2 ** (layout.size.bit_length() // 3)


class Cycle:
    """Takes coefficients to values on the cycle, and back. Each rank owns one stretch of it. Collective.

    The FFT of length n = a·b is done in four steps, so that no rank holds it whole. By default a
    depends on the grid alone, which makes the cycle the same on any number of ranks.
    """

    @classmethod
    def following(cls, layout: Layout, shift: np.ndarray) -> Cycle:
        return cls(layout, *choose_cycle(shift, layout.modes, stride_of(layout)))

    def __init__(self, layout: Layout, p: np.ndarray, length: int, fastest: float = math.inf, stride: int = 0) -> None:
        """Only the modes with |k·p| ≤ `fastest` are `carried` onto the cycle, which must tell them apart.

        The `stride` is the factor a of its length, by default `stride_of(layout)`.
        """
        team, a = layout.team, stride or stride_of(layout)
        self.layout, self.length, self.stride, self._p, self._fastest = layout, length, a, p, fastest
        b = self.length // a
        row_bounds, column_bounds = split(a, team.size), split(b, team.size)
        rows = np.arange(*row_bounds[team.rank : team.rank + 2])
        self.points = len(rows) * b
        self._by_rows, self._first = (len(rows), b), int(row_bounds[team.rank]) * b
        self._owners = np.flatnonzero(np.diff(row_bounds))  # the ranks that have a stretch
        self._by_columns = (a, int(np.diff(column_bounds)[team.rank]))
        self._transpose = Transpose(team, row_bounds, column_bounds)
        self._twiddle = np.exp(2j * np.pi / self.length * np.outer(rows, np.arange(b)))

        self._harmonics = np.zeros(layout.spectral_shape, np.int64)
        for k, step in zip(layout.wavenumbers, p, strict=True):
            self._harmonics += k * step
        self.carried = abs(self._harmonics) <= fastest
        self._kept = np.flatnonzero(layout.kept & self.carried)
        self._weights = np.broadcast_to(layout.weights, layout.spectral_shape).ravel()[self._kept]
        frequency = self._harmonics.ravel()[self._kept] % self.length
        self._scatter = Scatter(team, frequency % a * b + frequency // a, row_bounds * b)

    def for_grid(self, layout: Layout) -> Cycle:
        """The same cycle, for series on a grid that is no finer."""
        return self if layout is self.layout else Cycle(layout, self._p, self.length, self._fastest, self.stride)

    def phases(self, steps: float) -> np.ndarray:
        """By which the coefficients of a series are multiplied, to sample it so many steps further on."""
        return np.exp(2j * np.pi * steps / self.length * self._harmonics)

    def following_stretch(self, first: np.ndarray) -> np.ndarray:
        """The value at the point after this rank's last, given that at its `first`."""
        return self.layout.team.passed_round(first, self._owners[::-1])

    def from_previous_row(self, values: np.ndarray) -> np.ndarray:
        """For each of this rank's rows of b points, the values (..., rows) of the row before it on the cycle."""
        last = self.layout.team.passed_round(values[..., -1:], self._owners)
        return np.concatenate([last, values[..., :-1]], axis=-1)

    def angles(self) -> np.ndarray:
        """This rank's points: (axes, points)."""
        steps = np.outer(self._p, self._first + np.arange(self.points)) % self.length
        return 2 * np.pi / self.length * steps

    def to_cycle(self, coefficients: np.ndarray) -> np.ndarray:
        """(count, rows, columns) → (points, count)."""
        import scipy.fft

        count = len(coefficients)
        with profiling.phase("fft"):
            flat = coefficients.reshape(count, self.layout.kept.size)
            work = self._scatter.forward(flat[:, self._kept] * self._weights).astype(complex, copy=False)
            work = scipy.fft.ifft(work.reshape(count, *self._by_rows), norm="forward", overwrite_x=True)
            work *= self._twiddle
            work = self._along_columns(work, scipy.fft.ifft)
            return np.ascontiguousarray(work.real.reshape(count, self.points).T)

    def to_modes(self, values: np.ndarray) -> np.ndarray:
        """(points, count) → (count, rows, columns)."""
        import scipy.fft

        count = values.shape[1]
        with profiling.phase("fft"):
            work = values.T.astype(complex, order="C").reshape(count, *self._by_rows)
            work = self._along_columns(work, scipy.fft.fft)
            work *= self._twiddle.conj()
            work = scipy.fft.fft(work, norm="forward", overwrite_x=True).reshape(count, self.points)
            result = np.zeros((count, self.layout.kept.size), complex)
            result[:, self._kept] = self._scatter.backward(work)
            return result.reshape(count, *self.layout.spectral_shape)

    def _along_columns(self, work: np.ndarray, fft: np.ufunc) -> np.ndarray:
        if self.stride == 1:
            return work
        if self.layout.team.size == 1:
            return fft(work, axis=1, norm="forward", overwrite_x=True)
        columns = np.empty((len(work), *self._by_columns), complex)
        self._transpose.to_columns(work, columns)
        self._transpose.to_rows(fft(columns, axis=1, norm="forward", overwrite_x=True), work)
        return work
