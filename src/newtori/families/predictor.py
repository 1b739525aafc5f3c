"""The next torus of a family, extrapolated from the last few. Everything here is collective."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from newtori.equations import Closure, State
from newtori.equations.quantities import Drift, Quantity
from newtori.grid import Layout, resample


def weights(positions: Sequence[float], goal: float) -> np.ndarray:
    """Those of Lagrange's polynomial through these positions, at `goal`."""
    return np.array(
        [math.prod((goal - b) / (a - b) for j, b in enumerate(positions) if j != i) for i, a in enumerate(positions)]
    )


def extrapolate(
    states: Sequence[State], positions: Sequence[float], goal: float, moving: Sequence[Quantity], layout: Layout
) -> State:
    """The polynomial through the states, at their positions along the family, evaluated at `goal`."""
    result, shares = states[-1], weights(positions, goal)
    coefficients = layout.zeros(result.model.dimension)
    for weight, state in zip(shares, states, strict=True):
        coefficients += weight * resample(state.coefficients, state.layout, layout)
    for quantity in (*moving, *map(Drift, range(len(result.model.drifts)))):
        values = np.array([quantity.value(state) for state in states])
        result = quantity.changed(result, values[-1] + shares @ (values - values[-1]))
    return replace(result, layout=layout, coefficients=coefficients)


def in_phase(guess: State, last: State) -> State:
    """The guess, with the phases of its internal angles moved to those of the last torus.

    A step keeps the phase of its guess, so a drift would be extrapolated until it passed for the family's direction.
    """
    layout, axes = guess.layout, np.flatnonzero(~guess.winding[:, : guess.internal_angles].any(axis=0))
    if not len(axes):  # an angle that winds keeps its mean instead
        return guess
    change = guess.coefficients - resample(last.coefficients, last.layout, layout)
    middle = replace(guess, coefficients=guess.coefficients - change / 2)
    tangents, change = [middle.tangent(axis) for axis in axes], guess.scaled(change)
    products = np.array([[layout.inner(a, b) for b in (*tangents, change)] for a in tangents])
    slide = np.zeros(layout.axes)
    slide[axes] = -np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=None)[0]
    return replace(guess, coefficients=guess.coefficients * layout.phases(slide))


def projected(a: State, b: State) -> State:
    """The torus a on the grid of b, with the part of b − a that is tangent to the tori removed.

    Near a resonance the points crowd together along a torus that itself hardly moves. What is left is its motion.
    """
    a, transform = a.on(b.layout), b.transform()
    middle = replace(b, coefficients=(a.coefficients + b.coefficients) / 2)
    change, tangents = transform.to_points(b.scaled(b.coefficients - a.coefficients)), list[np.ndarray]()
    for axis in range(b.internal_angles):
        tangent = transform.to_points(middle.tangent(axis))
        for earlier in tangents:
            tangent -= earlier * np.einsum("ip,ip->p", earlier, tangent)
        tangents.append(np.divide(tangent, np.linalg.norm(tangent, axis=0) + np.finfo(float).tiny, out=tangent))
        change -= tangent * np.einsum("ip,ip->p", tangent, change)
    return replace(a, coefficients=b.coefficients - b.scaled(transform.to_modes(change), 1))


def coordinates(states: Sequence[State], closure: Closure) -> list[float]:
    """The position of each torus along the closure's chord, from the chord's end."""
    assert closure.chord
    last = closure.chord[1]
    series, changes = closure.along_chord(last)
    return [
        last.layout.inner(series, last.scaled(state.on(last.layout).coefficients - last.coefficients))
        + float(changes @ [quantity.change(last, state) for quantity in closure.free])
        for state in states
    ]


def positions_along(states: Sequence[State], closure: Closure, aligned: Callable[[State, State], State]) -> list[float]:
    """The coordinates of the last states, as far back as the family follows the chord."""
    along = coordinates(states, closure)
    for i in reversed(range(len(states) - 2)):
        if along[i + 1] - along[i] < 0.7 * distance(aligned(states[i], states[i + 1]), states[i + 1], closure.free):
            return along[i + 1 :]
    return along


def distance_up_to_phase(a: State, b: State) -> float:
    """As `distance`, but blind to the phases of their internal angles, and to whole turns."""
    layout, equation = b.layout, b.equation
    is_internal = sum((k != 0 for k in layout.wavenumbers[: b.internal_angles]), np.zeros(layout.spectral_shape, bool))
    ends = resample(a.coefficients, a.layout, layout), b.coefficients
    change = np.where(is_internal, abs(ends[1]) - abs(ends[0]), ends[1] - ends[0])
    mean = layout.mean(change)
    kept = equation.model.difference(mean, 0 * mean) * ~b.winding[:, : b.internal_angles].any(axis=1)
    return layout.norm(b.scaled(layout.add_constant(change, kept - mean)))


def distance(a: State, b: State, quantities: Sequence[Quantity] = ()) -> float:
    """The root mean square between two tori in the scales of the second, together with these quantities in theirs."""
    apart = b.layout.norm(b.scaled(b.coefficients - resample(a.coefficients, a.layout, b.layout)))
    return math.hypot(apart, *(quantity.change(a, b) for quantity in quantities))
