"""The mean of a large system's Jacobian, as something to apply and to solve with. With a mass it is never formed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from newtori.equations import State
from newtori.equations.left_side import LeftSide
from newtori.equations.sampling import coarsened
from newtori.equations.underlying import reduction_of
from newtori.linear.preconditioners import directions
from newtori.linear.preconditioners.means import mean_jacobian
from newtori.linear.resolvent import Resolvent
from newtori.models.descriptor import Descriptor
from newtori.spectrum.grading import Grading

Solve = Callable[[np.ndarray], np.ndarray]
_PROBES = 16  # random vectors, for a trace


class Mean:
    """Of the sparse `matrix`, without units. Only `of` is collective."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.dimension = matrix, matrix.shape[0]

    @staticmethod
    def of(state: State) -> Mean:
        if reduction := reduction_of(state):
            return PencilMean(reduction.mean, reduction.descriptor, reduction.decay)
        return Mean(mean_jacobian(coarsened(state, 1e-4), is_brief=state.equation.has_full_mean))

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        return self.matrix @ columns

    def graded(self, grading: Grading) -> Mean:
        return Mean(grading.matrix(self.matrix))

    def resolvent(self, z: complex) -> Solve:
        """(z − mean)⁻¹ for columns (d, k), which must be complex if z is. Raises Unsuitable if that is singular."""
        return Resolvent(self.matrix).at(z).solve

    def slowest(self, left_side: LeftSide, count: int) -> np.ndarray:
        """The complex eigenvectors (d, count) that decay least."""
        return directions.eigenpairs(self.matrix, left_side, count)[1]

    @cached_property
    def radius(self) -> float:
        """A bound on the eigenvalues, from the norm of the square, which is sharp for waves too."""
        return math.sqrt((abs(self.matrix) @ (abs(self.matrix) @ np.ones(self.dimension))).max())

    def trace(self) -> tuple[float, float]:
        """With a generous error, since the mean is from a few points."""
        diagonal = self.matrix.diagonal()
        return float(diagonal.sum()), 0.1 * float(abs(diagonal).sum()) + 1


class PencilMean(Mean):
    """The A of `equations.underlying` for the mean of J, which is the `matrix`. All its solves are sparse."""

    def __init__(self, matrix: Any, descriptor: Descriptor, decay: float) -> None:
        super().__init__(matrix)
        self._descriptor, self._decay = descriptor, decay
        self._constraints = descriptor.constraints @ matrix

    @cached_property
    def _solve(self) -> Solve:
        return Resolvent(-self._descriptor.leading(self.matrix), 0 * self._descriptor.mass).at(0.0).solve

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        return self._times(columns, self._decay)

    def _times(self, columns: np.ndarray, decay: float) -> np.ndarray:
        own = self._descriptor.differential(columns)
        rates = self._solve(self.matrix @ own - (1 + decay) * (self._constraints @ own))
        return self._descriptor.differential(rates) - decay * (columns - own)

    def graded(self, grading: Grading) -> Mean:
        old = self._descriptor
        mass, algebraic, constraints = map(grading.matrix, (old.mass, old.algebraic, old.constraints))
        new = replace(old, mass=mass, algebraic=algebraic, constraints=constraints)
        return PencilMean(grading.matrix(self.matrix), new, self._decay)

    def resolvent(self, z: complex) -> Solve:
        descriptor, solve = self._descriptor, Resolvent(self.matrix, self._descriptor.mass).at(z).solve
        weights, algebraic = descriptor.mass - self._constraints / (z + self._decay), descriptor.algebraic
        if not descriptor.infinite:
            return lambda columns: solve(descriptor.mass @ columns)
        return lambda columns: (
            descriptor.differential(solve(weights @ columns)) + algebraic @ columns / (z + self._decay)
        )

    def slowest(self, left_side: LeftSide, count: int) -> np.ndarray:
        from scipy import linalg
        from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

        d, shift = self.dimension, 1e-12 * abs(self.matrix).max()
        if d <= 4 * count + 200:
            values, vectors = linalg.eig(self @ np.eye(d))
        else:  # those nearest 0
            inverse, start = (
                LinearOperator((d, d), self.resolvent(shift), dtype=float),
                np.random.default_rng(0).random(d),
            )
            try:
                values, vectors = eigs(inverse, count + 8, v0=start, tol=1e-10, maxiter=300)
            except ArpackNoConvergence as partly:
                values, vectors = partly.eigenvalues, partly.eigenvectors
            values = shift - 1 / values
        return vectors[:, np.argsort(-values.real, kind="stable")[:count]]

    @cached_property
    def radius(self) -> float:
        """Twice what the power iteration gives."""
        vector, logs = np.random.default_rng(0).standard_normal((self.dimension, 1)), []
        for _ in range(24):
            vector = self @ (vector / (np.linalg.norm(vector) + 1e-300))
            logs.append(math.log(np.linalg.norm(vector) + 1e-300))
        return 2 * math.exp(np.mean(logs[-8:]))

    def trace(self) -> tuple[float, float]:
        """That of the finite eigenvalues, by Hutchinson's estimate."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.dimension, _PROBES))
        terms = signs * self._times(signs, 0.0)
        sums = terms.sum(axis=0)
        return float(sums.mean()), float(0.1 * abs(terms.mean(axis=1)).sum() + 2 * sums.std()) + 1
