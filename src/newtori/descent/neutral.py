"""Directions in which a torus has neighbours at the same parameters, as in a conservative system. Collective.

Each makes the operator singular once more than the phases do, in whatever coordinates. A few extra borders restore
its rank, and the amounts of them that a solution needs tell how many such directions there are. See Govaerts,
"Numerical methods for bifurcations of dynamical equilibria" (2000), chapter 3.
"""

from typing import NamedTuple

import numpy as np

from newtori.equations import Closure, Residual, State, lattice
from newtori.equations.neutral import holding, named, released, room
from newtori.equations.quantities import Shift
from newtori.grid import series
from newtori.linear.factory import Solvers

STILL_NEUTRAL = 1e-4  # rate up to which a direction of a stored torus is neutral


class Directions(NamedTuple):
    """Directions of the kernel, or nearly so, the most neutral first."""

    series: list[np.ndarray]  # scaled, and orthonormal
    rates: np.ndarray  # what the operator leaves of each: about the damping along it, or the error of the torus
    twist: np.ndarray  # the change of the shifts along each: (internal angles, count)


def directions(state: State, count: int, accuracy: float, solvers: Solvers) -> Directions:
    """The `count` directions in which the operator is nearest to singular, if its kernel is no larger than that."""
    n, layout = state.internal_angles, state.layout
    trial = holding(state, _generic(state, count))
    transform = trial.transform()
    operator = Closure(tuple(Shift(axis) for axis in range(n))).linearize(Residual(trial, transform), transform)[0]
    first, found, extras = len(named(state)), [], []
    with solvers.for_analysis(None if n or state.model.drifts else "mean") as linear:
        for condition in np.eye(operator.border.count)[n + first : n + first + count]:
            solution, relative_residual = linear.solve(
                operator, operator.join(layout.zeros(operator.dimension), condition), accuracy
            )
            found.append(operator.split(solution)[0])
            extras.append(
                np.append(
                    layout.team.broadcast(operator.split(solution)[1]),
                    relative_residual if relative_residual > 10 * accuracy else 0.0,
                )
            )
    amounts = np.array(extras).T
    misses = np.vstack([amounts[first : first + count], np.diag(amounts[-1])])
    values, vectors = np.linalg.eigh(np.array([[layout.inner(a, b) for a in found] for b in found]))
    orthonormal = vectors / np.sqrt(np.maximum(values, 1e-14 * values.max() + 1e-300))
    _, rates, turn = np.linalg.svd(misses @ orthonormal)
    mixes = layout.team.broadcast(orthonormal @ turn[::-1].T)
    twist = amounts[first + count : first + count + n] @ mixes / state.calibration.frequency_scale
    return Directions([np.tensordot(mix, found, 1) for mix in mixes.T], layout.team.broadcast(rates[::-1]), twist)


def restored(state: State, solvers: Solvers) -> State:
    """With its directions found afresh, and accurately. A result holds only how many there are.

    If too few are left once the linear invariants are held, then they stood for those.
    """
    if not (count := len(state.constraints) - len(named(state))):
        return state
    if state.calibration.linear_invariants and room(state) < count:
        state = released(state)
    found = directions(state, count, 1e-10, solvers)
    if state.calibration.linear_invariants and found.rates.max() > STILL_NEUTRAL:
        return restored(released(state), solvers)
    return holding(state, found.series)


def _generic(state: State, count: int) -> list[np.ndarray]:
    """Smooth series that are unlikely to be orthogonal to anything that matters."""
    layout, d, random = state.layout, state.model.dimension, np.random.default_rng(0)
    k = np.vstack([np.zeros((1, layout.axes), int), lattice(layout.axes, 1)[: layout.axes]])
    shape = state.scaled(state.oscillation())
    shape = shape / max(layout.norm(shape), 1e-300)
    result = []
    for _ in range(count):
        terms = random.standard_normal((d, len(k), 2)) @ [1, 1j] / np.sqrt(2 * d * len(k))
        mixed = series.from_terms(layout, k, terms) + random.uniform(0, 2, (d, 1, 1)) * shape
        if state.equation.section:
            mixed[state.equation.section.coordinate] = 0
        result.append(mixed / layout.norm(mixed))
    return result
