"""The shifted solve (zM − mean J)⁻¹, for one z or for many."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from newtori.errors import InputError
from newtori.linear import backend
from newtori.linear.preconditioners.base import TooLarge, Unsuitable

FILLS_IN = 1.2  # entries of a separator's dense block for each of the matrix, beyond which LU is not the first choice
_ALWAYS_FACTORED = 3000  # states
_PIVOT = 1e-6  # share of its column from which the diagonal is the pivot, as it can be for positions and velocities
_REGULARIZING = 1e-4  # share of the mean of J that makes a singular mass invertible
_OUT_OF_MEMORY = "the sparse factors of the mean of J run out of memory"
_PETSC_OUT_OF_MEMORY = 55  # its error code

Solve = Callable[[np.ndarray], np.ndarray]  # for columns (d, k), which must be complex if z is


class Factors(NamedTuple):
    solve: Solve
    roughly: Solve  # a linear map that is good enough for a preconditioner
    bytes: int
    name: str = "LU"

    @property
    def is_direct(self) -> bool:
        """Whether the rough solve is exact."""
        return self.name.upper() == "LU"


class Resolvent:
    """Of the `mean` of the scaled J and the scaled, sparse `mass`. Nothing here is collective."""

    def __init__(self, mean: Any, mass: Any = None) -> None:
        self.mean, self.mass, self.dimension = mean, mass, mean.shape[0]

    def at(self, z: complex) -> Factors:
        """For zM − mean J. Raises Unsuitable if that is singular, and TooLarge if its factors do not fit in memory.

        They are the user's choice in PETSc, or else SuperLU's. Where those would fill in, as in three dimensions, or do
        not fit, they are PETSc's ILU or multigrid if one of those serves.
        """
        from scipy import sparse

        matrix = sparse.csc_matrix(
            z * (sparse.identity(self.dimension) if self.mass is None else self.mass) - self.mean
        )
        if not backend.has_started_petsc():
            return _lu(matrix)
        from newtori.linear import petsc_shifted

        if petsc_shifted.has_options():
            return _chosen(matrix)
        if self._fills_in:
            return self._incomplete(matrix) or _lu(matrix)
        try:
            return _lu(matrix)
        except TooLarge:
            if found := self._incomplete(matrix):
                return found
            raise

    def _incomplete(self, matrix: Any) -> Factors | None:
        from newtori.linear.petsc_shifted import ShiftedKsp

        found = ShiftedKsp.cheapest(matrix, self._interpolations)
        return Factors(found.solve, found.roughly, found.bytes, found.name) if found else None

    @cached_property
    def _interpolations(self) -> list[Any]:
        from newtori.linear.petsc_shifted import interpolations

        return interpolations(self.mean)

    @cached_property
    def _fills_in(self) -> bool:
        """Whether the separators are wide, judged by the bandwidth in the Cuthill–McKee order."""
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if self.dimension <= _ALWAYS_FACTORED or 4 * self.mean.nnz > self.dimension**2:
            return False
        links = sparse.csr_matrix(abs(self.mean) + abs(self.mean.T))
        places, (rows, columns) = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True)), links.nonzero()
        return bool(float(abs(places[rows] - places[columns]).max(initial=0)) ** 2 > FILLS_IN * links.nnz)


def _lu(matrix: Any) -> Factors:
    """Sparse, or dense if the matrix is mostly full."""
    from scipy import linalg
    from scipy.sparse.linalg import splu

    d = matrix.shape[0]
    if matrix.nnz > d * d / 4:
        solve = partial(linalg.lu_solve, linalg.lu_factor(matrix.toarray(), check_finite=False), check_finite=False)
        return Factors(solve, solve, 16 * d * d)
    # An ordering for pivots on the diagonal fills in tenfold if they leave it, as they must at a saddle point.
    is_saddle = (abs(matrix.diagonal()) < 10 * _PIVOT * abs(matrix).max(axis=0).toarray()).any()
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": _PIVOT, "options": {"SymmetricMode": True}}
    try:
        lu = splu(matrix) if is_saddle else splu(matrix, **symmetric)
    except (RuntimeError, MemoryError, SystemError) as error:
        if "singular" in str(error):
            raise Unsuitable("the mean of J is singular") from None
        raise TooLarge(_OUT_OF_MEMORY) from None
    return Factors(lu.solve, lu.solve, 24 * lu.nnz + 200 * d)


def _chosen(matrix: Any) -> Factors:
    """By the user's options."""
    from newtori.linear.petsc import library
    from newtori.linear.petsc_shifted import PREFIX, ShiftedKsp

    try:
        found = ShiftedKsp.from_options(matrix)
    except ArithmeticError as reason:
        raise Unsuitable(str(reason)) from None
    except MemoryError:
        raise TooLarge(_OUT_OF_MEMORY) from None
    except library().Error as error:
        if error.ierr == _PETSC_OUT_OF_MEMORY:
            raise TooLarge(_OUT_OF_MEMORY) from None
        words = str(error).splitlines()[-1].removeprefix("[0] ")
        raise InputError(f"PETSc refuses the -{PREFIX} options: {words}") from None
    return Factors(found.solve, found.roughly, found.bytes, found.name)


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
