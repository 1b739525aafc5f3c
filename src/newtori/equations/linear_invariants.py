"""The linear quantities wᵀM x that a system conserves. Nothing here is collective."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from newtori.equations.equation import Equation
    from newtori.models.mass import Mass


class Scaled(NamedTuple):
    """Linear invariants without units. Both matrices are (d, r), and dense or sparse."""

    left: Any  # unit left null vectors of the scaled J, or of J − I for a map
    gradients: Any  # of the quantities, with respect to the scaled state
    units: np.ndarray  # (r,): of the quantities


@dataclass(frozen=True, eq=False)
class LinearInvariants:
    """Each column w of the `weights` (d, r) has wᵀf = 0 for the user's field f, or wᵀ(f − x) = 0 for the user's map.

    The `mass` is kept here, since an equation that has been divided by it conserves the same quantities.
    """

    weights: Any
    mass: Mass | None = None

    def __len__(self) -> int:
        return self.weights.shape[1]

    def some(self, columns: np.ndarray) -> LinearInvariants:
        return replace(self, weights=self.weights[:, columns])

    def contents(self, x: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        """M x, which the weights sum."""
        return self.mass.at(parameters).matrix @ x if self.mass else x

    def scaled(self, equation: Equation) -> Scaled:
        scale, row_weights = equation.scale.copy(), equation.calibration.row_weights
        if equation.section:  # the return map takes no notice of that coordinate
            scale[equation.section.coordinate] = 0
        gradients = self.mass.at(equation.model.keywords).matrix.T @ self.weights if self.mass else self.weights
        left = gradients = rows_times(gradients, scale)
        if equation.left_side.mass is not None:
            left = rows_times(self.weights, scale / row_weights)
        units = np.maximum(lengths(left), 1e-300)
        return Scaled(rows_times(left.T, 1 / units).T, rows_times(gradients.T, 1 / units).T, units)


NONE = LinearInvariants(np.empty((0, 0)))


def rows_times(matrix: Any, factors: np.ndarray) -> Any:
    """A dense or sparse matrix, with each row times its factor."""
    return matrix * factors[:, None] if isinstance(matrix, np.ndarray) else matrix.multiply(factors[:, None]).tocsr()


def lengths(matrix: Any) -> np.ndarray:
    """Of the columns of a dense or sparse matrix."""
    return np.sqrt(np.ravel((matrix**2 if isinstance(matrix, np.ndarray) else matrix.power(2)).sum(axis=0)))


def dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
