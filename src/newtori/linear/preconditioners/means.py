"""The mean of a large J over the torus, in the two forms that the two-level preconditioner can invert."""

from functools import partial
from typing import Any, Protocol

import numpy as np

from newtori.equations import Operator, State, damping, sampling, sparsity
from newtori.equations.linearization import Shifted
from newtori.grid import memory
from newtori.linear.preconditioners import directions, modal
from newtori.linear.preconditioners.base import Experience, Unsuitable
from newtori.linear.preconditioners.shifts import Factored, Shifts
from newtori.linear.resolvent import Resolvent, Solve

SAMPLE = 128  # points of the torus over which J is averaged
FEW, FEWEST = 13, 5  # the same if one matrix J takes over `MANY_COLOURS` products, and if it is full
MANY_COLOURS = 48  # groups of columns that share no row, each of which takes one product
STALE = 0.05  # relative change of a solve with the mean, from which it is factored again
REACH = (0.2, 0.12, 0.07, 0.04)  # of a shift, as a share of its distance to the spectrum, at each level of effort


class FineLevel(Protocol):
    cost: float  # of making it, in GMRES iterations, beyond that of sparse LU in two dimensions
    work: float  # of applying it, in GMRES iterations, beyond that of a solve for each mode

    def add_solution(self, series: np.ndarray, result: np.ndarray) -> None:
        """result += about the inverse of the operator, without its border, times the series. Collective."""


class MeanJacobian(Protocol):
    """Without units, and the same on every rank. Only `fine_level` is collective."""

    rounding: float  # about the error of its product with a vector of size 1, if that is known to be large

    def times(self, columns: np.ndarray) -> np.ndarray: ...

    def solve(self, z: float, columns: np.ndarray) -> np.ndarray:
        """(zM − mean J)⁻¹ times real columns (d, k)."""

    def implicit(self, z: float) -> Solve:
        """(zM − L)⁻¹ for real columns, where L is the mean or, if that is quicker, any stiff part of it."""

    def rates(self) -> tuple[np.ndarray, float]:
        """Some of the eigenvalues that decay least; and the sum of all, over about the sum of their moduli."""

    def slowest(self, count: int) -> np.ndarray:
        """Real vectors, up to `count` or one more, that span the eigenvectors which decay least."""

    def fine_level(self, operator: Operator, basis: np.ndarray, image: np.ndarray, level: int) -> FineLevel:
        """Its inverse for each mode of the operator, outside the orthonormal `basis`, whose image under M has the
        orthonormal basis `image`."""


def of(state: State, experience: Experience) -> MeanJacobian:
    """By its eigenvectors if sparse factors cannot be had or would be full, and else as a matrix. Collective."""
    team = state.layout.team
    if state.equation.has_full_mean:
        points = sampling.on_lattice(state, FEWEST)
        shared = damping.mean_product(state, *points, team)
        experience.modal = modal.decomposed(state.equation, shared, experience.modal, team)
        if experience.modal:
            return FullMean(state, experience.modal, damping.mean_product(state, *points))
    return SparseMean(state, mean_jacobian(state, is_brief=True), experience)


def mean_jacobian(state: State, is_brief: bool = False) -> Any:
    """The mean of the scaled J over the torus, as a sparse matrix on every rank. Collective.

    If it `is_brief`, a J that takes many products is sampled at only a few points.
    """
    pattern = state.calibration.pattern
    colours = pattern.colours.max() + 1 if pattern else state.model.dimension * state.equation.has_full_mean
    if is_brief and colours > MANY_COLOURS:
        x, theta = sampling.on_lattice(state, FEWEST if colours > sparsity.ALWAYS_DENSE else FEW)
    else:
        x, theta = sampling.scattered_points(state, min(SAMPLE, 1 + SAMPLE * state.layout.axes))
    mean = sparsity.mean(state.equation, x, theta, state.layout.team)
    with state.layout.team.agreement():
        if not np.isfinite(mean.data).all():
            raise Unsuitable("J is not finite")
    return mean


class SparseMean:
    def __init__(self, state: State, matrix: Any, experience: Experience) -> None:
        self._left_side, self._matrix, self._experience = state.left_side, matrix, experience
        self.rounding = float(np.finfo(float).eps * abs(matrix.data).max(initial=0))

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self._matrix @ columns

    def solve(self, z: float, columns: np.ndarray) -> np.ndarray:
        return Resolvent(self._matrix, self._left_side.mass).at(z).solve(columns)

    def implicit(self, z: float) -> Solve:
        return Resolvent(self._matrix, self._left_side.mass).at(z).roughly

    def rates(self) -> tuple[np.ndarray, float]:
        values = directions.slowest(self._matrix, self._left_side, 8).values
        return values, float(self._matrix.diagonal().sum() / (abs(self._matrix).sum() or 1))

    def slowest(self, count: int) -> np.ndarray:
        known = self._experience
        _, basis, known.slow_vectors = directions.slowest(self._matrix, self._left_side, count, known.slow_vectors)
        return basis

    def fine_level(self, operator: Operator, basis: np.ndarray, image: np.ndarray, level: int) -> FineLevel:
        from scipy import sparse

        matrix, mass, known = self._matrix, operator.left_side.mass, self._experience
        if isinstance(shifted := operator.jacobian, Shifted):
            own = sparse.identity(matrix.shape[0]) if shifted.mass is None else shifted.mass
            matrix = sparse.kron(matrix, shifted.factor) + sparse.kron(own, shifted.offset)
            return Shifts(operator, Factored(Resolvent(matrix, mass), REACH[level]), basis, image)
        facts = level, operator.left_side.frequency_scale, basis.size > 0
        if not (known.shifts and known.shifts[0] == facts and self._is_near(known.shifts[1])):
            known.shifts = None
            memory.give_back()
            known.shifts = facts, Factored(Resolvent(matrix, mass), REACH[level])
        return Shifts(operator, known.shifts[1], basis, image)

    def _is_near(self, old: Factored) -> bool:
        """Whether the most sensitive of those factors would hardly notice the change of the mean and the mass."""
        if not old.shifts or old.resolvent.dimension != self._matrix.shape[0]:
            return False
        centre, _, factors = min(old.shifts, key=lambda each: each.radius)
        vector = factors.roughly(np.random.default_rng(0).random((old.resolvent.dimension, 1)) + 0j)
        change = (self._matrix - old.resolvent.mean) @ vector
        if old.resolvent.mass is not None:
            change -= self._left_side.symbol_at(centre) * (
                self._left_side.times_mass(vector) - old.resolvent.mass @ vector
            )
        return bool(np.linalg.norm(factors.roughly(change)) < STALE * np.linalg.norm(vector))


class FullMean:
    rounding = 0.0

    def __init__(self, state: State, eigenvectors: modal.Modal, product: sparsity.Product) -> None:
        self._equation, self._modal, self._product = state.equation, eigenvectors, product

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self._product(columns)

    def solve(self, z: float, columns: np.ndarray) -> np.ndarray:
        return modal.real_solution(partial(self._modal.solve, self._equation), z, columns)

    def implicit(self, z: float) -> Solve:
        if not self._equation.model.resolvent:
            return partial(self.solve, z)
        return partial(modal.real_solution, self._equation.resolved, z)

    def rates(self) -> tuple[np.ndarray, float]:
        values = self._modal.values
        return values, float(values.real.sum() / (abs(values).sum() or 1))

    def slowest(self, count: int) -> np.ndarray:
        return self._modal.slowest(self._equation, count)

    def fine_level(self, operator: Operator, basis: np.ndarray, image: np.ndarray, level: int) -> FineLevel:
        return modal.EachMode(operator, self._modal, basis, image)
