"""The mean of J as a sparse matrix, from a few applications of it.

Columns that share no row are found together, after Curtis, Powell and Reid, "On the estimation of sparse Jacobian
matrices", J. Inst. Math. Appl. 13 (1974).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from newtori.errors import InputError
from newtori.grid import ALONE, Team, dealt_out

if TYPE_CHECKING:
    from newtori.equations.equation import Equation

ALWAYS_DENSE = 256  # dimension up to which every column is taken on its own
DENSE = 4096  # the same if most rows turn out full
_NEGLIGIBLE = 1e-11  # entry, relative to the largest in its row
_STANDS_OUT = 10.0  # times the median response of a row, which is zero if it is sparse
_MOST_IN_A_ROW = 40
_MODULI = 4  # two place an entry, and the others weed out chance coincidences
_BATCH = 2**21  # numbers in one application
_WORK = 2**27  # numbers in all the applications for one mean

Product = Callable[[np.ndarray], np.ndarray]  # J times each column of (d, k)


@dataclass(frozen=True, eq=False)
class Pattern:
    """Columns of one colour share no row. Unless it `is_complete`, it leaves out many small entries."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray
    is_complete: bool = True

    @classmethod
    def of(cls, matrix: Any, is_complete: bool = True) -> Pattern:
        from scipy import sparse

        d = matrix.shape[0]
        marks = sparse.csr_matrix(abs(sparse.csr_matrix(matrix, dtype=float)) + sparse.identity(d))
        marks.eliminate_zeros()
        if (is_full := np.diff(marks.indptr) > max(ALWAYS_DENSE, d * (d <= DENSE))).any():  # it would need d colours
            marks = sparse.csr_matrix(sparse.diags(1.0 * ~is_full) @ marks + sparse.identity(d))
            marks.eliminate_zeros()
        marks.data[:] = 1
        rows, columns = marks.nonzero()
        colours = np.arange(d) if marks.nnz > d * d / 8 else _coloured(sparse.csr_matrix(marks.T @ marks))
        return cls(rows, columns, colours, is_complete and not is_full.any())

    def filled(self, product: Product) -> Any:
        """The matrix. Random signs keep what the pattern leaves out from adding up."""
        from scipy import sparse

        d, count = len(self.colours), self.colours.max() + 1
        signs = np.random.default_rng(0).choice([-1.0, 1.0], d)
        sums = product((self.colours[:, None] == np.arange(count)) * signs[:, None])
        values = sums[self.rows, self.colours[self.columns]] * signs[self.columns]
        is_kept = abs(values) > _NEGLIGIBLE * abs(sums).max(axis=1)[self.rows]
        return sparse.csr_matrix((values[is_kept], (self.rows[is_kept], self.columns[is_kept])), (d, d))


def mean_product(equation: Equation, x: np.ndarray, theta: np.ndarray, team: Team = ALONE) -> Product:
    """With the mean of the scaled J over these points, or over as many as can be afforded.

    With a `team` the product is collective. Its ranks share the vectors or the points, whichever are more.
    """

    def product(vectors: np.ndarray) -> np.ndarray:
        n = int(np.clip(_WORK // vectors.size, min(4, x.shape[1]), x.shape[1]))
        if vectors.shape[1] >= n:
            return dealt_out(team, partial(summed, x[:, :n], theta[:, :n]), vectors) / n
        with team.agreement():
            part = summed(x[:, team.share(n)], theta[:, team.share(n)], vectors)
        return team.sum(part) / n

    def summed(x: np.ndarray, theta: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        if not (n := x.shape[1]) or not vectors.size:
            return np.zeros(vectors.shape)
        width = min(max(1, _BATCH // (len(x) * n)), vectors.shape[1])
        jacobian = equation.linearize(np.tile(x, width), np.tile(theta, width))
        result = np.empty(vectors.shape)
        for start in range(0, vectors.shape[1], width):
            batch = np.repeat(vectors[:, start : start + width], n, axis=1)
            images = np.empty(batch.shape)
            jacobian.apply(batch, images, slice(0, batch.shape[1]))
            result[:, start : start + width] = images.reshape(len(x), -1, n).sum(axis=2)
        jacobian.raise_failure()
        return result

    return product


def mean(equation: Equation, x: np.ndarray, theta: np.ndarray, team: Team = ALONE) -> Any:
    """Of the scaled J over these points, as a sparse matrix. With a `team` it is collective."""
    product = mean_product(equation, x, theta, team)
    return (equation.calibration.pattern or probed(product, len(x))).filled(product)


def pattern_near(equation: Equation, x: np.ndarray, theta: np.ndarray, team: Team = ALONE) -> Pattern | None:
    """That of a large J near these points: the calibration's while it is right, else the user's, else by probing.

    With a `team` it is collective.
    """
    model, d, known, theta = equation.model, equation.dimension, equation.calibration.pattern, theta[:, :2]
    # A guess may lie where entries vanish by symmetry.
    x = x[:, :2] + 1e-3 * equation.scale[:, None] * np.random.default_rng(0).uniform(-1, 1, x[:, :2].shape)
    product = mean_product(equation, x, theta, team)
    if known and not missed_rows(known, product).size:
        return known
    with team.agreement():
        given = model.sparsity.of_parameters(model.parameters) if model.sparsity else None
    if model.sparsity and getattr(given, "shape", None) != (d, d):
        raise InputError(f"{model.sparsity.name} (system.sparsity) must return a sparse matrix of shape ({d}, {d})")
    if not equation.is_large:
        return None
    if not model.sparsity or (model.power > 1 and not equation.is_whole):
        return probed(product, d)
    if (rows := missed_rows(pattern := Pattern.of(given), product)).size:
        raise InputError(
            f"{model.sparsity.name} is not the pattern (system.sparsity) of {model.label}: it lacks "
            f"entries in {len(rows)} row(s), the first of them row {rows[0]}. Correct it, or leave it out"
        )
    return pattern


def missed_rows(pattern: Pattern, product: Product) -> np.ndarray:
    """Those in which the matrix with this product has entries outside a pattern that claims to be complete."""
    d = len(pattern.colours)
    if not pattern.is_complete or len(pattern.rows) == d * d:
        return np.empty(0, int)
    matrix, vector = pattern.filled(product), np.random.default_rng(1).uniform(0.5, 1, (d, 1))
    return np.flatnonzero(abs(matrix @ vector - product(vector)) > 1e-6 * (abs(matrix) @ vector) + 1e-12)


def probed(product: Product, d: int) -> Pattern:
    """From about 4 √d applications: the residues of a row's columns modulo a few primes tell the columns."""
    from scipy import sparse

    if d <= ALWAYS_DENSE:
        return Pattern.of(np.ones((d, d)))
    primes = _primes(d)
    weights, hits, is_complete = np.random.default_rng(0).uniform(0.5, 1.5, (d, 1)), [], True
    for p in primes:
        sizes = abs(product((np.arange(d)[:, None] % p == np.arange(p)) * weights))
        ranked = np.sort(sizes, axis=1)
        is_full = ranked[:, -_MOST_IN_A_ROW - 1] > _NEGLIGIBLE * ranked[:, -1]
        if d <= DENSE and is_full.mean() > 0.25:
            return Pattern.of(np.ones((d, d)))
        least = np.maximum(_NEGLIGIBLE * ranked[:, -1], _STANDS_OUT * ranked[:, p // 2])
        hits.append(sizes > np.maximum(least, ranked[:, -_MOST_IN_A_ROW - 1])[:, None])
        is_complete = is_complete and not is_full.any()
    (p, q), second = primes[:2], sparse.csr_matrix(hits[1])
    rows, residues = np.nonzero(hits[0])
    pairs, others = second[rows].nonzero()
    rows, residues = rows[pairs], residues[pairs].astype(np.int64)
    columns = residues + p * ((others - residues) * pow(p, -1, q) % q)
    is_real = (columns < d) & np.all(
        [hit[rows, columns % r] for hit, r in zip(hits[2:], primes[2:], strict=True)], axis=0
    )
    return Pattern.of(
        sparse.csr_matrix((np.ones(is_real.sum()), (rows[is_real], columns[is_real])), (d, d)), is_complete
    )


def _primes(d: int) -> list[int]:
    """The product of the first two exceeds d, and each leaves a sparse row mostly empty."""
    numbers = itertools.count(max(math.isqrt(d) + 1, 2 * _MOST_IN_A_ROW + 21))
    return list(itertools.islice((p for p in numbers if all(p % q for q in range(2, math.isqrt(p) + 1))), _MODULI))


def _coloured(conflicts: Any) -> np.ndarray:
    """Greedily, in order."""
    starts, neighbours = conflicts.indptr.tolist(), conflicts.indices.tolist()
    colours = [-1] * conflicts.shape[0]
    for column in range(len(colours)):
        taken = {colours[other] for other in neighbours[starts[column] : starts[column + 1]]}
        colours[column] = next(colour for colour in itertools.count() if colour not in taken)
    return np.array(colours)
