"""The same torus in other angles. Everything here is collective."""

from __future__ import annotations

import numpy as np

from newtori.equations.state import State
from newtori.grid.layout import Layout, ladder
from newtori.grid.routing import modulated
from newtori.systems.base import System
from newtori.systems.iterate import raised


def relaid(state: State, system: System, layout: Layout, matrix: np.ndarray, shift: np.ndarray) -> State:
    """With its old angles as `matrix` times the new."""
    neutral = state.neutral and (
        layout,
        tuple(modulated(x, state.neutral[0], layout, matrix) for x in state.neutral[1]),
    )
    coefficients = modulated(state.coefficients, state.layout, layout, matrix)
    return State(system, layout, coefficients, state.winding @ matrix, shift, state.constraints, neutral)


def covered(state: State, halves: np.ndarray, sign: int = 1, is_least: bool = False) -> tuple[State, np.ndarray]:
    """Traced twice, so that exp(i halves·s/2) is periodic; and the matrix for `relaid`.

    A map's shift is taken so that a step multiplies that wave by `sign` exp(i halves·ω/2). Each odd angle is doubled,
    unless it `is_least`: then one of the torus's own does for all.
    """
    odd, n, system = np.flatnonzero(halves % 2), state.internal_angles, state.system
    matrix, shape = np.diag(1 + halves % 2), np.array(state.layout.shape) * (1 + halves % 2)
    if is_least and odd[0] < n:
        matrix[odd[1:], odd[1:]], matrix[odd[0], odd[1:]] = 1, -1
        shape[odd[1:]] = [ladder(state.layout.shape[axis] + state.layout.shape[odd[0]]) for axis in odd[1:]]
    layout, turns, own = (
        Layout(state.layout.team, shape.tolist()),
        np.diag(matrix)[n:],
        np.linalg.solve(matrix, state.shift)[:n],
    )
    if system.is_whole:
        system = system.covered(system.covering.times(turns)) if len(turns) else system
        return relaid(state, system, layout, matrix, np.append(own, system.forcing)), matrix
    for lap in (0 * (first := np.arange(len(halves)) == odd[0]), 1 * first):
        system = raised(state.system, 1, turns, lap[n:]) if len(turns) else system
        shift = np.append(own + np.pi * lap[:n], system.forcing)
        if sign * np.cos(halves @ (matrix @ shift - state.shift) / 2) > 0:
            break
    return relaid(state, system, layout, matrix, shift), matrix
