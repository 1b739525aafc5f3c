"""The few directions of a large system in which its small divisors live."""

from __future__ import annotations

from typing import Any

import numpy as np

from newtori.invariance.state import State

_SWEEPS = 8  # of subspace iteration. The directions need not converge: any slow ones will do
_DEPENDENT = 1e-8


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


def slowest(mean: Any, is_flow: bool, count: int) -> np.ndarray:
    """Roughly the invariant subspace of the sparse mean of J that decays least: (d, count)."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    d = mean.shape[0]
    vectors = np.random.default_rng(0).standard_normal((d, min(count + 4, d)))
    # An implicit step of about a radian of the torus leaves only what is that slow, however stiff the rest.
    step = splu(sparse.csc_matrix(1.003 * sparse.identity(d) - mean)).solve if is_flow else mean.dot
    for _ in range(_SWEEPS):
        vectors = np.linalg.qr(step(step(vectors)))[0]
    return vectors[:, :count]


def joined(*parts: np.ndarray) -> np.ndarray:
    """An orthonormal basis for all of them."""
    columns = np.hstack(parts)
    return leading_vectors(columns, _DEPENDENT, columns.shape[1]) if columns.size else columns
