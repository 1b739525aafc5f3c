"""A small J as a Fourier series, on a grid that may be coarser than the torus's."""

from __future__ import annotations

import numpy as np

from newtori.equations.linearization import Linearization
from newtori.equations.resonance import k_dot
from newtori.grid import Layout, Transform, gather, resample


class Harmonics(Linearization):
    """J with the `coefficients` (r, r, rows, columns) on the grid `own`, for the points of `layout`.

    It is there to be factored, and cannot be applied. Every method is collective.
    """

    def __init__(self, coefficients: np.ndarray, own: Layout, layout: Layout) -> None:
        self.coefficients, self.own, self._layout = coefficients, own, layout
        self.dimension, self.count = len(coefficients), layout.points

    @classmethod
    def of(cls, jacobian: Linearization, transform: Transform) -> Harmonics:
        """Of J at the points of the transform's grid."""
        if isinstance(jacobian, Harmonics):
            return jacobian
        layout = transform.layout
        return cls(np.array([transform.to_modes(row) for row in jacobian.assembled()]), layout, layout)

    def assembled(self) -> np.ndarray:
        transform = Transform(self._layout, self.dimension)
        return np.array([transform.to_points(resample(row, self.own, self._layout)) for row in self.coefficients])

    def mean(self) -> np.ndarray:
        return self.own.mean(self.coefficients)

    def variation(self) -> float:
        """The largest root mean square of a row of J less its mean, which is about the norm of that."""
        squares = np.array([self._power(row).sum() for row in self.coefficients])
        return float(np.sqrt(self.own.team.sum(squares).max()))

    def bandwidth(self, shift: np.ndarray, share: float) -> float:
        """The |k·shift| beyond which J has only this share of its variation."""
        power = sum(map(self._power, self.coefficients))
        rates = np.broadcast_to(abs(k_dot(self.own, shift)), self.own.spectral_shape)
        rates, power = gather(self.own.team, np.stack([rates.ravel(), np.ravel(power)]))
        order = np.argsort(-rates, kind="stable")
        return float(rates[order[np.searchsorted(np.cumsum(power[order]), share**2 * power.sum())]])

    def _power(self, row: np.ndarray) -> np.ndarray:
        """The mean square of each mode of one row, with 0 for the constant one."""
        power = (row.real**2 + row.imag**2).sum(axis=0) * self.own.weights
        power[:1, : int(self.own.team.leads)] = 0
        return power
