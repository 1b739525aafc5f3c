"""Which grid points and Fourier modes each rank owns."""

import math
import os
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyfftw

from newtori.grid.team import Team, split

_FEW_RANKS = 16  # for which one exchange between slabs beats several, however thin they are
_UNEVEN = 1.3  # the thickest slab over the mean, up to which that holds for a large system


def signed(index: np.ndarray, size: int) -> np.ndarray:
    """The wavenumber at each index of a complex FFT."""
    return np.where(2 * index < size, index, index - size)


def ladder(points: float, fine: bool = False) -> int:
    """The smallest 2^a or 3·2^a that is at least `points`; if `fine`, 5·2^a and 7·2^a may serve too."""
    power = 2 ** math.ceil(math.log2(max(points, 4)))
    sizes = [eighths * power // 8 for eighths in ((5, 6, 7) if fine and power > 8 else (6,) if power > 4 else ())]
    return next(size for size in (*sizes, power) if size >= points - 1e-9)


def fast_length(points: int) -> int:
    """The smallest length of at least `points` whose prime factors FFTW handles quickly."""
    return pyfftw.next_fast_len(points)


def has_slabs(shape: Sequence[int], ranks: int, is_large: bool = False) -> bool:
    """Whether the ranks share a torus by slabs of its first axis. NEWTORI_SPLIT may insist on "slabs" or "pencils".

    Each point of a system that `is_large` is so much work that slabs serve only if they are nearly equal.
    """
    if ranks == 1 or (wanted := os.environ.get("NEWTORI_SPLIT", "").lower()) in ("slabs", "pencils"):
        return ranks == 1 or wanted == "slabs"
    if is_large:
        counts = shape[0], math.prod(shape[1:-1]) * (shape[-1] // 2 + 1)  # of the rows of points, and columns of modes
        return all(ranks * math.ceil(count / ranks) <= _UNEVEN * count for count in counts)
    return ranks <= max(_FEW_RANKS, shape[0] // 2)


def _waves(k: np.ndarray, turns: float) -> np.ndarray:
    """exp(2πi k · turns). The product of k with the first 26 bits is exact, so high modes lose no digits."""
    head = np.round(turns * 2**26) / 2**26
    whole = k * head
    return np.exp(2j * np.pi * (whole - np.rint(whole) + k * (turns - head)))


class Layout:
    """A grid of `shape` points that keeps the modes |k_i| < `modes`[i].

    Values at points have shape (count, points): this rank's slab of the first axis, flattened.
    Coefficients have shape (count, rows, columns). Rows run over every k_1, and columns over this rank's
    share of the flattened (k_2, …, k_m ≥ 0). Modes that are not kept hold zero.

    A circle has one row, and its columns run over k_1 ≥ 0. Its FFT is too small to split, so the leader owns it whole,
    unless the team `spreads_circles`. The leader always owns the mean, at [0, 0].

    With too many ranks for slabs, a torus has no rows either. Then its columns run over all the flattened modes,
    and its `slab` over all the flattened points.

    The grid of a fixed point has no axes. The leader owns its one point and its one mode.
    """

    def __init__(self, team: Team, shape: Sequence[int], modes: Sequence[int] | None = None) -> None:
        self.team = team
        self.shape = tuple(int(n) for n in shape)
        self.modes = tuple((n + 1) // 2 for n in self.shape) if modes is None else tuple(map(int, modes))
        self.axes = len(self.shape)
        self.size = math.prod(self.shape)
        self.has_rows = self.axes > 1 and has_slabs(self.shape, team.size, team.spreads_circles)
        self.column_shape = (*self.shape[self.has_rows : -1], *(n // 2 + 1 for n in self.shape[-1:]))
        all_columns = math.prod(self.column_shape)
        self.is_spread = self.axes > 1 or (self.axes == 1 and team.spreads_circles)
        if not self.is_spread:
            leader_only = np.minimum(np.arange(team.size + 1), 1)
            self.slab_bounds, self.column_bounds = leader_only * self.size, leader_only * all_columns
        else:
            self.slab_bounds = split(self.shape[0] if self.has_rows else self.size, team.size)
            self.column_bounds = split(all_columns, team.size)
            if all_columns // team.size >= 32 and all_columns // team.size % 16 == 0:
                self.column_bounds[1:-1:2] += 1  # with such a stride, a whole column would fall in one cache set
        self.slab = slice(*map(int, self.slab_bounds[team.rank : team.rank + 2]))
        self.columns = slice(*map(int, self.column_bounds[team.rank : team.rank + 2]))
        self.slab_shape = (self.slab.stop - self.slab.start, *(self.shape[1:] if self.has_rows else ()))
        self.points = math.prod(self.slab_shape)
        self.first_point = self.slab.start * math.prod(self.slab_shape[1:])  # of this rank, among the flattened points
        self.spectral_shape = (self.shape[0] if self.has_rows else 1, self.columns.stop - self.columns.start)

    def __str__(self) -> str:
        return "×".join(map(str, self.shape)) or "1"

    @cached_property
    def wavenumbers(self) -> list[np.ndarray]:
        """k_i for each axis, in shapes that broadcast against coefficients."""
        if not self.axes:
            return []
        *middle, last = np.unravel_index(np.arange(self.columns.start, self.columns.stop), self.column_shape)
        k = [signed(index, n)[None] for index, n in zip(middle, self.shape[self.has_rows :], strict=False)]
        first = [signed(np.arange(self.shape[0]), self.shape[0])[:, None]] if self.has_rows else []
        return [*first, *k, last[None]]

    def stores(self, k: np.ndarray) -> np.ndarray:
        """Which of the modes k (count, axes) are kept, and stored by some rank as they are, not as conjugates."""
        return (abs(k) < self.modes).all(axis=1) & (k[:, -1:] >= 0).all(axis=1)

    def locate(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row, and the column among those of all ranks, of each of the stored modes k (count, axes)."""
        column = np.zeros(len(k), int)
        for numbers, n in zip(k.T[self.has_rows :], self.column_shape, strict=True):
            column = column * n + numbers % n
        return k[:, 0] if self.has_rows else np.zeros_like(column), column

    @cached_property
    def kept(self) -> np.ndarray:
        kept = np.ones(self.spectral_shape, bool)
        for k, limit in zip(self.wavenumbers, self.modes, strict=True):
            kept &= abs(k) < limit
        return kept

    @cached_property
    def weights(self) -> np.ndarray:
        """How many modes each column stands for: 2 where the conjugate is not stored."""
        return np.where(self.wavenumbers[-1] > 0, 2.0, 1.0) if self.axes else np.ones(self.spectral_shape)

    def zeros(self, *leading: int) -> np.ndarray:
        return np.zeros((*leading, *self.spectral_shape), complex)

    def phases(self, shift: np.ndarray) -> np.ndarray:
        """exp(i k·shift), which takes the coefficients of u(s) to those of u(s + shift)."""
        if not self.axes:
            return np.ones(self.spectral_shape, complex)
        turns = np.asarray(shift) / (2 * np.pi)
        if not self.is_spread:  # two short tables, since an exponential for each mode would cost as much as an FFT
            count = self.spectral_shape[1]
            coarse, fine = _waves(np.arange(0, count, 64), turns[0]), _waves(np.arange(64), turns[0])
            return np.outer(coarse, fine).reshape(1, -1)[:, :count]
        return reduce(np.multiply, map(_waves, self.wavenumbers[::-1], turns[::-1]))

    def add_linear(self, values: np.ndarray, matrix: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
        """Adds matrix · (s + offset) to values (count, points), in place."""
        slabs, offsets = values.reshape(len(values), *self.slab_shape), np.zeros(self.axes) + offset
        for axis in np.flatnonzero(matrix.any(axis=0)):
            index = np.arange(self.slab.start, self.slab.stop)
            if self.has_rows:
                index = (np.arange(self.shape[axis]) if axis else index).reshape(-1, *[1] * (self.axes - 1 - axis))
            elif self.axes > 1:
                index = index // math.prod(self.shape[axis + 1 :]) % self.shape[axis]
            s = index * (2 * np.pi / self.shape[axis]) + offsets[axis]
            for row in np.flatnonzero(matrix[:, axis]):
                slabs[row] += matrix[row, axis] * s
        return values

    def mine(self, array: Any) -> np.ndarray:
        """This rank's points (..., points) of an array (..., *shape), which may lie in a file."""
        if not self.axes:
            return np.asarray(array)[..., None][..., self.slab]
        leading, width = array.shape[: array.ndim - self.axes], math.prod(self.shape[1:])
        start, stop = (end * (width if self.has_rows else 1) for end in (self.slab.start, self.slab.stop))
        rows = slice(start // width, -(-stop // width))
        values = np.asarray(array[(*[slice(None)] * len(leading), rows)])
        values = values.reshape(*leading, (rows.stop - rows.start) * width)
        return values[..., start - rows.start * width : stop - rows.start * width]

    def angles(self, offset: np.ndarray | float = 0.0, first: int = 0) -> np.ndarray:
        """s + offset at this rank's points, for the axes from `first` on: (axes, points)."""
        return self.add_linear(np.zeros((self.axes - first, self.points)), np.eye(self.axes)[first:], offset)

    def add_constant(self, coefficients: np.ndarray, constant: np.ndarray) -> np.ndarray:
        """Adds a constant to each component of a series, in place."""
        if self.team.leads:
            coefficients[..., 0, 0] += constant
        return coefficients

    def mean(self, coefficients: np.ndarray) -> np.ndarray:
        """The mean over the torus of each component. Collective."""
        return self.team.sum(coefficients[..., :1, :1].real.sum(axis=(-2, -1)) * float(self.team.leads))

    def average(self, values: np.ndarray) -> np.ndarray:
        """The mean over the torus of values at points. Collective."""
        return self.team.sum(values.sum(axis=-1)) / self.size

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        """The mean over the torus of a·b, from coefficients. Collective."""
        # Twice everything, less the columns that count once, needs no temporary of the size of a series.
        once = self.weights[0] == 1
        return float(self.team.sum(2 * np.vdot(a, b).real - np.vdot(a[..., once], b[..., once]).real))

    def norm(self, coefficients: np.ndarray) -> float:
        """The root mean square over the torus. Collective."""
        return math.sqrt(self.inner(coefficients, coefficients))
