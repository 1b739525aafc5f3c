"""The same torus in other angles. Everything here is collective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from newtori.equations.equation import Equation
from newtori.equations.forms import as_map
from newtori.equations.state import State
from newtori.grid.layout import Layout, ladder
from newtori.grid.routing import modulated


def relaid(state: State, equation: Equation, layout: Layout, matrix: np.ndarray, shift: np.ndarray) -> State:
    """With its old angles as `matrix` times the new."""
    neutral = state.neutral and (
        layout,
        tuple(modulated(x, state.neutral[0], layout, matrix) for x in state.neutral[1]),
    )
    coefficients = modulated(state.coefficients, state.layout, layout, matrix)
    return State(equation, layout, coefficients, state.winding @ matrix, shift, state.constraints, neutral)


def covered(state: State, halves: np.ndarray, sign: int = 1, is_least: bool = False) -> tuple[State, np.ndarray]:
    """Traced twice, so that exp(i halves·s/2) is periodic; and the matrix for `relaid`.

    A map's shift is taken so that a step multiplies that wave by `sign` exp(i halves·ω/2). Each odd angle is doubled,
    unless it `is_least`: then one of the torus's own does for all.
    """
    odd, n, equation = np.flatnonzero(halves % 2), state.internal_angles, state.equation
    matrix, shape = np.diag(1 + halves % 2), np.array(state.layout.shape) * (1 + halves % 2)
    if is_least and odd[0] < n:
        matrix[odd[1:], odd[1:]], matrix[odd[0], odd[1:]] = 1, -1
        shape[odd[1:]] = [ladder(state.layout.shape[axis] + state.layout.shape[odd[0]]) for axis in odd[1:]]
    layout, turns, own = (
        Layout(state.layout.team, shape.tolist()),
        np.diag(matrix)[n:],
        np.linalg.solve(matrix, state.shift)[:n],
    )
    if equation.is_whole:
        equation = replace(equation, covering=equation.covering.times(turns)) if len(turns) else equation
        return relaid(state, equation, layout, matrix, np.append(own, equation.forcing)), matrix
    for lap in (0 * (first := np.arange(len(halves)) == odd[0]), 1 * first):
        equation = as_map(state.equation).raised(1, turns, lap[n:]) if len(turns) else equation
        shift = np.append(own + np.pi * lap[:n], equation.forcing)
        if sign * np.cos(halves @ (matrix @ shift - state.shift) / 2) > 0:
            break
    return relaid(state, equation, layout, matrix, shift), matrix
