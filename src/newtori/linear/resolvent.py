"""The shifted solve (z − mean J)⁻¹, which is all that large systems ever factor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from newtori.linear.preconditioners.base import Unsuitable


class Factors(NamedTuple):
    solve: Callable[[np.ndarray], np.ndarray]  # for columns (d, k), which must be complex if z is
    bytes: int


class Resolvent:
    """Of the `mean` of the scaled J, a sparse matrix. Nothing here is collective."""

    def __init__(self, mean: Any) -> None:
        self.mean, self.dimension = mean, mean.shape[0]

    def at(self, z: complex) -> Factors:
        """An LU of z − mean J: a sparse one, unless that is mostly full. Raises Unsuitable if it is singular."""
        from scipy import linalg, sparse
        from scipy.sparse.linalg import splu

        d = self.dimension
        matrix = sparse.csc_matrix(z * sparse.identity(d) - self.mean)
        if matrix.nnz > d * d / 4:
            dense = linalg.lu_factor(matrix.toarray(), check_finite=False)
            return Factors(lambda right: linalg.lu_solve(dense, right, check_finite=False), 16 * d * d)
        try:
            lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        except RuntimeError:
            raise Unsuitable("the mean of J is singular") from None
        return Factors(lu.solve, 24 * lu.nnz + 200 * d)
