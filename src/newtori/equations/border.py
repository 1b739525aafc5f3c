"""The extra unknowns and conditions that make the operator regular."""

from collections.abc import Sequence

import numpy as np

from newtori import arrays
from newtori.grid import Layout

_SPARSE_FROM = 2**16  # numbers in one series
_CHUNK = 2**15
_NEGLIGIBLE = 1e-10  # relative; dropping such entries slows Newton's method by no more than this factor


class Border:
    """Columns B, rows C and corner D of [[L, B], [C, D]]. A row c stands for the mean of c·ξ over the torus.

    Columns and rows are given as coefficients. They are smooth, so on a large grid only the modes in
    `support` are stored. Collective.
    """

    def __init__(
        self,
        layout: Layout,
        dimension: int,
        columns: Sequence[np.ndarray],
        rows: Sequence[np.ndarray],
        corner: np.ndarray,
    ) -> None:
        self.layout = layout
        self.count = len(columns)
        self.corner = corner
        self._shape = (dimension, *layout.spectral_shape)
        size = 2 * int(np.prod(self._shape))
        flat = [series.view(float).reshape(size) for series in (*columns, *rows)]
        self.support: slice | np.ndarray = slice(None)
        if dimension * layout.size >= _SPARSE_FROM and layout.axes > 1:
            needed = np.zeros(size, bool)
            for series in flat:
                least = _NEGLIGIBLE * layout.team.max(arrays.largest(series))
                needed |= series > least
                needed |= series < -least
            if 4 * np.count_nonzero(needed) < size:
                self.support = np.flatnonzero(needed)
        stored = np.array([series[self.support] for series in flat]) if flat else np.empty((0, size))
        self._columns, self._rows = stored[: self.count], stored[self.count :]
        self._weights = np.repeat(layout.weights[0], 2)  # which repeat along a whole series
        if isinstance(self.support, np.ndarray) and len(self._weights):
            self._weights = self._weights[self.support % len(self._weights)]
        self._by_weights(self._rows)[...] *= self._weights
        self._scratch = np.empty(min(stored.shape[1], _CHUNK))

    def _by_weights(self, stored: np.ndarray) -> np.ndarray:
        return stored.reshape(-1 if stored.size else 0, len(self._weights))

    def add_columns(self, amounts: np.ndarray, series: np.ndarray) -> None:
        """series += B · amounts."""
        flat = series.view(float).reshape(-1)
        for start in range(0, self._columns.shape[1] if self.count else 0, _CHUNK):
            some = self._columns[:, start : start + _CHUNK]
            at = (
                self.support[start : start + _CHUNK]
                if isinstance(self.support, np.ndarray)
                else slice(start, start + _CHUNK)
            )
            flat[at] += np.matmul(amounts, some, out=self._scratch[: some.shape[1]])

    def conditions(self, series: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """C · series + D · amounts."""
        if not self.count:
            return amounts
        return self.layout.team.sum(self._rows @ series.view(float).reshape(-1)[self.support]) + self.corner @ amounts

    def meet_rows(self, series: np.ndarray, goals: np.ndarray, inverse_gram: np.ndarray) -> None:
        """Adds to a series the combination of the first rows of C that makes their conditions equal the `goals`."""
        flat, count = series.view(float).reshape(-1), len(goals)
        missing = goals - self.layout.team.sum(self._rows[:count] @ flat[self.support])
        change = inverse_gram @ missing @ self._rows[:count]
        self._by_weights(change)[...] /= self._weights
        flat[self.support] += change

    def sizes(self) -> np.ndarray:
        """Roughly the root mean square of each column."""
        return np.sqrt(self.layout.team.sum(np.einsum("ij,ij->i", self._columns, self._columns)))

    def column(self, index: int) -> np.ndarray:
        return self._expand(self._columns[index])

    def row(self, index: int) -> np.ndarray:
        return self._expand(self._rows[index]) / self.layout.weights

    def _expand(self, stored: np.ndarray) -> np.ndarray:
        series = np.zeros(self._shape, complex)
        series.view(float).reshape(-1)[self.support] = stored
        return series
