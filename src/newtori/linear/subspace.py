"""The few directions in which a compact J has its range, by Arnoldi's method. Everything here is collective.

J varies along the torus, and one constant basis serves all points. So a basis vector has an image at each point, and
the next vector is the direction that stands out most in all that the basis lacks so far. At a fixed point that is
the block method itself.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from newtori import interruption
from newtori.equations import Linearization, State
from newtori.equations.stepped import product_error
from newtori.errors import Undefined
from newtori.grid import Layout, Transform, gather, resample

_PROBES = 3  # random vectors at least, so that a multiple eigenvalue shows


class Projection(NamedTuple):
    """Uᵀ J U on a grid. It is the same on every rank, and holds only arrays."""

    basis: np.ndarray  # U (d, r): orthonormal, in the scales
    shape: tuple[int, ...]
    matrices: np.ndarray  # (r, r, *shape)
    rest: float  # about the Frobenius norm of what J has outside the basis

    def coefficients(self, layout: Layout) -> np.ndarray:
        """Of the matrices, on any grid: (r, r, rows, columns)."""
        own = Layout(layout.team, self.shape)
        transform = Transform(own, len(self.matrices))
        return np.array([resample(transform.to_modes(own.mine(row)), own, layout) for row in self.matrices])

    def at_points(self, layout: Layout) -> np.ndarray:
        """The matrices (r, r, points) at this rank's points of any grid."""
        transform = Transform(layout, len(self.matrices))
        return np.array([transform.to_points(row) for row in self.coefficients(layout)])

    def miss(self, state: State) -> float:
        """About the Frobenius norm of its error for another torus, from one product at each of its points."""
        state = state.on(layout := Layout(state.layout.team, self.shape))
        mix = np.random.default_rng(0).choice([-1.0, 1.0], len(self.matrices))
        images = _times(state, state.linearize(state.points(state.transform())), (self.basis @ mix)[:, None])
        misses = self.basis.T @ images - np.einsum("ijn,j->in", layout.mine(self.matrices), mix)
        return math.sqrt(layout.average((misses**2).sum(axis=0)))


def noise(state: State) -> float:
    """The size below which what a basis lacks may be the error of the differences that give J."""
    return 3 * product_error(state.equation)


def dominant(state: State, accuracy: float, most: int, least: int = 1, seed: int = 0) -> Projection:
    """J on the state's grid, in `least` to `most` directions that hold its range to the `accuracy`.

    Each direction takes one product at each point. A random vector with entries of size 1 has about that much of every
    direction, so its image starts the method, and shows whatever is missing.
    """
    layout, team, d = state.layout, state.layout.team, state.model.dimension
    jacobian, random = state.linearize(state.points(state.transform())), np.random.default_rng(seed)
    probes = [
        _times(state, jacobian, layout.mine(random.choice([-1.0, 1.0], (d, *layout.shape))))
        for _ in range(-(-_PROBES // layout.size))
    ]
    search = _Search(d, 2 * most, seed)
    images, new, weight = list[np.ndarray](), np.hstack(probes) / math.sqrt(len(probes)), 1 / math.sqrt(layout.size)
    while True:
        interruption.check_together(team)
        columns = weight * gather(team, new)
        vector, size, rest = team.lead(lambda columns=columns: search.extended(columns))  # type: ignore[misc]
        if len(images) >= min(most, d) or (size <= accuracy and len(images) >= least):
            break
        search.accept(vector)
        images.append(new := _times(state, jacobian, vector[:, None]))
    matrices = gather(team, np.stack([search.basis.T @ image for image in images], axis=1))
    return Projection(search.basis, layout.shape, matrices.reshape(*matrices.shape[:2], *layout.shape), rest)


class _Search:
    """The `basis` so far, and on the leader what it lacks of all images, in at most `width` columns."""

    def __init__(self, dimension: int, width: int, seed: int) -> None:
        self.basis, self._lacking = np.empty((dimension, 0)), np.empty((dimension, 0))
        self._width, self._random = width, np.random.default_rng([seed, 1])

    def extended(self, columns: np.ndarray) -> tuple[np.ndarray, float, float]:
        """With these images too: the leading direction that is lacking, its size, and the size of all."""
        lacking = self._outside(np.hstack([self._lacking, columns]))
        squares, mixes = np.linalg.eigh(lacking.T @ lacking)
        self._lacking = lacking @ mixes[:, : -self._width - 1 : -1]
        vector = self._lacking[:, 0] if squares[-1] > 1e-28 else self._random.standard_normal(len(lacking))
        vector = self._outside(self._outside(vector))
        sizes = math.sqrt(max(squares[-1], 0.0)), float(np.linalg.norm(lacking))
        return vector / (np.linalg.norm(vector) or 1.0), *sizes

    def accept(self, vector: np.ndarray) -> None:
        self.basis = np.column_stack([self.basis, vector])

    def _outside(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self.basis @ (self.basis.T @ vectors)


def _times(state: State, jacobian: Linearization, vectors: np.ndarray) -> np.ndarray:
    """J at this rank's points times one vector (d, 1), or one for each."""
    with state.layout.team.agreement():
        images = jacobian.times(np.broadcast_to(vectors, (jacobian.dimension, jacobian.count)))
        jacobian.raise_failure()
        if not np.isfinite(images).all():
            raise Undefined(f"{state.model.label} returns NaN or infinity beside the torus")
    return images
