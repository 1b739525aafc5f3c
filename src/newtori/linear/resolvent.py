"""The shifted solve (zM − mean J)⁻¹, which is all that large systems ever factor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from newtori.linear.preconditioners.base import Unsuitable

_REGULARIZING = 1e-4  # share of the mean of J that makes a singular mass invertible


class Factors(NamedTuple):
    solve: Callable[[np.ndarray], np.ndarray]  # for columns (d, k), which must be complex if z is
    bytes: int


class Resolvent:
    """Of the `mean` of the scaled J and the scaled `mass`, which are sparse. Nothing here is collective."""

    def __init__(self, mean: Any, mass: Any = None) -> None:
        self.mean, self.mass, self.dimension = mean, mass, mean.shape[0]

    def dual(self, basis: np.ndarray) -> np.ndarray:
        """W (d, r) with WᵀMU = I, for the orthonormal `basis` U. Projecting with those two removes the mass."""
        if self.mass is None or not basis.size:
            return basis
        dual = np.linalg.pinv(image := self.mass @ basis, 1e-8).T
        is_regular = abs(dual.T @ image - np.eye(basis.shape[1])).max() < 1e-6
        return dual if is_regular else np.linalg.pinv(image - _REGULARIZING * (self.mean @ basis)).T

    def at(self, z: complex) -> Factors:
        """An LU of zM − mean J: a sparse one, unless that is mostly full. Raises Unsuitable if it is singular."""
        from scipy import linalg, sparse
        from scipy.sparse.linalg import splu

        d = self.dimension
        matrix = sparse.csc_matrix(z * (sparse.identity(d) if self.mass is None else self.mass) - self.mean)
        if matrix.nnz > d * d / 4:
            dense = linalg.lu_factor(matrix.toarray(), check_finite=False)
            return Factors(lambda right: linalg.lu_solve(dense, right, check_finite=False), 16 * d * d)
        try:
            lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        except RuntimeError:
            raise Unsuitable("the mean of J is singular") from None
        return Factors(lu.solve, 24 * lu.nnz + 200 * d)
