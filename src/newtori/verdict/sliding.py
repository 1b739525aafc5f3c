"""Whether the torus of an unforced stepper stands for one of the flow with an angle more. Collective.

An equilibrium is a fixed point of the time-T map for any T, and a periodic orbit is an invariant circle of it. So is
anything at all as T falls to zero. In each case the flow does not lead off the map's torus.
"""

import numpy as np

from newtori.equations import Closure, Residual, State
from newtori.equations.quantities import Shift
from newtori.equations.stepped import product_error
from newtori.grid import Transform
from newtori.linear.factory import Solvers
from newtori.verdict.doubt import Doubt

ABOVE_ERROR = 30.0  # times the error of a difference in T, from which a speed is believed
LEAST_SPEED = 1e-5  # in the scales, for each period
NEUTRAL = 0.1  # times the share of the flow that leads off the torus, up to which a rate is the stepper's own error


def flaw(state: State, transform: Transform, solvers: Solvers) -> Doubt | None:
    if not state.model.has_free_period:
        return None
    layout, n = state.layout, state.internal_angles
    (slide,) = state.slides(transform)
    normal = _normal_part(state, slide, transform)
    least = max(LEAST_SPEED, ABOVE_ERROR * max(product_error(state.equation), state.equation.noise))
    if layout.norm(slide) <= least:
        return _degenerate("the state does not move: it is an equilibrium, or T has fallen to zero")
    if normal <= least or (n and _rate(state, transform, solvers) > NEUTRAL * normal / layout.norm(slide)):
        return _degenerate(f"the flow runs along this torus, so the flow's own has only {n} angle(s), and not {n + 1}")
    return None


def _rate(state: State, transform: Transform, solvers: Solvers) -> float:
    """How fast the map damps a displacement of the torus along the flow, which on a true torus is not at all.

    A stepper's error depends on T, and so makes even a periodic orbit move with T. But that motion is damped.
    """
    n, layout = state.internal_angles, state.layout
    operator = Closure(tuple(map(Shift, range(n)))).linearize(Residual(state, transform), transform)[0]
    last = np.eye(operator.border.count)[-1]
    with solvers.for_analysis() as linear:
        solution = linear.solve(operator, operator.join(layout.zeros(operator.dimension), last), 1e-4)[0]
    series, extras = operator.split(solution)
    forcing = abs(layout.team.broadcast(extras)[-1]) * _normal_part(state, state.slides(transform)[0], transform)
    return float(forcing / max(_normal_part(state, series, transform), 1e-300))


def _normal_part(state: State, series: np.ndarray, transform: Transform) -> float:
    """The root mean square of a scaled vector field, less its part along the torus at each point."""
    vectors = transform.to_points(series).T[..., None]
    if n := state.internal_angles:
        frame = np.linalg.qr(np.stack([transform.to_points(state.tangent(axis)).T for axis in range(n)], axis=-1))[0]
        vectors = vectors - frame @ (frame.swapaxes(1, 2) @ vectors)
    return float(np.sqrt(state.layout.average((vectors**2).sum(axis=(1, 2)))))


def _degenerate(detail: str) -> Doubt:
    return Doubt("degenerate", detail, is_final=True)
