"""The variational equation M v' = J v as an ordinary one, v' = A v, without forming the inverse of M.

With Q, R and E as in `Descriptor`, and P = I − Q,

    A = P E⁻¹ (J P − R J − R J' − γ R J) − γ Q.

The algebraic unknowns are eliminated, and each constraint of index 2 is differentiated once, with Baumgarte's term.
So A has the finite exponents of the pencil, and −γ in place of each infinite one. For a regular M it is M⁻¹J.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from newtori.equations import sampling, sparsity
from newtori.equations.equation import Equation
from newtori.equations.flows import FlowEquation
from newtori.equations.left_side import Derivative, LeftSide
from newtori.equations.linearization import Linearization, Spread, Stored, locally
from newtori.equations.state import State
from newtori.errors import InputError, Undefined
from newtori.interruption import Interrupted
from newtori.models.descriptor import CANCELLED, Descriptor

_SAMPLE = 128  # points for the mean of J, and at which its structure is checked
_CONSTANT = 1e-11  # variation of a row of E over the torus, relative to its terms, that is rounding
_MARGIN = 4.0  # γ over the fastest finite rate
_DENSE_UP_TO = 64  # states, for which an E that varies is factored at each point
_KRYLOV, _SOLVED, _NOISE = 80, 1e-13, 1e-8  # else: the most iterations, their aim, and the residual that may be noise
_BATCH = 2**17  # numbers in one application
_STEP = 1e-3  # of the differences that give J', in radians of the fastest motion


@dataclass(frozen=True, eq=False)
class Reduction:
    """What makes A from J along one torus, without units."""

    descriptor: Descriptor
    mean: Any  # of J, sparse
    solve: Callable[[np.ndarray], np.ndarray]  # with the E of that mean
    is_constant: bool  # whether E is that everywhere
    constraints_vary: bool  # whether RJ does
    step: float
    decay: float = 0.0  # γ

    @cached_property
    def divided(self) -> Callable[[np.ndarray], np.ndarray]:
        """The pseudo-inverse of M, for columns in its range."""
        return _factored(self.descriptor.mass + self.descriptor.completion)


@dataclass(frozen=True, eq=False, kw_only=True)
class Underlying(FlowEquation):
    """Its Jacobian is A, and its left side has no mass. Only tangent vectors obey it: its f is still that of M x'."""

    reduction: Reduction

    @cached_property
    def left_side(self) -> LeftSide:
        return Derivative(self.calibration.frequency_scale)

    @cached_property
    def implicit(self) -> FlowEquation:
        return FlowEquation(self.model, self.calibration, self.covering)

    def linearize(self, x: np.ndarray, theta: np.ndarray, spread: Spread = locally) -> Linearization:
        if self.is_large:
            return _Reduced(self, x, theta)
        return Stored(self.dimension, spread(lambda *at: (_Reduced(self, *at).checked_matrices(),), x, theta)[0])


def reduction_of(state: State) -> Reduction | None:
    return state.equation.reduction if isinstance(state.equation, Underlying) else None


def underlying(state: State, is_check: bool = False) -> State:
    """The same torus with A for its Jacobian; itself if it has no mass. Raises InputError above index 2. Collective.

    If it `is_check`, it takes other differences and another γ.
    """
    equation, mass = state.equation, state.left_side.mass
    if mass is None:
        return state if reduction_of(state) else state.explicit("stability")
    x, s = sampling.scattered(state, _SAMPLE if state.layout.axes else 1)
    x, theta = x + state.slope @ s, s[state.internal_angles :]
    with state.layout.team.agreement():
        reduction = _reduction(equation, mass, x, theta, _STEP * (1.5 if is_check else 1))
        reduced = Underlying(equation.model, equation.calibration, equation.covering, reduction=reduction)
        fastest = _fastest(reduced, x[:, :16], theta[:, :16]) if reduction.descriptor.infinite else 0.0
    decay = (_MARGIN + is_check) * (state.layout.team.max(fastest) + 1)
    return replace(state, equation=replace(reduced, reduction=replace(reduction, decay=decay)))


def _reduction(equation: Equation, mass: Any, x: np.ndarray, theta: np.ndarray, step: float) -> Reduction:
    mean, first = sparsity.mean(equation, x, theta), sparsity.mean(equation, x[:, :1], theta[:, :1])
    if not np.isfinite(mean.data).all():
        raise Undefined(f"the derivative of {equation.model.label} is NaN or infinite on the torus")
    descriptor = Descriptor.of(mass, first)
    algebraic, constraints, leading = descriptor.algebraic, descriptor.constraints, descriptor.leading(mean)
    vectors, jacobian = np.random.default_rng(0).uniform(0.5, 1, x.shape), equation.linearize(x, theta)
    forces, images = jacobian.times(algebraic @ vectors), jacobian.times(vectors)
    jacobian.raise_failure()
    sizes = (abs(mean) + abs(first)) @ vectors
    if (abs(constraints @ forces) > CANCELLED * (abs(constraints) @ sizes)).any():
        raise InputError("along the torus, the constraints of the singular system.mass do not keep their index")
    constraints_vary = (abs(constraints @ (images - mean @ vectors)) > _CONSTANT * (abs(constraints) @ sizes)).any()
    forces_vary = (abs(forces - mean @ (algebraic @ vectors)) > _CONSTANT * (abs(leading) @ vectors)).any()
    return Reduction(
        descriptor, mean, _factored(leading), not (constraints_vary or forces_vary), constraints_vary, step
    )


def _factored(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The solve with a sparse matrix. If that is singular, as the mean of a regular one may be, the identity."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc()).solve
    except RuntimeError:
        return np.copy


def _fastest(equation: Underlying, x: np.ndarray, theta: np.ndarray) -> float:
    """The largest spectral radius of A at these points, by the power iteration."""
    jacobian, vectors = equation.linearize(x, theta), np.random.default_rng(0).standard_normal(x.shape)
    growths = []
    for _ in range(12):
        vectors = jacobian.times(vectors / (np.linalg.norm(vectors, axis=0) + 1e-300))
        growths.append(np.linalg.norm(vectors, axis=0))
    jacobian.raise_failure()
    return float(np.nan_to_num(np.prod(np.array(growths[-4:]) ** 0.25, axis=0)).max())


class _Reduced(Linearization):
    """A at some points. Like `Applied`, it gives NaN where it fails, and keeps the exception."""

    is_matrix_free = True

    def __init__(self, equation: Underlying, x: np.ndarray, theta: np.ndarray) -> None:
        self.dimension, self.count = x.shape
        self._equation, self._reduction, self._x, self._theta = equation.implicit, equation.reduction, x, theta
        self._descriptor, self._failure = equation.reduction.descriptor, None

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def apply(self, vectors: np.ndarray, results: np.ndarray, at: slice = slice(None)) -> None:
        x, theta, width = self._x[:, at], self._theta[:, at], max(_BATCH // self.dimension, 16)
        try:
            for start in range(0, x.shape[1], width):
                some = slice(start, start + width)
                results[:, some] = self._times(x[:, some], theta[:, some], vectors[:, some])
        except (InputError, Undefined, Interrupted) as error:
            self._failure, results[...] = error, np.nan  # type: ignore[assignment]

    def checked_matrices(self) -> np.ndarray:
        matrices = self.assembled()
        self.raise_failure()
        return matrices

    def assembled(self) -> np.ndarray:
        d = self.dimension
        if d > _DENSE_UP_TO:
            return super().assembled()
        matrices, width = np.empty((d, d, self.count)), max(8 * _BATCH // d**2, 1)
        try:
            for start in range(0, self.count, width):
                some = slice(start, start + width)
                matrices[..., some] = self._matrices(self._x[:, some], self._theta[:, some]).transpose(1, 2, 0)
        except (InputError, Undefined, Interrupted) as error:
            self._failure, matrices[...] = error, np.nan  # type: ignore[assignment]
        return matrices

    def _matrices(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """A (n, d, d), by dense solves."""
        descriptor, decay = self._descriptor, self._reduction.decay
        mass, q, r = (each.toarray() for each in (descriptor.mass, descriptor.algebraic, descriptor.constraints))

        def jacobians(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
            return self._evaluated(x, theta, lambda jacobian: jacobian.assembled()).transpose(2, 0, 1)

        j, p = jacobians(x, theta), np.eye(len(x)) - q
        right = j @ p - r @ ((1 + decay) * j + self._derivative(jacobians, x, theta, np.s_[:, None, None]))
        try:
            return p @ np.linalg.solve(mass - j @ q + r @ j, right) - decay * q
        except np.linalg.LinAlgError:
            raise _undetermined() from None

    def _times(self, x: np.ndarray, theta: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        descriptor, reduction = self._descriptor, self._reduction
        if not reduction.is_constant and len(x) <= _DENSE_UP_TO:
            return np.einsum("nij,jn->in", self._matrices(x, theta), vectors)
        own = descriptor.differential(vectors) if descriptor.infinite else vectors

        def product(x: np.ndarray, theta: np.ndarray, columns: np.ndarray = own) -> np.ndarray:
            return self._evaluated(x, theta, lambda jacobian: jacobian.times(columns))

        def leading(columns: np.ndarray) -> np.ndarray:
            image = descriptor.mass @ columns - product(x, theta, descriptor.algebraic @ columns)
            return image + descriptor.constraints @ product(x, theta, columns) if descriptor.constraints.nnz else image

        right = product(x, theta)
        if not descriptor.infinite:
            return reduction.solve(right)
        right -= descriptor.constraints @ (
            (1 + reduction.decay) * right + self._derivative(product, x, theta, np.s_[:])
        )
        rates = reduction.solve(right) if reduction.is_constant else _iterated(leading, reduction.solve, right)
        return descriptor.differential(rates) - reduction.decay * (vectors - own)

    def _evaluated(self, x: np.ndarray, theta: np.ndarray, use: Callable[[Linearization], np.ndarray]) -> np.ndarray:
        values = use(jacobian := self._equation.linearize(x, theta))
        jacobian.raise_failure()
        return values

    def _derivative(self, function: Callable, x: np.ndarray, theta: np.ndarray, by_point: Any) -> Any:
        """That of a function of J along the flow, as far as the constraints see it. `by_point` shapes (n,) like it."""
        equation, reduction = self._equation, self._reduction
        if not reduction.constraints_vary:
            return 0.0
        scale, rate = equation.scale[:, None], equation.calibration.frequency_scale
        velocity = self._descriptor.differential(reduction.divided(equation.image(x, theta)[0] / scale / rate))
        h = reduction.step / np.maximum(abs(velocity).max(axis=0), abs(equation.forcing / rate).max(initial=1))
        dx, dtheta = h * velocity * scale, h * equation.forcing[:, None] / rate
        near, far = (
            function(x + k * dx, theta + k * dtheta) - function(x - k * dx, theta - k * dtheta) for k in (1, 2)
        )
        return (8 * near - far) / (12 * h[by_point])


def _iterated(times: Callable, precondition: Callable, right: np.ndarray) -> np.ndarray:
    """Solves one linear system for each column at once, by the generalized conjugate residual method."""
    residual, solution = precondition(right), np.zeros(right.shape)
    sizes, directions = np.linalg.norm(residual, axis=0) + 1e-300, list[tuple[np.ndarray, np.ndarray]]()
    for _ in range(_KRYLOV):
        lengths = np.linalg.norm(residual, axis=0)
        if not (is_open := lengths > _SOLVED * sizes).any():
            return solution + 0 * residual  # which keeps a NaN
        direction = residual * is_open / (lengths + 1e-300)
        image = precondition(times(direction))
        for earlier, its_image in directions:
            share = (its_image * image).sum(axis=0)
            direction, image = direction - share * earlier, image - share * its_image
        length = np.linalg.norm(image, axis=0) + 1e-300
        directions.append((direction := direction / length, image := image / length))
        share = (image * residual).sum(axis=0)
        solution, residual = solution + share * direction, residual - share * image
    if (np.linalg.norm(residual, axis=0) > _NOISE * sizes).any():
        raise _undetermined()
    return solution


def _undetermined() -> InputError:
    return InputError("somewhere on the torus, the algebraic unknowns of the singular system.mass cannot be solved for")
