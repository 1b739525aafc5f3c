"""The structure of M x' = f: which directions have no derivative, and which equations do not determine those.

The projectors are those of the tractability index; see Lamour, März and Tischendorf, "Differential-algebraic equations:
a projector based analysis" (2013). Nothing here is collective.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from newtori.errors import InputError

SINGULAR = 1e-13  # ratio of the least pivot to the largest, once the rows and columns are equilibrated
CANCELLED = 1e-9  # the same for what is made from J, which may come from differences
_DENSE_BLOCK = 2000  # rows of a singular block, up to which an SVD finds its kernels


@dataclass(frozen=True, eq=False)
class Descriptor:
    """A mass M (d, d) and two projectors, all sparse.

    Q, `algebraic`, projects on the kernel of M. R, `constraints`, projects on the algebraic equations in which Qx does
    not appear. They have index 2: only their derivatives determine it, as the divergence does a pressure.
    """

    mass: Any
    algebraic: Any
    constraints: Any
    completion: Any  # takes the kernel of M to that of its transpose, so that M plus this is regular
    infinite: int  # the number of infinite eigenvalues of the pencil (M, J)

    @classmethod
    def of(cls, mass: Any, jacobian: Any) -> Descriptor:
        """From J at one point. Raises InputError unless the index is at most 2 there."""
        left, right = kernels(mass, SINGULAR)
        block, sizes = left.T @ jacobian @ right, abs(left.T) @ abs(jacobian) @ abs(right)
        hidden = left @ kernels(block.multiply(abs(block) > CANCELLED * sizes), CANCELLED)[0]
        projectors = (right @ right.T).tocsr(), (hidden @ hidden.T).tocsr()
        found = cls(mass, *projectors, left @ right.T, right.shape[1] + hidden.shape[1])
        if found.infinite and not is_regular(found.leading(jacobian)):
            raise InputError(
                "the equations with this singular system.mass have an index above 2, or leave an unknown open: "
                "constrain velocities and not positions, and fix the constant of a pressure"
            )
        return found

    def leading(self, jacobian: Any) -> Any:
        """E = M − JQ + RJ. It multiplies the derivative of the differential unknowns plus the algebraic unknowns."""
        return self.mass - jacobian @ self.algebraic + self.constraints @ jacobian

    def differential(self, array: np.ndarray) -> np.ndarray:
        """(I − Q) times vectors, or a series of them: (d, ...)."""
        return array - (self.algebraic @ array.reshape(len(array), array[0].size)).reshape(array.shape)


def is_regular(matrix: Any, least: float = SINGULAR) -> bool:
    """Whether a sparse matrix is square, and its pivots after equilibration exceed this share of the largest."""
    from scipy.sparse.linalg import splu

    if matrix.shape[0] != matrix.shape[1]:
        return False
    try:
        pivots = abs(splu(_equilibrated(matrix)[0].tocsc()).U.diagonal())
    except RuntimeError:
        return False
    return bool(pivots.min() > least * pivots.max())


def kernels(matrix: Any, least: float) -> tuple[Any, Any]:
    """Sparse orthonormal bases (d, k) of the left and the right kernel of a square matrix, block by block."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    matrix, d = sparse.csr_matrix(matrix, copy=True), matrix.shape[0]
    if not d:
        return matrix, matrix
    matrix.eliminate_zeros()
    is_used = [matrix.getnnz(axis) > 0 for axis in (1, 0)]
    identity = sparse.identity(d, format="csc")
    left, right = ([identity[:, np.flatnonzero(~each)]] for each in is_used)
    if matrix.nnz and not is_regular(matrix[is_used[0]][:, is_used[1]], least):
        labels = connected_components(sparse.bmat([[None, matrix], [matrix.T, None]]), directed=False)[1]
        for label in np.flatnonzero(np.bincount(labels) > 2):
            rows, columns = np.flatnonzero(labels[:d] == label), np.flatnonzero(labels[d:] == label)
            if not is_regular(block := matrix[rows][:, columns], least):
                ours, theirs = _dense_kernels(block, least)
                left.append(identity[:, rows] @ sparse.csc_matrix(ours))
                right.append(identity[:, columns] @ sparse.csc_matrix(theirs))
    return sparse.hstack(left, "csr"), sparse.hstack(right, "csr")


def _dense_kernels(block: Any, least: float) -> tuple[np.ndarray, np.ndarray]:
    if max(block.shape) > _DENSE_BLOCK:
        raise InputError(
            f"the equations with system.mass have a singular block of {block.shape[0]} coupled rows: give each "
            "algebraic equation a row of zeros in M, and each algebraic unknown a column of zeros"
        )
    even, rows, columns = _equilibrated(block)
    left, values, right = np.linalg.svd(even.toarray())
    rank = np.count_nonzero(values > least * values[0])
    return np.linalg.qr(rows[:, None] * left[:, rank:])[0], np.linalg.qr(columns[:, None] * right[rank:].T)[0]


def _equilibrated(matrix: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """With a largest entry of 1 in each row and column; and the factors on the rows and on the columns."""
    from scipy import sparse

    rows = 1 / np.maximum(abs(matrix).max(axis=1).toarray()[:, 0], 1e-300)
    even = sparse.diags(rows) @ matrix
    columns = 1 / np.maximum(abs(even).max(axis=0).toarray()[0], 1e-300)
    return even @ sparse.diags(columns), rows, columns
