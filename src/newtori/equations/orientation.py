"""Tracing a torus in the direction that a problem asks for. Collective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from newtori.arrays import wrap
from newtori.equations.problem import Problem
from newtori.equations.state import State
from newtori.errors import InputError
from newtori.grid.routing import modulated
from newtori.log import log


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
    turned = False
    if state.equation.is_whole:
        signs = np.ones(len(state.shift), int)
        signs[:n] = 1 if problem.shift is None else np.sign(problem.shift * state.shift[:n])
        return state if (signs > 0).all() else mirrored(state, signs)
    if problem.winding is not None and (problem.winding.any() or state.winding[:, :n].any()):
        turned = np.array_equal(problem.winding, -state.winding[:, :n])
        if not turned and not np.array_equal(problem.winding, state.winding[:, :n]):
            raise InputError(f"torus.winding differs from that of the guess, {state.winding[:, :n].tolist()}")
    elif problem.shift is not None and n:
        forward, backward = (abs(wrap(problem.shift - sign * state.shift[:n])).max() for sign in (1, -1))
        turned = backward < (forward / 20 if state.winding.any() else forward)
    if turned and not len(state.equation.forcing):
        log.info("the guess is traced backwards, to match the shift or winding given")
        state = replace(
            state, coefficients=state.coefficients.conj(), winding=-state.winding, shift=-state.shift % (2 * np.pi)
        )
    return state
