"""Matrices that vary along a torus, as Fourier series. Everything here is collective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from newtori.grid import Layout, Transform, resample, series
from newtori.grid.layout import ladder

MOST_VALUES = 2**25  # numbers in a table
_BUFFER = 2**18  # numbers that are transformed at once


@dataclass(frozen=True, eq=False)
class Table:
    """Matrices (r, r) with the Fourier `coefficients` (r², rows, columns). They are constant along an axis of 1."""

    layout: Layout
    coefficients: np.ndarray

    @property
    def rank(self) -> int:
        return math.isqrt(len(self.coefficients))

    @property
    def is_constant(self) -> bool:
        return self.layout.size == 1

    @cached_property
    def beyond(self) -> list[np.ndarray]:
        return beyond(self.layout, self.coefficients)

    @cached_property
    def norm(self) -> float:
        """The root mean square of the Frobenius norm."""
        return self.layout.norm(self.coefficients)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.layout.mean(self.coefficients).reshape(self.rank, self.rank)

    def at(self, s: np.ndarray) -> np.ndarray:
        """The matrices (n, r, r) at the angles (m, n)."""
        return series.evaluate(self.layout, self.coefficients, s).T.reshape(-1, self.rank, self.rank)

    def miss(self, s: np.ndarray, true: np.ndarray) -> float:
        """The root mean square of its error at the angles (m, n), where the matrices are known."""
        return float(self.layout.team.max(np.linalg.norm(self.at(s) - true))) / math.sqrt(len(true))

    def scaled(self, factors: np.ndarray) -> Table:
        """With each entry times its factor (r, r)."""
        return Table(self.layout, self.coefficients * factors.reshape(-1, 1, 1))

    def on(self, shape: Sequence[int]) -> Table:
        layout = Layout(self.layout.team, shape)
        return Table(layout, resample(self.coefficients, self.layout, layout))

    def trimmed(self, least: float) -> Table:
        """Without the last modes of each axis, as far as together they are smaller than `least`."""
        return self.on(trimmed_shape(self.beyond, least))


class Pointwise:
    """Takes tables of one rank on one grid to their matrices at this rank's points, and back."""

    def __init__(self, layout: Layout, rank: int) -> None:
        self.layout, self._rank = layout, rank
        self._transform = Transform(layout, min(rank * rank, max(_BUFFER // layout.size, 1)))
        self._parts = [slice(at, at + self._transform.capacity) for at in range(0, rank**2, self._transform.capacity)]

    def matrices(self, coefficients: np.ndarray, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """(points, r, r), of the series whose modes are multiplied by the `factor`."""
        result, transform = np.empty((self.layout.points, self._rank**2)), self._transform
        for part in self._parts:
            some = coefficients[part]
            np.multiply(some, factor, out=transform.spectrum[: len(some)])
            result[:, part] = transform.inverse(len(some)).T
        return result.reshape(-1, self._rank, self._rank)

    def coefficients(self, matrices: np.ndarray) -> np.ndarray:
        result, rows = self.layout.zeros(self._rank**2), matrices.reshape(len(matrices), self._rank**2).T
        for part in self._parts:
            self._transform.values[: len(rows[part])] = rows[part]
            np.multiply(self._transform.forward(len(rows[part])), self._transform.scale, out=result[part])
        return result


def beyond(layout: Layout, coefficients: np.ndarray) -> list[np.ndarray]:
    """For each axis and each k, the norm of the modes from k on."""
    return [np.sqrt(np.cumsum(part[::-1])[::-1]) for part in series.profiles(layout, series.power(coefficients))]


def tails(rests: list[np.ndarray]) -> np.ndarray:
    """The norm of the last modes of each axis, from what `beyond` gives. It is 0 along an axis of 1."""
    return np.array([rest[-max(2, len(rest) // 8)] if len(rest) > 2 else 0.0 for rest in rests])


def errors(rests: list[np.ndarray], miss: float) -> np.ndarray:
    """The error of a series along each axis, given its `miss` between the grid points.

    Its tails tell the axes apart. But a spectrum of a few lines may be aliased to anywhere, and then all are to blame.
    """
    last = tails(rests)
    return last if miss <= 10 * last.max(initial=0) else miss * np.array([len(rest) > 1 for rest in rests])


def trimmed_shape(rests: list[np.ndarray], least: float) -> list[int]:
    """Of the smallest grid with room for all modes but the last ones that together are smaller than `least`."""
    counts = (np.count_nonzero(rest > least) for rest in rests)
    return [ladder(2 * count, fine=True) if count > 1 else 1 for count in counts]


def finer_shape(shape: Sequence[int], tails: Sequence[float] | np.ndarray, allowed: float) -> list[int]:
    """Half as many points again along each axis whose tail exceeds what is allowed."""
    return [ladder(1.5 * n) if tail > allowed else n for n, tail in zip(shape, tails, strict=True)]
