"""The shifted solve (zM − mean J)⁻¹, for one z or for many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from newtori.linear.preconditioners.base import Unsuitable

_PIVOT = 1e-6  # share of its column from which the diagonal is the pivot, as it can be for positions and velocities
_REGULARIZING = 1e-4  # share of the mean of J that makes a singular mass invertible


class Factors(NamedTuple):
    solve: Callable[[np.ndarray], np.ndarray]  # for columns (d, k), which must be complex if z is
    bytes: int


class Resolvent:
    """Of the `mean` of the scaled J and the scaled, sparse `mass`. Nothing here is collective."""

    def __init__(self, mean: Any, mass: Any = None) -> None:
        self.mean, self.mass, self.dimension = mean, mass, mean.shape[0]

    def at(self, z: complex) -> Factors:
        """An LU of zM − mean J for a sparse mean; a dense one if that is mostly full. Raises Unsuitable if singular."""
        from scipy import linalg, sparse
        from scipy.sparse.linalg import splu

        d = self.dimension
        matrix = sparse.csc_matrix(z * (sparse.identity(d) if self.mass is None else self.mass) - self.mean)
        if matrix.nnz > d * d / 4:
            dense = linalg.lu_factor(matrix.toarray(), check_finite=False)
            return Factors(lambda right: linalg.lu_solve(dense, right, check_finite=False), 16 * d * d)
        # An ordering for pivots on the diagonal fills in tenfold if they leave it, as they must at a saddle point.
        is_saddle = (abs(matrix.diagonal()) < 10 * _PIVOT * abs(matrix).max(axis=0).toarray()).any()
        symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": _PIVOT, "options": {"SymmetricMode": True}}
        try:
            lu = splu(matrix) if is_saddle else splu(matrix, **symmetric)
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                raise Unsuitable("the mean of J is singular") from None
            raise Unsuitable("the sparse factors of the mean of J do not fit in memory") from None
        return Factors(lu.solve, 24 * lu.nnz + 200 * d)


def dual_basis(basis: np.ndarray, mass: Any, times_mean: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """W (d, r) with WᵀMU = I, for the orthonormal `basis` U. Projecting with those two removes the mass."""
    if mass is None or not basis.size:
        return basis
    dual = np.linalg.pinv(image := mass @ basis, 1e-8).T
    is_regular = abs(dual.T @ image - np.eye(basis.shape[1])).max() < 1e-6
    return dual if is_regular else np.linalg.pinv(image - _REGULARIZING * times_mean(basis)).T


def schur_solve(mean: np.ndarray, sparse_mass: Any, z: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The solve for arrays (d, *z.shape), each entry with its own z, by one Schur form of a dense mean.

    A singular entry gets a finite answer, for which a border must make up.
    """
    from scipy.linalg import qz, schur

    if not np.isfinite(mean).all():
        raise Unsuitable("J is not finite")
    if sparse_mass is None:
        upper, right = schur(mean, "complex")
        mass, left = np.eye(len(mean)), right
    else:
        upper, mass, left, right = qz(mean, sparse_mass.toarray(), "complex")
    divisors = np.multiply.outer(np.diag(mass), z) - np.diag(upper).reshape(-1, *[1] * z.ndim)
    quotients = 1 / np.where(abs(divisors) < 1e-10, 1, divisors)

    def solve(array: np.ndarray) -> np.ndarray:
        y = np.tensordot(left.conj().T, array, 1)
        for i in reversed(range(len(y))):
            y[i] += np.tensordot(upper[i, i + 1 :], y[i + 1 :], 1)
            if mass[i, i + 1 :].any():
                y[i] -= z * np.tensordot(mass[i, i + 1 :], y[i + 1 :], 1)
            y[i] *= quotients[i]
        return np.tensordot(right, y, 1)

    return solve
