"""The combinations of a matrix's rows that vanish to within its errors. Nothing here is collective.

Each row is given over its own error, so that the answer does not depend on units.
"""

from typing import Any

import numpy as np

from newtori.equations.linear_invariants import dense, lengths

WITHIN = 100.0  # times its error, up to which a combination vanishes
_BY_SVD = 64  # rows up to which all the singular values cost no more than the least
_DIRECT = 512  # rows of a connected block up to which it is taken as dense
_SUPPORT = 1e-7  # entry of a random null vector, relative to the largest, from which its row takes part


def of_dense(rows: np.ndarray) -> np.ndarray:
    """Columns w with wᵀ `rows` ≈ 0, in echelon form. Entries that only fit the errors are zero."""
    d, n = rows.shape
    least = WITHIN * np.sqrt(n)
    if not d or (d <= n and _least_singular_value(rows) > least):
        return np.empty((d, 0))
    from scipy import linalg

    triangle, order = linalg.qr(rows.T, mode="r", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(abs(triangle.diagonal()) > least * np.sqrt(d)))
    shares = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]) if rank else np.empty((0, d))
    shares[abs(shares) * abs(triangle.diagonal()[:rank, None]) < least / 10] = 0
    found = np.empty((d, d - rank))
    found[order] = np.vstack([-shares, np.eye(d - rank)])
    return found


def _least_singular_value(rows: np.ndarray) -> float:
    """Beyond a few rows, an estimate by inverse iteration."""
    if len(rows) <= _BY_SVD:
        return float(np.linalg.svd(rows, compute_uv=False)[-1])
    from scipy import linalg

    triangle, vector = np.asarray(np.linalg.qr(rows.T, "r")), np.random.default_rng(0).standard_normal(len(rows))
    if not triangle.diagonal().all():
        return 0.0
    for way in "TNTN":
        vector = linalg.solve_triangular(triangle, vector / np.linalg.norm(vector), way, check_finite=False)
    return float(np.nan_to_num(1 / np.linalg.norm(vector)))


def of_sparse(matrix: Any) -> Any:
    """The same for a square sparse matrix, as a sparse one. If there are none, that costs one sparse LU.

    Inverse iteration shows which rows take part. Those that share no column, as in separate cells, are taken apart.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    d, random = matrix.shape[0], np.random.default_rng(0)
    shifted = sparse.csc_matrix((matrix - sparse.diags(random.uniform(2, 4, d))).T)
    solve = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}).solve
    vector = solve(solve(random.standard_normal(d)))
    if not np.linalg.norm(matrix.T @ vector) <= WITHIN * np.linalg.norm(vector):
        return sparse.csc_matrix((d, 0))
    involved = np.flatnonzero(abs(vector) > _SUPPORT**2 * abs(vector).max())
    strong = np.flatnonzero(abs(vector) > _SUPPORT * abs(vector).max())
    parts = []
    for members in connected(matrix[strong]):
        rows = strong[members]
        if len(rows) <= _DIRECT:
            parts.append((rows, of_dense(_occupied(matrix, rows)[1])))
    if sum(len(rows) for rows, found in parts if found.size) < len(strong):
        rest = np.setdiff1d(involved, np.concatenate([[], *(rows for rows, found in parts if found.size)]))
        parts.append((np.arange(d), _by_iteration(matrix, solve, rest, assembled(parts, d))))
    return assembled(parts, d)


def _by_iteration(matrix: Any, solve: Any, rows: np.ndarray, known: Any) -> np.ndarray:
    """Those that involve these rows, by inverse iteration on ever more vectors, orthogonal to the `known` ones."""
    from scipy.sparse.linalg import splu

    d, random, width = matrix.shape[0], np.random.default_rng(1), 4
    gram = splu((known.T @ known).tocsc()) if known.shape[1] else None
    while True:
        block = np.zeros((d, width := min(width, len(rows))))
        block[rows] = random.standard_normal((len(rows), width))
        for _ in range(2):
            block = solve(block)
            block = np.linalg.qr(block - known @ gram.solve(known.T @ block) if gram else block)[0]
        _, values, turn = np.linalg.svd(np.linalg.qr(matrix.T @ block, "r"))
        if (values > WITHIN).any() or width == len(rows):
            return block @ turn[values <= WITHIN].T
        width *= 4


def connected(matrix: Any) -> list[np.ndarray]:
    """The groups of a sparse matrix's rows that are linked by the columns which they share."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(sparse.bmat([[None, matrix], [matrix.T, None]]), False)[1][: matrix.shape[0]]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def orthonormal(columns: Any) -> Any:
    """A basis of the same span. It is sparse if they fall into many small groups with no row in common."""
    from scipy import sparse

    rows, (d, r) = sparse.csr_matrix(columns.T), columns.shape
    blocks = (_occupied(rows, members) for members in connected(rows))
    found = assembled([(at, np.linalg.qr(block.T / lengths(block.T))[0]) for at, block in blocks], d)
    return found if 8 * found.nnz < d * r else dense(found)


def _occupied(matrix: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns in which these rows of a CSR matrix have entries, and the dense block there."""
    spans = [slice(matrix.indptr[row], matrix.indptr[row + 1]) for row in rows]
    columns = np.unique(np.concatenate([matrix.indices[span] for span in spans]))
    block = np.zeros((len(rows), max(len(columns), 1)))
    for row, span in zip(block, spans, strict=True):
        row[np.searchsorted(columns, matrix.indices[span])] = matrix.data[span]
    return columns, block


def assembled(parts: list[tuple[np.ndarray, np.ndarray]], d: int) -> Any:
    """A sparse matrix (d, r), from blocks of its columns with the rows that each occupies."""
    from scipy import sparse

    values = np.concatenate([[], *(block.T.ravel() for _, block in parts)])
    rows = np.concatenate([[], *(np.tile(at, block.shape[1]) for at, block in parts)]).astype(int)
    starts = np.cumsum([0, *(len(at) for at, block in parts for _ in range(block.shape[1]))])
    found = sparse.csc_matrix((values, rows, starts), (d, len(starts) - 1))
    found.eliminate_zeros()
    return found
