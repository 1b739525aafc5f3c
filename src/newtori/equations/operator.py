"""The bordered operator ξ → ξ(s + ω) − J(s) ξ(s), or M ν·∂ξ − J ξ for a flow, which is never assembled."""

import math

import numpy as np

from newtori import profiling
from newtori.equations.border import Border
from newtori.equations.left_side import LeftSide
from newtori.equations.linearization import Linearization
from newtori.equations.state import State
from newtori.grid import Transform


class Operator:
    """Acts on flat real vectors: this rank's coefficients, then the extra unknowns.

    Every rank holds the extra unknowns, divided by √ranks, so that inner products count them once and no
    application has to broadcast them. `jacobian` is J at this rank's points. `state` is where it was taken, if that is
    a torus. `roughness` is the size of ∂F/∂s, and is set only if the first borders are those of a symplectic torus.
    """

    def __init__(
        self,
        transform: Transform,
        jacobian: Linearization,
        left_side: LeftSide,
        shift: np.ndarray,
        border: Border,
        state: State | None = None,
        roughness: float | None = None,
    ) -> None:
        self.transform = transform
        self.layout = transform.layout
        self.dimension = dimension = jacobian.dimension
        self.jacobian = jacobian
        self.left_side = left_side
        self.shift = shift
        self.symbol = left_side.symbol(transform, shift)
        self.border = border
        self.state = state
        self.roughness = roughness
        self._shape = (dimension, *self.layout.spectral_shape)
        self._series = 2 * math.prod(self._shape)
        self._copies = math.sqrt(self.layout.team.size)
        self.size = self._series + border.count
        self._dropped = np.nonzero(~self.layout.kept)
        rows, columns = self.layout.spectral_shape
        step = 4096 // max(columns, 1) + 1
        height = 2**16 // max(min(step, rows) * columns, 1) + 1
        components = [slice(start, start + height) for start in range(0, dimension, height)]
        self._stripes = [(some, slice(start, start + step)) for some in components for start in range(0, rows, step)]

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A view of the coefficients, and a copy of the extra entries."""
        return vector[: self._series].view(complex).reshape(self._shape), vector[self._series :] * self._copies

    def set_extras(self, vector: np.ndarray, extras: np.ndarray) -> None:
        vector[self._series :] = extras / self._copies

    def join(self, coefficients: np.ndarray, extras: np.ndarray) -> np.ndarray:
        return np.concatenate([coefficients.view(float).reshape(-1), extras / self._copies])

    def apply(self, vector: np.ndarray, result: np.ndarray) -> None:
        """Collective."""
        series, extras = self.split(vector)
        self.apply_to(series, extras, self.split(result)[0])
        with profiling.phase("operator"):
            self.set_extras(result, self.border.conditions(series, extras))

    def apply_to(self, series: np.ndarray, extras: np.ndarray, image: np.ndarray) -> None:
        """Without the conditions. Collective."""
        with profiling.phase("operator"):
            transform, d = self.transform, self.dimension
            np.multiply(series.view(float), 1 / self.layout.size, out=transform.spectrum[:d].view(float))
            product = transform.through_points(d, d, self.jacobian.apply)
            product[:, *self._dropped] = 0
            series = self.left_side.times_mass(series)
            for rows, at in self._stripes:
                np.multiply(series[rows, at], self.symbol[at], out=image[rows, at])
                image[rows, at] -= product[rows, at]
            self.border.add_columns(extras, image)
