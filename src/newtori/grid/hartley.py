"""The real orthonormal basis cos k·s + sin k·s, in which small problems are assembled as dense matrices."""

from functools import cached_property

import numpy as np

from newtori.grid.layout import Layout
from newtori.grid.routing import gather


class Hartley:
    """A real series with Fourier coefficients c_k has the coordinates Re c_k − Im c_k."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        limits = np.array(layout.modes, int)
        self.count = int(np.prod(2 * limits - 1))
        # (axes, count). Reversing the order takes k to −k.
        self.wavenumbers = np.indices(2 * limits - 1).reshape(layout.axes, self.count) + (1 - limits[:, None])
        self._stored = layout.stores(self.wavenumbers.T)
        self._rows, self._columns = layout.locate(self.wavenumbers.T[self._stored])

    def encode(self, coefficients: np.ndarray) -> np.ndarray:
        """The coordinates (count, modes) of distributed coefficients, on every rank. Collective."""
        stored = gather(self.layout.team, coefficients)[:, self._rows, self._columns]
        result = np.empty((len(coefficients), self.count))
        result[:, ::-1][:, self._stored] = stored.real + stored.imag
        result[:, self._stored] = stored.real - stored.imag
        return result

    def decode(self, coordinates: np.ndarray) -> np.ndarray:
        """This rank's coefficients."""
        own, opposite = coordinates[:, self._stored], coordinates[:, ::-1][:, self._stored]
        whole = np.zeros((len(coordinates), self.layout.spectral_shape[0], self.layout.column_bounds[-1]), complex)
        whole[:, self._rows, self._columns] = (own + opposite) / 2 + 1j * (opposite - own) / 2
        return whole[..., self.layout.columns].copy()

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
