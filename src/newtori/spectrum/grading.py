"""Units for the coordinates, in which J is as near to normal as they can make it. Local.

With strong advection its eigenvectors grow exponentially downstream, so in common units rounding alone moves the
eigenvalues far (Reddy and Trefethen, SIAM J. Appl. Math. 54, 1994). The units that make the Frobenius norm of J least
take that growth out. LAPACK's balancing seeks the same, but a row at a time, which gets nowhere along a chain.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from newtori.equations.left_side import LeftSide
from newtori.linear.preconditioners.directions import eigenpairs

_HARMLESS = math.log(1e5)  # range of the units
_BACKWARD = 0.01  # coupling that is assumed against a one-way one, which would else be scaled to nothing
_MILD, _PULL = math.log(30), 0.01
_DENSE = 200  # entries in a row, beyond which a large matrix is not balanced
_STEPS = 20


class Grading(NamedTuple):
    logs: np.ndarray  # of the units, which may be far beyond the range of a float. The largest is 0

    @classmethod
    def needed(cls, mean: Any, sizes: Any, left_side: LeftSide) -> Grading | None:
        """From the `mean` of J and the `sizes` of its entries. None if its leading eigenvalues do without."""
        from scipy import sparse

        if (d := mean.shape[0]) <= 6:
            return None
        sizes = sparse.coo_matrix(sizes)
        if sizes.nnz > d * d / 2 or np.ptp(logs := _balancing_logs(sizes)) < _HARMLESS:
            return None
        grading, mean = cls(logs - logs.max()), sparse.csr_matrix(mean)
        plain, graded = (np.sort(eigenpairs(each, left_side, 4)[0].real) for each in (mean, grading.matrix(mean)))
        is_same = len(plain) == len(graded) > 0 and np.allclose(plain, graded, 1e-9, 1e-13 * sizes.max())
        return None if is_same else grading

    @classmethod
    def mild(cls, mean: Any) -> Grading:
        """Units within a few decades, that even out neighbours. Projections of J then have fewer false eigenvalues."""
        logs = _balancing_logs(abs(mean), _PULL) if mean.nnz <= _DENSE * len(mean.indptr) else np.zeros(mean.shape[0])
        logs = np.clip(logs - np.median(logs), -_MILD, _MILD)
        return cls(logs - logs.max())

    def ratios(self, rows: np.ndarray | tuple, columns: np.ndarray | slice) -> np.ndarray:
        """The factors on these entries of a matrix. Those that would overflow belong to zeros."""
        return np.exp(np.minimum(self.logs[columns] - self.logs[rows], 600))

    def matrix(self, matrix: Any) -> Any:
        """A sparse matrix in these units."""
        result = matrix.tocoo(copy=True)
        result.data *= self.ratios(result.row, result.col)
        return result.tocsr()

    def applied(self, times: Callable[[np.ndarray], np.ndarray], vectors: np.ndarray, decades: float) -> np.ndarray:
        """A linear map of columns, in these units. It is given entries that span at most so many `decades` at once."""
        bands, images = -self.logs // (decades * math.log(10)), np.zeros(vectors.shape)
        for band in np.unique(bands):
            logs = (self.logs - self.logs[bands == band].max())[:, None]
            part = vectors * np.exp(np.where(bands[:, None] == band, logs, -np.inf))
            images += times(part) * np.exp(np.minimum(-logs, 600))
        return images


def _balancing_logs(sizes: Any, pull: float = 1e-12) -> np.ndarray:
    """The u that makes Σ a_ij² exp(2u_j − 2u_i) least, by Newton's method. The Hessian is a graph Laplacian.

    Each u_i is drawn toward 0, with this `pull` relative to its links.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    squares = sizes.multiply(sizes)
    squares = sparse.triu(squares, 1) + sparse.tril(squares, -1)
    links, logs = (squares + _BACKWARD**2 * squares.T).tocoo(), np.zeros(sizes.shape[0])
    for _ in range(_STEPS if links.nnz else 0):
        weights = links.copy()
        weights.data *= np.exp(2 * (logs[links.col] - logs[links.row]))
        into, out = (np.ravel(weights.sum(axis=axis)) for axis in (0, 1))
        laplacian = sparse.diags((into + out) * (1 + pull) + 1e-300) - weights - weights.T
        step = spsolve(laplacian.tocsc(), (out - into) / 2 - pull * (into + out) * logs)
        longest = abs(step[links.col] - step[links.row]).max()
        logs += step / max(longest, 1)
        if longest < 0.01:
            break
    return logs
