"""Moving a torus along its continuum until it passes through the start of the orbit. Everything here is collective.

The orbit's fit only says roughly which torus that is. The torus itself shows how far the start lies from it, and one
linear solve for each quantity that is held shows how to get there.
"""

from functools import partial

import numpy as np

from newtori.descent import Attempt, Solution
from newtori.equations import Closure, Residual, State
from newtori.equations.forms import as_map
from newtori.equations.neutral import MOST
from newtori.equations.quantities import FREQUENCY_SCALE, Quantity, Shift
from newtori.errors import NoTorus, Undefined
from newtori.grid import Layout, series
from newtori.log import log

ON_TORUS = 5.0  # times the tolerance, within which the start lies on the torus
FARTHEST = 3e-2  # distance, in the scales, beyond which the start is on a transient
REACHED = 0.05  # share of its distance that may remain on the best torus of the continuum, if the start is on one
_NUDGE = 1e-7  # of each quantity, in its unit
_ACCURACY = 1e-4  # of the linear solves
_ROUNDS = 3
_SEEDS = 6  # places from which the nearest point of the torus is sought


def through(attempt: Attempt, solution: Solution, start: np.ndarray) -> tuple[Solution, bool]:
    """The torus of the same continuum through `start` (d,), or else the solution itself; and whether it misses that."""
    state = solution.state
    if not (held := _held(state, attempt.closure)) or len(held) > MOST:
        return solution, False
    near, distance = ON_TORUS * attempt.tolerance.strictest(state), np.inf
    try:
        if state.equation.section:
            start = state.layout.team.lead(partial(as_map(state.equation).arrival, start))
        for _ in range(_ROUNDS):
            s, miss = _nearest(solution.state, start)
            if not near < (distance := float(np.linalg.norm(miss))) < FARTHEST:
                break
            if (moved := _moved(attempt, solution.state, held, s, miss, near)) is None:
                break
            solution = attempt.solve(moved)
    except (NoTorus, Undefined) as failure:
        log.warning("this torus passes near guess.start, but none was found through it (%s)", failure.args[-1])
    return solution, distance > near


def _held(state: State, closure: Closure) -> dict[Quantity, float]:
    """The quantities that single the torus out among its neighbours, each with its unit."""
    axes = range(state.internal_angles - (FREQUENCY_SCALE in closure.free))
    units: dict[Quantity, float] = {Shift(axis): state.calibration.frequency_scale for axis in axes}
    units |= {constraint: constraint.unit(state) for constraint in state.constraints}
    return {quantity: unit for quantity, unit in units.items() if quantity not in closure.free}


def _moved(
    attempt: Attempt, state: State, held: dict[Quantity, float], s: np.ndarray, miss: np.ndarray, near: float
) -> State | None:
    """To first order, the torus through the point that this one misses so at the angles s. None if there is none."""
    closure, team, distance = attempt.closure, state.layout.team, np.linalg.norm(miss)

    def changed(amounts: np.ndarray) -> State:
        result = state
        for (quantity, unit), amount in zip(held.items(), amounts, strict=True):
            result = quantity.changed(result, quantity.value(state) + amount * _NUDGE * unit)
        return result

    transform = attempt.run.transform(state)
    operator, right = closure.linearize(Residual(state, transform), transform)
    sides = [closure.right_side(operator, Residual(changed(one), transform)) - right for one in np.eye(len(held))]
    with attempt.run.solvers.for_analysis() as linear:
        steps = [linear.solve(operator, side, _ACCURACY * linear.norm(side))[0].copy() for side in sides]
    moves = [series.evaluate(state.layout, operator.split(step)[0], s) for step in steps]
    slides = [series.evaluate(state.layout, each, s) for each in state.slides(transform)]
    columns = np.hstack([*moves, *_tangents(state, s), *slides])
    lengths = np.linalg.norm(columns, axis=0) + 1e-300
    amounts = team.broadcast(np.linalg.lstsq(columns / lengths, miss, rcond=1e-8)[0] / lengths)
    if team.broadcast(np.linalg.norm(miss - columns @ amounts) > max(REACHED * distance, near)):
        return None
    log.info("guess.start lies %.0e from this torus, which is moved along its continuum to meet it", distance)
    change, extras = operator.split(amounts[: len(held)] @ np.array(steps))
    return closure.moved(changed(amounts[: len(held)]), change, team.broadcast(extras), 1.0)


def _nearest(state: State, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The angles (m, 1) of the torus's nearest point, with the forced ones at 0, and the scaled way (d,) from there."""
    n, team = state.internal_angles, state.layout.team
    coarse = state.on(Layout(team, np.minimum(state.layout.shape, 32 if state.layout.axes < 3 else 8).tolist()))
    s = np.zeros((state.layout.axes, 8**n * 4 if n else 1))
    s[:n] = np.random.default_rng(0).uniform(0, 2 * np.pi, s[:n].shape)
    s = s[:, team.broadcast(np.argsort(np.linalg.norm(_misses(coarse, point, s), axis=0))[:_SEEDS])]
    for each in (coarse, state) if n else ():
        for _ in range(12):  # Gauss–Newton
            tangents = np.array(_tangents(each, s)).T
            steps = team.broadcast((np.linalg.pinv(tangents) @ _misses(each, point, s).T[..., None])[..., 0].T)
            s[:n] += np.clip(steps, -0.5, 0.5)
            if abs(steps).max(axis=0).min() < 1e-7 and np.median(abs(steps)) < 1e-2:
                break
    misses = team.broadcast(_misses(state, point, s))
    best = np.linalg.norm(misses, axis=0).argmin()
    return s[:, [best]], misses[:, best]


def _misses(state: State, point: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The point less the torus at the angles (m, count), in the scales: (d, count)."""
    x = series.evaluate(state.layout, state.coefficients, s) + state.slope @ s
    return state.scaled(state.model.difference(point[:, None], x))


def _tangents(state: State, s: np.ndarray) -> list[np.ndarray]:
    return [series.evaluate(state.layout, state.tangent(axis), s) for axis in range(state.internal_angles)]
