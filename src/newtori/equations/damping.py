"""Newton's step with linear invariants held, however many there are.

With the left null vectors W and the gradients G of the invariants, the operator L has Wᵀ L = σ Gᵀ in each mode, where σ
is the small divisor, which is 0 for the mean. So the part Gᵀξ of a step is known beforehand: from the residual, and for
the mean from the values that are held. Adding γ W Gᵀξ to both sides makes the operator regular, as if the invariants
were damped, and leaves the step as it was. The residual is never changed, so it can vanish only on a true torus.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from newtori.arrays import real_times
from newtori.equations import sparsity
from newtori.equations.linear_invariants import Scaled
from newtori.equations.linearization import Linearization
from newtori.equations.state import State
from newtori.grid import ALONE, Team, Transform

RATE = 0.5  # γ: in the frequency scale, or for each iterate
_RESONANT = 1e-6  # divisor below which the residual says too little of a mode, which is then measured
_LOCAL = 64  # coordinates of an invariant, up to which its damping leaves the mean of J sparse


class Damped(Linearization):
    """J − γ W Gᵀ."""

    def __init__(self, inner: Linearization, invariants: Scaled) -> None:
        self.inner: Linearization = inner.inner if isinstance(inner, Damped) else inner
        self.dimension, self.count, self.is_matrix_free = inner.dimension, inner.count, inner.is_matrix_free
        self._invariants = invariants
        self._left, self._rows = RATE * invariants.left, invariants.gradients.T

    def apply(self, vectors: np.ndarray, results: np.ndarray, at: slice = slice(None)) -> None:
        term = self._left @ (self._rows @ vectors)  # first, since the results may take the place of the vectors
        self.inner.apply(vectors, results, at)
        results -= term

    def raise_failure(self) -> None:
        self.inner.raise_failure()

    def around(self, plain: Linearization) -> Linearization:
        return Damped(self.inner.around(plain), self._invariants)

    def assembled(self) -> np.ndarray:
        return self.inner.assembled() - (self._left @ (self._rows @ np.eye(self.dimension)))[..., None]


@dataclass(frozen=True, eq=False)
class _DampedPattern(sparsity.Pattern):
    """It fills in the mean of the true J, and adds the damping."""

    term: Any = None

    def filled(self, product: sparsity.Product) -> Any:
        return super().filled(product) - self.term


class _DampedState(State):
    def linearize(self, x: np.ndarray) -> Linearization:
        return Damped(super().linearize(x), self.equation.linear_invariants)


def damped(state: State) -> State:
    """The state with the damped J, for a preconditioner that takes J anew.

    A sparse mean of J leaves out the damping of a global quantity, whose direction is among the slowest instead.
    """
    if not state.calibration.linear_invariants:
        return state
    equation = state.equation
    if pattern := state.calibration.pattern:
        from scipy import sparse

        (left, gradients, _), is_full = equation.linear_invariants, 8 * len(pattern.rows) >= equation.dimension**2
        if not is_full:
            left, gradients = sparse.csc_matrix(left), sparse.csc_matrix(gradients)
            local = np.flatnonzero(np.diff(left.indptr) <= _LOCAL)
            left, gradients = left[:, local], gradients[:, local]
        term = sparse.csr_matrix(RATE * left @ gradients.T)
        parts = {each.name: getattr(pattern, each.name) for each in fields(pattern)}
        equation = equation.recalibrated(pattern=_DampedPattern(**parts, term=term))
    return replace(_DampedState(**{each.name: getattr(state, each.name) for each in fields(state)}), equation=equation)


def mean_product(state: State, x: np.ndarray, theta: np.ndarray, team: Team = ALONE) -> sparsity.Product:
    """With the mean over these points of the state's own J, be it damped or not. Collective with a `team`."""
    plain = sparsity.mean_product(state.equation, x, theta, team)
    if not isinstance(state, _DampedState):
        return plain
    left, gradients, _ = state.equation.linear_invariants
    return lambda vectors: plain(vectors) - RATE * (left @ (gradients.T @ vectors))


def completed(
    state: State, transform: Transform, series: np.ndarray, misses: np.ndarray, own: np.ndarray | None = None
) -> np.ndarray:
    """A residual, or a derivative of it, with the term that makes up for the damping.

    `misses` (r,) are those of the invariants' means, or their derivatives. `own` are the scaled coefficients of the
    torus, if this is its residual.
    """
    (left, gradients, _), left_side = state.equation.linear_invariants, state.left_side
    divisors = left_side.symbol(transform, state.shift) - left_side.symbol_at(0.0)
    is_resonant = abs(divisors) < _RESONANT
    amounts = real_times(left.T, series) / np.where(is_resonant, np.inf, divisors)
    if own is not None:
        amounts += real_times(gradients.T, own) * is_resonant
    if state.layout.team.leads:
        amounts[:, 0, 0] = misses
    return series + RATE * real_times(left, amounts)


def anchored(state: State, point: np.ndarray | None = None) -> State:
    """With its linear invariants held at their values at this point (d,), or else at their means. Collective."""
    if not (invariants := state.calibration.linear_invariants):
        return state
    point = state.layout.mean(state.coefficients) if point is None else point
    return replace(state, contents=invariants.contents(point, state.model.keywords))
