"""The same torus in other angles. Everything here is collective."""

from dataclasses import replace

import numpy as np

from newtori.arrays import wrap
from newtori.equations.equation import Equation
from newtori.equations.forms import as_map
from newtori.equations.problem import Problem
from newtori.equations.state import State
from newtori.errors import InputError
from newtori.grid import modulated
from newtori.grid.layout import Layout, ladder
from newtori.log import log


def in_new_angles(state: State, equation: Equation, layout: Layout, matrix: np.ndarray, shift: np.ndarray) -> State:
    """The same torus on a new grid, in angles s' with s = matrix · s', and with this shift and equation."""
    neutral = state.neutral and (
        layout,
        tuple(modulated(x, state.neutral[0], layout, matrix) for x in state.neutral[1]),
    )
    coefficients = modulated(state.coefficients, state.layout, layout, matrix)
    return State(equation, layout, coefficients, state.winding @ matrix, shift, state.constraints, neutral)


def covered(state: State, halves: np.ndarray, sign: int = 1, is_least: bool = False) -> tuple[State, np.ndarray]:
    """The torus on a double cover on which exp(i halves·s/2) is periodic; and the matrix for `in_new_angles`.

    A map's shift is taken so that a step multiplies that wave by `sign` exp(i halves·ω/2). Each angle with an odd entry
    in `halves` is doubled. If `is_least`, only one internal angle is, and the others are sheared along it.
    """
    odd, n, equation = np.flatnonzero(halves % 2), state.internal_angles, state.equation
    matrix, shape = np.diag(1 + halves % 2), np.array(state.layout.shape) * (1 + halves % 2)
    if is_least and odd[0] < n:
        matrix[odd[1:], odd[1:]], matrix[odd[0], odd[1:]] = 1, -1
        shape[odd[1:]] = [ladder(state.layout.shape[axis] + state.layout.shape[odd[0]]) for axis in odd[1:]]
    layout, turns, internal = (
        Layout(state.layout.team, shape.tolist()),
        np.diag(matrix)[n:],
        np.linalg.solve(matrix, state.shift)[:n],
    )
    if equation.is_whole:
        equation = replace(equation, covering=equation.covering.times(turns)) if len(turns) else equation
        return in_new_angles(state, equation, layout, matrix, np.append(internal, equation.forcing)), matrix
    for lap in (0 * (first := np.arange(len(halves)) == odd[0]), 1 * first):
        equation = as_map(state.equation).raised(1, turns, lap[n:]) if len(turns) else equation
        shift = np.append(internal + np.pi * lap[:n], equation.forcing)
        if sign * np.cos(halves @ (matrix @ shift - state.shift) / 2) > 0:
            break
    return in_new_angles(state, equation, layout, matrix, shift), matrix


def mirrored(state: State, signs: np.ndarray) -> State:
    """With the angles reversed whose sign is negative."""
    coefficients = modulated(state.coefficients, state.layout, state.layout, np.diag(signs))
    return replace(state, coefficients=coefficients, winding=state.winding * signs, shift=state.shift * signs)


def oriented(state: State, problem: Problem) -> State:
    """The guess traced in the direction that the problem's winding or shift implies."""
    n = state.internal_angles
    given = problem.shift if problem.winding is None else problem.winding.T
    if given is not None and len(given) != n:
        raise InputError(f"the guess has {n} angle(s), but torus.rotation or torus.winding is for {len(given)}")
    is_reversed = False
    if state.equation.is_whole:
        signs = np.ones(len(state.shift), int)
        signs[:n] = 1 if problem.shift is None else np.sign(problem.shift * state.shift[:n])
        return state if (signs > 0).all() else mirrored(state, signs)
    if problem.winding is not None and (problem.winding.any() or state.winding[:, :n].any()):
        is_reversed = np.array_equal(problem.winding, -state.winding[:, :n])
        if not is_reversed and not np.array_equal(problem.winding, state.winding[:, :n]):
            raise InputError(f"torus.winding differs from that of the guess, {state.winding[:, :n].tolist()}")
    elif problem.shift is not None and n:
        forward, backward = (abs(wrap(problem.shift - sign * state.shift[:n])).max() for sign in (1, -1))
        is_reversed = backward < (forward / 20 if state.winding.any() else forward)
    if is_reversed and not len(state.equation.forcing):
        log.info("the guess is traced backwards, to match the shift or winding given")
        state = replace(
            state, coefficients=state.coefficients.conj(), winding=-state.winding, shift=-state.shift % (2 * np.pi)
        )
    return state
