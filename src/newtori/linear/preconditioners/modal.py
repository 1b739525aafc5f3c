"""The fine level where the mean of J is full, or the user gives a resolvent: one eigendecomposition serves every shift.

Without a resolvent it is that of the whole mean. With one, it is taken on the slowest directions of the stiff part L,
as far as J differs from L, and the resolvent serves for the rest. Every rank holds it all. It outlives grids and steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from newtori import interruption
from newtori.arrays import outside, real_times
from newtori.equations import Equation, Operator
from newtori.equations.linearization import Shifted
from newtori.equations.sparsity import Product
from newtori.grid import ALONE, Team, dealt_out
from newtori.models.complex_states import on_pairs

RANKS = (32, 96, 256, 448, 640)  # numbers of slow directions that are tried in turn
NEGLIGIBLE = 0.1  # share of zM − L by which the mean of J may differ from L in the directions that are left to that
STALE = 0.15  # by which the inverse may have come to miss a slow vector, before it is taken anew
_LEAST_DIVISOR = 1e-3  # a nearer eigenvalue of the mean is the coarse level's to deal with
_SPLIT = 1e-8  # random change of the matrix, which bounds the condition of its eigenvectors
_ROUNDING = 1e-4  # error up to which the eigenvectors are kept in single precision, which halves the cost of a solve
_PROBES = 4
_BATCH = 2**19  # numbers that are solved for at once


@dataclass(frozen=True, eq=False)
class Modal:
    """mean J · `right` = M · `right` · B, where `left` M `right` = I. B has the eigenvalues `values` in real blocks."""

    values: np.ndarray  # (r,): a complex one is followed by its conjugate
    right: np.ndarray  # (d, r), real
    left: np.ndarray  # (r, d)
    slow: np.ndarray | None = None  # (d, at least r): the orthonormal directions of L, if there is a resolvent
    miss: float = 0.0  # of `missed`, when it was new

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def solve(self, equation: Equation, z: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(zM − mean J)⁻¹ times each column, with its own z."""
        amounts, turning = real_times(self.left, columns), self.values.imag[:, None]
        gaps = z - self.values.real[:, None]
        squares = gaps * gaps + turning * turning
        least = _LEAST_DIVISOR * (_LEAST_DIVISOR + 2 * abs(turning))
        partners = np.arange(len(amounts)) + np.sign(turning[:, 0]).astype(int)
        inside = (gaps * amounts + turning * amounts[partners]) / np.where(abs(squares) < least, least, squares)
        if len(amounts) == len(columns):
            return real_times(self.right, inside)
        times_mass = equation.left_side.times_mass
        rest = times_mass(real_times(self.right, amounts))
        rest = equation.resolved(z + _LEAST_DIVISOR, np.subtract(columns, rest, out=rest))
        rest += real_times(self.right, inside)
        return rest

    def missed(self, equation: Equation, product: Product, team: Team) -> float:
        """The relative error with which it inverts this mean of J, on a few slow vectors. Collective."""
        z, solve = equation.left_side.beside_neutral, partial(self.solve, equation)
        probes = _solved(team, solve, z, np.random.default_rng(0).standard_normal((len(self.right), _PROBES)))
        probes /= abs(probes).max(axis=0)
        back = _solved(team, solve, z, z * equation.left_side.times_mass(probes) - product(probes))
        return float(team.max(np.linalg.norm(back - probes) / np.linalg.norm(probes)))

    def slowest(self, equation: Equation, count: int) -> np.ndarray:
        """Real vectors (d, count), or one more, that span the eigenvectors which decay least."""
        rates = equation.left_side.exponent(self.values).real
        chosen = self.right[:, rates >= np.sort(rates)[-min(count, len(rates))]][:, : count + 1]
        return chosen.astype(float) / np.linalg.norm(chosen, axis=0)


def decomposed(equation: Equation, product: Product, known: Modal | None, team: Team = ALONE) -> Modal | None:
    """For the mean of J with this `product`: the `known` one while it serves. None if no eigenvectors do.

    It is collective in the `team`, as the product must be.
    """
    d, has_resolvent = equation.dimension, bool(equation.model.resolvent)
    known = known if known and len(known.right) == d else None
    if known and known.missed(equation, product, team) <= known.miss + STALE:
        return known
    slow, basis = _slow(equation, product, known.slow if known else None, team) if has_resolvent else (None, np.eye(d))
    if not (found := team.lead(partial(_eigenvectors, equation, basis, product(basis)))):
        return None
    single = replace(found, right=found.right.astype(np.float32), left=found.left.astype(np.float32))
    found, single = (replace(each, slow=slow, miss=each.missed(equation, product, team)) for each in (found, single))
    found = (
        found if team.any(not (abs(single.miss - found.miss) < _ROUNDING and _rounding(single) < _ROUNDING)) else single
    )
    return found if has_resolvent or found.miss < STALE else None


def _eigenvectors(equation: Equation, basis: np.ndarray, images: np.ndarray) -> Modal | None:
    """Of the mean of J, projected on the orthonormal `basis`, of which it has these `images`. Local."""
    dual, has_resolvent = basis.T, bool(equation.model.resolvent)
    if equation.left_side.mass is not None:
        weighed = equation.left_side.times_mass(basis)
        dual = np.linalg.lstsq(weighed.T @ weighed, weighed.T, rcond=1e-14)[0]
    matrix = images if not has_resolvent and equation.left_side.mass is None else dual @ images
    if not np.isfinite(matrix).all():
        return None
    interruption.check()
    values, vectors = np.linalg.eig(matrix + _SPLIT * np.random.default_rng(0).standard_normal(matrix.shape))
    vectors = np.where(values.imag < 0, -vectors.imag, vectors.real)
    return Modal(values + 0j, basis @ vectors if has_resolvent else vectors, np.linalg.solve(vectors, dual))


def real_solution(solve: Callable[..., np.ndarray], z: float, columns: np.ndarray) -> np.ndarray:
    """A `solve` of complex shifts and columns, for one real z and real columns. Local."""
    return solve(np.full(columns.shape[1], z + 0j), columns + 0j).real.copy() if columns.size else columns


def _solved(team: Team, solve: Callable[..., np.ndarray], z: float, columns: np.ndarray) -> np.ndarray:
    """The same, with the columns shared among the ranks."""
    return dealt_out(team, partial(real_solution, solve, z), columns)


def _rounding(modal: Modal) -> float:
    """About the relative error of taking a vector apart into the eigenvectors, and putting it together again."""
    terms = np.linalg.norm(modal.left, axis=1) * np.linalg.norm(modal.right, axis=0)
    return float(np.finfo(modal.left.dtype).eps * np.linalg.norm(terms) / np.sqrt(len(terms)))


def _slow(equation: Equation, product: Product, known: np.ndarray | None, team: Team) -> tuple[np.ndarray, np.ndarray]:
    """The slowest directions of L that are known by now, and as many of them as J needs."""
    d, z, times_mass = equation.dimension, equation.left_side.beside_neutral, equation.left_side.times_mass
    known = np.empty((d, 0)) if known is None else known
    filtered = partial(_solved, team, equation.resolved, z)
    for rank in sorted({min(each, d) for each in RANKS}):
        if rank > known.shape[1]:  # subspace iteration, which leaves the slower directions first
            more = np.random.default_rng(rank).standard_normal((d, rank - known.shape[1]))
            for _ in range(2):
                more = filtered(times_mass(filtered(times_mass(more))))
                for _ in range(2):
                    more -= known @ (known.T @ more)
                more = np.linalg.qr(more)[0]
            known = np.hstack([known, more])
        edge = known[:, max(rank - _PROBES, 0) : rank]
        miss = np.linalg.norm(filtered(z * times_mass(edge) - product(edge)) - edge) / np.linalg.norm(edge)
        if team.max(miss) < NEGLIGIBLE:
            break
    return known, known[:, :rank]


class EachMode:
    """That inverse for each of this rank's modes, outside the orthonormal `basis`, whose image under M has the basis
    `image`. The operator may be that of a bundle."""

    cost, work = 0.0, 0.0

    def __init__(self, operator: Operator, modal: Modal, basis: np.ndarray, image: np.ndarray) -> None:
        assert operator.state
        self._equation, self._modal, self._basis, self._image = operator.state.equation, modal, basis, image
        self._kept, self._has_mean = np.flatnonzero(operator.layout.kept), operator.layout.team.leads
        self._symbols = np.broadcast_to(operator.symbol, operator.layout.spectral_shape).ravel()[self._kept] + 0j
        self._shifted = operator.jacobian if isinstance(operator.jacobian, Shifted) else None

    def __str__(self) -> str:
        return f"{len(self._modal.values)} eigenvectors"

    def add_solution(self, series: np.ndarray, result: np.ndarray) -> None:
        """result += (zM − mean J)⁻¹ series, mode by mode."""
        d = len(series)
        right, total = series.reshape(d, series[0].size), result.reshape(d, series[0].size)
        for start in range(0, len(self._kept), width := max(_BATCH // d, 32)):
            at, z = self._kept[start : start + width], self._symbols[start : start + width]
            total[:, at] += outside(self._basis, self._solve(z, outside(self._image, right[:, at])))
        if self._has_mean:
            total[:, 0].imag = 0

    def _solve(self, z: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if not self._shifted:
            return self._modal.solve(self._equation, z, columns)
        factor, offset = (complex(*each[:, 0]) for each in (self._shifted.factor, self._shifted.offset))

        def solve(z: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return self._modal.solve(self._equation, (z - offset) / factor, columns) / factor

        if self._shifted.parts == 1:
            return solve(z, columns)
        return np.stack(on_pairs(solve, z, columns[::2], columns[1::2]), axis=1).reshape(columns.shape)
