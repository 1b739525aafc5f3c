"""The directions along a torus that neither grow nor decay, whatever its stability. Collective."""

from dataclasses import replace

import numpy as np

from newtori.equations.quantities import Constraint, KernelCoordinate
from newtori.equations.state import State

MOST = 8  # directions of a continuum that are looked for


def named(state: State) -> dict[Constraint, float]:
    """Its constraints that have a formula."""
    return {each: value for each, value in state.constraints.items() if not isinstance(each, KernelCoordinate)}


def room(state: State) -> int:
    """In how many directions it could have neighbours at the same parameters, beside those that it names."""
    return min(state.model.dimension - bool(state.equation.section) - state.internal_angles - len(named(state)), MOST)


def holding(state: State, along: list[np.ndarray]) -> State:
    """The state, held where it is in these scaled directions."""
    state = replace(state, constraints=named(state), neutral=(state.layout, tuple(map(state.scaled, along))))
    coordinates = map(KernelCoordinate, range(len(along)))
    return replace(state, constraints=state.constraints | {each: each.measure(state) for each in coordinates})


def trivial_series(state: State) -> list[np.ndarray]:
    """The scaled coefficients of the tangents, of their conjugate actions, of the gradients of conserved quantities,
    and of the normal to a section."""
    equation, calibration, transform = state.equation, state.calibration, state.transform()
    parts = [state.tangent(axis) for axis in range(state.internal_angles)]
    is_symplectic = calibration.symplectic and calibration.keeps_form and KernelCoordinate(0) not in state.constraints
    parts += [state.times_omega(tangent) for tangent in parts if is_symplectic]
    for constraint in state.constraints:
        if constraint.unfolds and not (is_symplectic and equation.is_whole):  # there the energy is among the actions
            parts.append(constraint.gradient(state, state.points(transform), transform))
    if equation.section:
        normal = np.eye(1, equation.dimension, equation.section.coordinate)[0]
        parts.append(state.layout.add_constant(state.layout.zeros(equation.dimension), normal))
    return parts
