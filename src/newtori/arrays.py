"""Small operations on arrays of points."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np


def wrap(angles: np.ndarray, period: np.ndarray | float = 2 * np.pi) -> np.ndarray:
    """Angles reduced to within half a period of zero."""
    return angles - period * np.rint(angles / period)


def in_blocks(work: Callable[..., np.ndarray], size: int, *arrays: np.ndarray) -> np.ndarray:
    """`work(*arrays)`, `size` points at a time, so that its temporaries stay in the cache."""
    n = arrays[0].shape[-1]
    result = first = work(*(array[..., :size] for array in arrays))
    if n > size:
        result = np.empty((*first.shape[:-1], n), first.dtype)
        result[..., :size] = first
        for start in range(size, n, size):
            result[..., start : start + size] = work(*(array[..., start : start + size] for array in arrays))
    return result


def largest(values: np.ndarray) -> np.ndarray:
    """The largest modulus in each row, without a temporary of the array's size."""
    return abs(np.maximum(values.max(axis=-1, initial=0), -values.min(axis=-1, initial=0)))


def birkhoff_weights(n: int) -> np.ndarray:
    """Weights with which averages along a quasi-periodic orbit converge faster than any power of n.

    Das, Saiki, Sander and Yorke, "Quantitative quasiperiodicity", Nonlinearity 30 (2017).
    """
    t = (np.arange(n) + 0.5) / n
    weights = np.exp(-1 / (t * (1 - t)))
    return weights / weights.sum()


def each_times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The products (n, r) of matrices (n, r, d) with their own vectors (n, d)."""
    if vectors.shape[1] > 12:  # a call of BLAS for each pays from about there
        return (matrices @ vectors[..., None])[..., 0]
    return np.einsum("nij,nj->ni", matrices, vectors)


def real_times(matrix: Any, array: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """A real matrix (r, d) times a complex array (d, ...). Without `out` it may be sparse, or of single precision."""
    width = 2 * math.prod(array.shape[1:])
    pairs = np.ascontiguousarray(array).view(float).reshape(len(array), width)
    if out is None:
        product = matrix @ (pairs.astype(np.float32) if matrix.dtype == np.float32 else pairs)
        return np.ascontiguousarray(product, float).view(complex).reshape(matrix.shape[0], *array.shape[1:])
    np.matmul(matrix, pairs, out=out.view(float).reshape(len(out), width))
    return out


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Of positive definite matrices (r, r, n), by Gauss–Jordan elimination, which needs no pivoting for them."""
    result = matrices.copy()
    for i in range(len(result)):
        pivot, result[i, i] = result[i, i].copy(), 1.0
        result[i] /= pivot
        for j in range(len(result)):
            if j != i:
                factor, result[j, i] = result[j, i].copy(), 0.0
                result[j] -= factor * result[i]
    return result


def compressed(rows: np.ndarray, most: int = 32) -> np.ndarray:
    """Up to `most` combinations of the rows (d, n) that hold the greater part of how they vary along n.

    By the randomized range finder of Halko, Martinsson and Tropp, SIAM Review 53 (2011).
    """
    if len(rows) <= 2 * most:
        return rows
    tests = np.random.default_rng(0).standard_normal((rows.shape[1], most))
    return np.linalg.qr(rows @ (tests - tests.mean(axis=0)))[0].T @ rows


def outside(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Complex columns (d, k), which it may overwrite, less their part in the real orthonormal basis."""
    columns = np.ascontiguousarray(columns)
    if basis.size:
        pairs = columns.view(float)
        pairs -= basis @ (basis.T @ pairs)
    return columns
