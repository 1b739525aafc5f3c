"""The real orthonormal basis cos k·s + sin k·s, in which small problems are assembled as dense matrices."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from newtori.grid.layout import Layout
from newtori.grid.routing import gather


class Hartley:
    """A real series with Fourier coefficients c_k has the coordinates Re c_k − Im c_k."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        ranges = [np.arange(1 - limit, limit) for limit in layout.modes]
        self.wavenumbers = np.array(np.meshgrid(*ranges, indexing="ij")).reshape(layout.axes, -1)
        self.count = self.wavenumbers.shape[1]  # reversing the order takes k to −k
        self._stored = self.wavenumbers[-1] >= 0
        self._half = (*layout.shape[:-1], layout.shape[-1] // 2 + 1)
        self._index = np.ravel_multi_index(tuple(self.wavenumbers[:, self._stored]), self._half, mode="wrap")

    def encode(self, coefficients: np.ndarray) -> np.ndarray:
        """The coordinates (count, modes) of distributed coefficients, on every rank. Collective."""
        stored = gather(self.layout.team, coefficients).reshape(len(coefficients), -1)[:, self._index]
        result = np.empty((len(coefficients), self.count))
        result[:, ::-1][:, self._stored] = stored.real + stored.imag
        result[:, self._stored] = stored.real - stored.imag
        return result

    def decode(self, coordinates: np.ndarray) -> np.ndarray:
        """This rank's coefficients."""
        own, opposite = coordinates[:, self._stored], coordinates[:, ::-1][:, self._stored]
        whole = np.zeros((len(coordinates), np.prod(self._half)), complex)
        whole[:, self._index] = (own + opposite) / 2 + 1j * (opposite - own) / 2
        return whole.reshape(len(coordinates), self.layout.spectral_shape[0], -1)[..., self.layout.columns].copy()

    def product(self, values: np.ndarray) -> np.ndarray:
        """The matrix that multiplies by a function, given at all the points of the grid."""
        spectrum = np.fft.fftn(values.reshape(self.layout.shape), norm="forward").ravel()
        return spectrum.real[self._differences] - spectrum.imag[self._differences[:, ::-1]]

    def add_symbol(self, matrix: np.ndarray, symbol: np.ndarray) -> None:
        """Adds the matrix that multiplies each mode by its entry of the symbol."""
        index = np.arange(self.count)
        matrix[index, index] += symbol.real
        matrix[index, index[::-1]] -= symbol.imag

    @cached_property
    def _differences(self) -> np.ndarray:
        """Where k − l lies in the flattened spectrum."""
        index = np.zeros((self.count, self.count), int)
        for k, n in zip(self.wavenumbers, self.layout.shape, strict=True):
            index = index * n + (k[:, None] - k) % n
        return index
