"""The few directions of a large system in which its small divisors live."""

from typing import Any, NamedTuple

import numpy as np

from newtori import interruption
from newtori.equations import State
from newtori.equations.left_side import LeftSide
from newtori.linear.resolvent import Resolvent, dual_basis

_SWEEPS = 10  # of subspace iteration, when it starts from nothing

_CONVERGED = 0.02  # residual of an eigenvector, relative to its eigenvalue
_DEPENDENT = 1e-8
_ALL_EIGENVALUES = 512  # states up to which they cost no more than a few by ARPACK


def spanning(state: State, x: np.ndarray, accuracy: float, most: int) -> np.ndarray:
    """The leading singular vectors of the torus about its mean, from its periodic part at some points: (d, r)."""
    x = state.scaled(x)
    spread = np.hstack([(x - x.mean(axis=1, keepdims=True)) / np.sqrt(x.shape[1]), state.winding])
    return leading_vectors(spread, accuracy, most)


def leading_vectors(columns: np.ndarray, accuracy: float, most: int) -> np.ndarray:
    """Left singular vectors, as far as their values exceed this share of the first."""
    basis, triangle = np.linalg.qr(columns)
    vectors, values, _ = np.linalg.svd(triangle, full_matrices=False)
    return basis @ vectors[:, : min(np.count_nonzero(values > accuracy * values[0] + 1e-14), most)]


class Slowest(NamedTuple):
    values: np.ndarray  # one of each conjugate pair
    basis: np.ndarray  # (d, r): orthonormal and real, of their eigenvectors
    subspace: np.ndarray  # from which to start for a matrix nearby


def slowest(mean: Any, left_side: LeftSide, count: int, start: np.ndarray | None = None) -> Slowest:
    """Up to `count` eigenvalues of the sparse mean of J that decay least, and a real basis (d, r) of their vectors.

    Only those that have converged are taken: projecting on any other vector may make a resonance of its own.
    """

    d = mean.shape[0]
    width = min(2 * count + 8, d)
    vectors, known = (
        np.random.default_rng(0).standard_normal((d, width)),
        np.empty((d, 0)) if start is None else start[:, :width],
    )
    vectors[:, : known.shape[1]] = known
    vectors = np.linalg.qr(vectors)[0]
    # For a flow, this filter passes what is as slow as the torus, however stiff the rest.
    shift, weighed = left_side.slow_shift, left_side.times_mass
    factors = None if shift is None else Resolvent(mean, left_side.mass).at(shift)
    sweeps = _SWEEPS if known.shape[1] < width else 2
    for _ in range(sweeps if not factors or factors.is_direct else 2 * sweeps):
        interruption.check()
        if not factors or shift is None:
            vectors = mean @ (mean @ (mean @ (mean @ vectors)))
        elif factors.is_direct:
            vectors = factors.solve(weighed(factors.solve(weighed(vectors) + 0j).conj())).real
        else:  # the same filter, with the solve applied only to what the vectors lack of being invariant
            projected, rest = _rayleigh_ritz(mean, left_side, vectors)
            vectors = ((vectors + factors.roughly(rest + 0j)) @ np.linalg.inv(shift * np.eye(width) - projected)).imag
        vectors = np.linalg.qr(vectors)[0]
    projected, rest = _rayleigh_ritz(mean, left_side, vectors)
    values, mixes = np.linalg.eig(projected)
    misses = np.sqrt(abs(np.einsum("ij,ik,kj->j", mixes.conj(), rest.T @ rest, mixes)))
    usable = np.flatnonzero((misses < _CONVERGED * np.maximum(abs(values), 1)) & (values.imag >= 0))
    usable = usable[np.argsort(-left_side.exponent(values[usable]).real, kind="stable")]
    usable = usable[np.cumsum(1 + (values.imag[usable] > 0)) <= count + 1]
    chosen = mixes[:, usable]
    return Slowest(values[usable], joined(vectors @ chosen.real, vectors @ chosen.imag), vectors)


def _rayleigh_ritz(mean: Any, left_side: LeftSide, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projection B of the mean J on orthonormal vectors U, and the residual J U − M U B."""
    images = mean @ vectors
    projected = dual_basis(vectors, left_side.mass, mean.dot).T @ images
    return projected, images - left_side.times_mass(vectors) @ projected


def eigenpairs(mean: Any, left_side: LeftSide, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` eigenvalues of a sparse J that decay least, in whatever units, and their vectors (d, count).

    Beyond a few hundred states, ARPACK seeks them among a map's largest, or among those of a flow that are nearest 0.
    """
    from scipy import linalg
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

    d, mass = mean.shape[0], left_side.mass
    if d <= _ALL_EIGENVALUES:
        values, vectors = linalg.eig(mean.toarray(), None if mass is None else mass.toarray())
    else:
        matrix, shift = mean, 1e-12 * abs(mean).max()
        if left_side.slow_shift:
            solve = Resolvent(mean, mass).at(shift).solve
            matrix = LinearOperator((d, d), lambda v: solve(left_side.times_mass(v)), dtype=float)
        try:
            values, vectors = eigs(matrix, count + 8, v0=np.random.default_rng(0).random(d), tol=1e-10, maxiter=300)
        except ArpackNoConvergence as partly:
            values, vectors = partly.eigenvalues, partly.eigenvectors
        values = shift - 1 / values if left_side.slow_shift else values
    values, vectors = values[np.isfinite(values)], vectors[:, np.isfinite(values)]  # a singular mass has infinite ones
    order = np.argsort(-left_side.exponent(values).real, kind="stable")[:count]
    return values[order], vectors[:, order]


def joined(*parts: np.ndarray) -> np.ndarray:
    """An orthonormal basis for all of them."""
    columns = np.hstack(parts)
    return leading_vectors(columns, _DEPENDENT, columns.shape[1]) if columns.size else columns
