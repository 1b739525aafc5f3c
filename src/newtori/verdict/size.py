"""Whether the size of a very thin torus means anything. Everything here is collective.

Thin enough, any focus passes for a centre: a spiral that closes in as the cube of its radius soon does so by less than
the rounding errors. So the torus is resized, and held there by an unfolding term, which measures the drift in size.
A true torus that is isolated drifts visibly at half its size, and more than at its own. One of a continuum does
not drift even when it is large enough to feel the nonlinear terms.
"""

from dataclasses import replace

import numpy as np

from newtori.equations import Closure, Decay, Residual, State, k_dot, neutral, sampling
from newtori.equations.quantities import KernelCoordinate, Shift
from newtori.errors import InputError, Undefined
from newtori.linear.factory import Solvers
from newtori.verdict import shape
from newtori.verdict.correction import UNSOLVED
from newtori.verdict.doubt import Doubt

HARMONICS = 3e-3  # share of a torus's thickness in its higher harmonics, from which it is not thin
NONLINEAR = 1e-2  # residual of an enlarged torus over its thickness, at which it is large enough
FACTORS = 4.0 ** np.arange(2, 14)  # of enlargement. A torus that is large enough at the first is not thin
STEPS = 6  # of Newton's method on a resized torus
STEADY = 0.2  # relative change of the drift in a step, within which it has been measured


def undecided(state: State, closure: Closure, noise: float, solvers: Solvers) -> Doubt | None:
    """A doubt if it may be a slow spiral. `noise` is the rounding error of the residual."""
    width, direction = shape.thinnest(state)
    if width == np.inf or (state.model.symplectic and neutral.is_hamiltonian(state)):
        return None
    order = abs(k_dot(state.layout, direction)) / abs(direction).max()
    swing = state.coefficients * (order > 0.1)
    if state.layout.norm(state.scaled(swing * (order > 1.5))) > HARMONICS * width:
        return None
    state = replace(state, equation=state.equation.tightened())
    if (factor := _enlargement(state, swing, width)) <= FACTORS[0]:
        return None
    if closure.symplectic:
        is_decided = _stays_symplectic(state, swing * (factor - 1))
    else:
        is_decided = _is_decided(state, swing, factor, noise, solvers)
    if is_decided:
        return None
    detail = f"it is so thin, {width:.1e}, that it cannot be told from an orbit that spirals slowly into a point"
    return Doubt("unverified", detail, is_final=True)


def _stays_symplectic(state: State, change: np.ndarray) -> bool:
    """Near enough to a focus, any map seems so."""
    try:
        return sampling.checked(replace(state, coefficients=state.coefficients + change)).calibration.keeps_form
    except (InputError, Undefined):  # the enlarged torus has left the model's domain, and tells nothing
        return True


def _is_decided(state: State, swing: np.ndarray, factor: float, noise: float, solvers: Solvers) -> bool:
    """Whether it is isolated, or one of a continuum that reaches to this `factor` on its `swing`."""
    size = state.layout.norm(state.scaled(swing))
    if KernelCoordinate(0) not in state.constraints:
        if neutral.room(state) <= 0:  # a conserved energy holds it
            return True
        state = neutral.holding(state, [state.scaled(swing) / size])
    if (half := _drift(state, -swing / 2, solvers)) > 3 * noise and half > 3 * _drift(state, 0 * swing, solvers):
        return True
    integration = 10 * state.calibration.steps.accuracy if state.equation.is_expensive else 0.0
    return _drift(state, swing * (factor - 1), solvers) <= max(3 * noise, UNSOLVED, integration) * max(factor * size, 1)


def _enlargement(state: State, swing: np.ndarray, width: float) -> float:
    """The factor on the `swing` at which the equation is first clearly nonlinear across the torus.

    It is 1 if that never happens: a nearly linear equation looks the same at every size, so no torus of it is thin.
    """
    transform = state.transform()
    for factor in FACTORS:
        try:
            residual = Residual(
                replace(state, coefficients=state.coefficients + (factor - 1) * swing, constraints={}), transform
            )
        except Undefined:
            return factor / 4
        if not residual.norm < NONLINEAR * factor * width:
            return factor
    return 1.0


def _drift(state: State, change: np.ndarray, solvers: Solvers) -> float:
    """The unfolding term that holds the torus after this change of its coefficients; 0 if none can be measured."""
    transform, closure = state.transform(), Closure(tuple(map(Shift, range(state.internal_angles))))
    state, before = replace(state, coefficients=state.coefficients + change), 0.0
    try:
        x = state.points(transform)
        state = replace(state, constraints={each: each.measure(state, x) for each in state.constraints if each.unfolds})
        with solvers.for_analysis() as linear:
            for _ in range(STEPS):
                residual = Residual(state, transform)
                operator, right = closure.linearize(residual, transform)
                if not residual.norm:
                    break
                series, extras = operator.split(linear.solve(operator, right, 1e-4 * residual.norm)[0])
                extras = state.layout.team.broadcast(extras)
                drift = abs(extras * operator.border.sizes())[: closure.unfoldings(state)].max()
                if abs(drift - before) < STEADY * drift and drift > max(residual.norm / 10, 30 * Decay(state).tail):
                    return float(drift)
                state, before = closure.moved(state, series, extras, 1.0), drift
    except Undefined:
        pass
    return 0.0
