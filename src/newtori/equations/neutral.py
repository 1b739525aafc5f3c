"""The directions along a torus that neither grow nor decay, whatever its stability. Collective."""

from dataclasses import replace

import numpy as np

from newtori.equations.linear_invariants import NONE, dense
from newtori.equations.quantities import Constraint, Invariant, KernelCoordinate
from newtori.equations.state import State

MOST = 8  # directions of a continuum that are looked for


def named(state: State) -> dict[Constraint, float]:
    """Its constraints that have a formula."""
    return {each: value for each, value in state.constraints.items() if not isinstance(each, KernelCoordinate)}


def room(state: State) -> int:
    """In how many directions it could have neighbours at the same parameters, beside those that it holds."""
    return min(
        state.model.dimension
        - bool(state.equation.section)
        - state.internal_angles
        - len(state.model.drifts)
        - len(named(state))
        - len(state.calibration.linear_invariants or ()),
        MOST,
    )


def holding(state: State, along: list[np.ndarray]) -> State:
    """The state, held where it is in these scaled directions."""
    state = replace(state, constraints=named(state), neutral=(state.layout, tuple(map(state.scaled, along))))
    coordinates = map(KernelCoordinate, range(len(along)))
    return replace(state, constraints=state.constraints | {each: each.measure(state) for each in coordinates})


def released(state: State) -> State:
    """With its linear invariants no longer held."""
    return replace(state, equation=state.equation.recalibrated(linear_invariants=NONE), contents=None)


def linear_gradients(state: State) -> list[np.ndarray]:
    """The scaled coefficients of the gradients of its linear invariants."""
    if not state.calibration.linear_invariants:
        return []
    layout, columns = state.layout, dense(state.equation.linear_invariants.gradients).T
    return [layout.add_constant(layout.zeros(len(each)), each) for each in columns]


def sliding(state: State) -> list[np.ndarray]:
    """The scaled coefficients of the tangents, and of the directions in which a symmetry moves the torus."""
    slides = [each for each in state.slides() if state.layout.norm(each)]
    return [state.tangent(axis) for axis in range(state.internal_angles)] + slides


def neutral_vectors(state: State) -> list[np.ndarray]:
    """The scaled coefficients of vector fields whose span J keeps: the tangents, the slides, and those along a
    continuum."""
    along = [each for each in state.constraints if isinstance(each, KernelCoordinate)]
    return sliding(state) + [_gradient(state, each) for each in along]


def conserved_gradients(state: State) -> list[np.ndarray]:
    """The same for what J conserves: the actions, any named or linear quantity, and the coordinate of a section."""
    equation = state.equation
    stand_for_actions = any(isinstance(each, KernelCoordinate | Invariant) for each in state.constraints)
    has_actions = is_hamiltonian(state) and not stand_for_actions
    parts = [state.times_omega(state.tangent(axis)) for axis in range(state.internal_angles) if has_actions]
    if not (has_actions and equation.is_whole):  # there the energy is among the actions
        parts += [_gradient(state, each) for each in named(state) if each.unfolds]
    if equation.section:
        normal = np.eye(1, equation.dimension, equation.section.coordinate)[0]
        parts.append(state.layout.add_constant(state.layout.zeros(equation.dimension), normal))
    return parts + linear_gradients(state)


def trivial_series(state: State) -> list[np.ndarray]:
    """Both of those. The normal directions are what is orthogonal to them."""
    return neutral_vectors(state) + conserved_gradients(state)


def is_hamiltonian(state: State) -> bool:
    """Whether its system was found to keep the symplectic form."""
    return bool(state.calibration.symplectic and state.calibration.keeps_form)


def _gradient(state: State, constraint: Constraint) -> np.ndarray:
    transform = state.transform()
    return constraint.gradient(state, state.points(transform), transform)
