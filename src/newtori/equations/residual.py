"""The residual F of the invariance equation on the grid. Everything here is collective."""

import math

import numpy as np

from newtori import arrays
from newtori.equations.state import State
from newtori.grid import Transform, series, share_out


def defect(state: State, transform: Transform, offset: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
    """At this rank's points s + offset: x (d, points), F in the user's units (d, points), and any return times."""
    x = state.points(transform, offset)
    image, times = share_out(state.layout, state.equation.image, x, state.forced_angles(offset))
    return x, state.left_side.defect(state, transform, offset, image), times


def in_scale(state: State, values: np.ndarray) -> np.ndarray:
    """F without units."""
    rate = state.calibration.frequency_scale
    return state.scaled(values if rate == 1 else values / rate)


def units(state: State) -> np.ndarray:
    """The unit (d,) of each row of F."""
    return state.equation.scale * state.calibration.frequency_scale


def violations(state: State, x: np.ndarray) -> np.ndarray:
    """By how much the torus misses each of its constraints, without units; and then its linear invariants."""
    misses = [(each.measure(state, x) - goal) / each.unit(state) for each, goal in state.constraints.items()]
    return np.append(misses, linear_misses(state))


def linear_misses(state: State) -> np.ndarray:
    """By how much the means of its linear invariants miss the values that are held, without units."""
    invariants = state.calibration.linear_invariants
    if not invariants or state.contents is None:
        return np.zeros(len(invariants or ()))
    own = invariants.contents(state.layout.mean(state.coefficients), state.model.keywords)
    return invariants.weights.T @ (own - state.contents) / state.equation.linear_invariants.units


class Residual:
    """F without units: its `coefficients`, and its `largest` modulus (d,) on the grid in each row.

    `norm` is the root mean square of its kept modes, together with the `violations` of the constraints.
    """

    def __init__(self, state: State, transform: Transform) -> None:
        self.state = state
        self.points, values, self.times = defect(state, transform)
        values = in_scale(state, values)
        self.coefficients = transform.to_modes(values)
        self.violations = violations(state, self.points)
        self.largest = state.layout.team.max(arrays.largest(values))
        self.norm = math.hypot(state.layout.norm(self.coefficients), *self.violations)

    def roughness(self) -> float:
        """The root mean square of F and its first derivatives together."""
        layout = self.state.layout
        weights = (1.0 + sum(k**2 for k in layout.wavenumbers)) * layout.weights
        return math.sqrt(layout.team.sum(np.vdot(weights, series.power(self.coefficients))))
