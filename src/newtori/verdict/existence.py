"""Whether a torus exists near an iterate with a small error. Everything here is collective."""

import math

import numpy as np

from newtori.equations import Closure, Decay, State, footprint, idle
from newtori.grid import Transform, series
from newtori.grid.layout import Layout, fast_length, ladder
from newtori.linear.factory import Solvers
from newtori.verdict import correction, divisors, lagrangian, size
from newtori.verdict.accuracy import Accuracy
from newtori.verdict.doubt import Doubt

FEWEST_MODES = 16  # that are examined along an axis, however few the torus has


def doubt(accuracy: Accuracy, closure: Closure, transform: Transform, solvers: Solvers) -> Doubt | None:
    state = accuracy.state
    decay, n = Decay(state), state.internal_angles
    speed, is_lagrangian = divisors.speeds(state, decay), lagrangian.applies(state, closure)
    gain = divisors.worst_case(state, series.power(accuracy.modes))
    flux = lagrangian.flux(accuracy, transform, speed[:n]) if is_lagrangian else math.inf
    twist = lagrangian.rough_twist(state) if is_lagrangian else np.array([divisors.TWIST])
    # The lowest modes give the twist to a small factor. If even the worst case is harmless, no mode needs a look.
    is_harmless = n and gain * max(3 * twist.max() * speed[:n].max(), 1 / speed[:n].min()) < divisors.LIMIT

    if not is_harmless and (found := divisors.rough_tail(state, decay, speed)):
        return found
    is_idle = idle.still_idle(state)
    doubled = _finer(decay, 2.0, is_idle)
    if (
        is_lagrangian
        and not is_harmless
        and (found := _lack_of_room(doubled, state) or lagrangian.strong_resonance(state.on(doubled)))
    ):
        return found
    noise = max(decay.rounding, state.equation.noise)
    is_settled = flux <= max(correction.UNSOLVED, 3 * noise) and accuracy.typical <= correction.NEGLIGIBLE * twist.min()
    growth = footprint.check_growth(state.equation, state.layout.size, state.layout.axes)
    finer = doubled if is_settled else _finer(decay, growth, is_idle)
    if found := divisors.resonance_beyond(state, accuracy.typical, speed, finer):
        return found
    if state.equation.is_large:
        transform.release()
    found = (
        None
        if is_settled
        else _lack_of_room(finer, state) or correction.failing(state, finer, closure, speed, noise, solvers)
    )
    return found or size.undecided(state, closure, noise, solvers)


def _finer(decay: Decay, growth: float, is_idle: np.ndarray) -> Layout:
    """A grid for `growth` times the modes that rise above the rounding errors."""
    old, counts = decay.layout, []
    for limit, rest in zip(old.modes, decay.beyond, strict=True):
        counts.append(max(int(np.count_nonzero(rest > decay.rounding)), min(limit, FEWEST_MODES)))
    sizes = [2 * fast_length(math.ceil(n * growth)) if old.axes > 1 else ladder(2 * n * growth) for n in counts]
    return Layout(old.team, np.where(is_idle, idle.POINTS, sizes).tolist())


def _lack_of_room(layout: Layout, state: State) -> Doubt | None:
    lack = footprint.shortage(state.equation, layout.team, layout.shape, is_check=True)
    return Doubt("unverified", f"the check on {layout} points does not fit: {lack}", is_final=True) if lack else None
