"""The coarse level of a large system: its directions, and J projected on them. Everything here is collective."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from newtori.equations import State, sampling
from newtori.grid import Layout, Transform, resample
from newtori.linear.preconditioners import directions
from newtori.linear.resolvent import dual_basis

# At each level of effort:
SPANNING = (16, 24, 36, 48)  # the most directions of the torus itself
SLOWEST = (10, 16, 24, 32)  # directions of the mean of J
COUPLING = (np.inf, np.inf, 0.5, 0.25)  # from which a direction in which J varies is taken; see `_varying`
ACCURACY = (1e-3, 1e-4, 1e-4, 1e-6)  # to which the torus's own directions hold it, and its modes give the projected J
MOST = 192  # directions in all
_SAMPLE = 128  # points of the torus that give its directions
_STALE = 1e-3  # change of J since it was projected, from which that is done again


@dataclass(frozen=True, eq=False)
class Projected:
    """WᵀJU, for the orthonormal `basis` U (d, r) and its `dual` W. It outlives steps and grids while J stays."""

    basis: np.ndarray
    dual: np.ndarray
    coefficients: np.ndarray  # (r, r, rows, columns)
    layout: Layout  # of those
    level: int

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def on(self, layout: Layout) -> np.ndarray:
        """The coefficients on another grid."""
        return np.array([resample(row, self.layout, layout) for row in self.coefficients])

    def serves(self, state: State, level: int) -> bool:
        """Whether it is still right for this torus, by one product at each point of the state's grid."""
        if (level, len(self.basis), self.layout.axes) != (self.level, state.model.dimension, state.layout.axes):
            return False
        mix = np.random.default_rng(0).choice([-1.0, 1.0], (self.basis.shape[1], 1)) / np.sqrt(self.basis.shape[1])
        now = projected_jacobian(state, self.basis @ mix, self.dual)[:, 0]
        before = resample(np.tensordot(mix[:, 0], self.coefficients, (0, 1)), self.layout, state.layout)
        return state.layout.norm(now - before) <= _STALE


def coarse_space(state: State, level: int, mean: Any, most: int = MOST) -> np.ndarray:
    """Up to `most` orthonormal directions (d, r), for the `MeanJacobian` `mean`.

    They hold the torus, the slowest modes of the mean of J, and the directions in which J is far from its mean.
    """
    x, d = sampling.scattered(state, _SAMPLE)[0], state.model.dimension
    has_varying = COUPLING[level] < np.inf and state.layout.axes
    points = sampling.scattered_points(state, min(3 * d, 3 * MOST)) if has_varying else None

    def basis() -> np.ndarray:
        found = directions.joined(
            directions.spanning(state, x, ACCURACY[level], min(SPANNING[level], most // 2)),
            mean.slowest(min(SLOWEST[level], most // 2 - 1)),
        )
        if points:  # a part of them is of no use, as the rest is still coupled to it
            both = np.hstack([found, _varying(state, *points, mean, found, COUPLING[level])])
            found = both if both.shape[1] <= most else found
        return np.eye(d) if 0.8 * d < found.shape[1] and d <= most else found

    return state.layout.team.lead(basis)


def varies_widely(state: State, mean: Any) -> bool:
    """Whether J is far from its mean in more directions than a coarse level could hold beside its others."""
    if (d := state.model.dimension) <= MOST or not state.layout.axes:
        return False
    x, theta = sampling.scattered_points(state, 3 * MOST)
    count = state.layout.team.lead(lambda: _varying(state, x, theta, mean, np.empty((d, 0)), COUPLING[-1]).shape[1])
    return count > MOST - SPANNING[-1]


def _varying(
    state: State, x: np.ndarray, theta: np.ndarray, mean: Any, basis: np.ndarray, coupling: float
) -> np.ndarray:
    """The directions outside the basis in which (zM − mean J)⁻¹ (J − mean J) has a range above `coupling`. Local.

    That is the error of the fine level. Each of the points x takes one random vector, and so does its neighbour.
    """
    vectors = np.random.default_rng(0).choice([-1.0, 1.0], x.shape)
    here, there = (state.equation.linearize(np.roll(x, lag, 1), np.roll(theta, lag, 1)) for lag in (0, 1))
    changes = (here.times(vectors) - there.times(vectors)) / np.sqrt(2 * x.shape[1])
    if not np.isfinite(changes).all():
        return basis[:, :0]
    errors = mean.solve(state.left_side.beside_neutral, changes)
    for _ in range(2):
        errors -= basis @ (basis.T @ errors)
    squares, mixes = np.linalg.eigh(errors.T @ errors)
    kept = np.flatnonzero(squares > max(coupling**2, 1e-10 * squares[-1]))[::-1]
    return errors @ (mixes[:, kept] / np.sqrt(squares[kept]))


def projected(state: State, basis: np.ndarray, mean: Any, level: int) -> Projected:
    dual = dual_basis(basis, state.left_side.mass, mean.times)
    return Projected(basis, dual, projected_jacobian(state, basis, dual), state.layout, level)


def projected_jacobian(state: State, basis: np.ndarray, dual: np.ndarray | None = None) -> np.ndarray:
    """The coefficients of WᵀJU, where the `dual` W is by default the `basis` U. Each column takes one application."""
    layout, rows = state.layout, (basis if dual is None else dual).T
    jacobian, transform = state.linearize(state.points(state.transform())), Transform(layout, len(rows))
    coefficients = layout.zeros(len(rows), basis.shape[1])
    for index, vector in enumerate(basis.T):
        images = jacobian.times(np.broadcast_to(vector[:, None], (len(vector), layout.points)))
        coefficients[:, index] = transform.to_modes(rows @ images)
    with layout.team.agreement():
        jacobian.raise_failure()
    return coefficients
