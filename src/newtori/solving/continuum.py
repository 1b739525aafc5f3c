"""Closing the equation of a system that may be conservative, though it is not known to be. Collective."""

import numpy as np

from newtori.descent import neutral
from newtori.equations import Closure, Residual, State
from newtori.equations.damping import damped
from newtori.equations.neutral import holding, room
from newtori.equations.quantities import KernelCoordinate, Quantity, Shift
from newtori.equations.sampling import coarsened
from newtori.errors import NoTorus, Undefined
from newtori.linear.factory import Solvers
from newtori.linear.preconditioners import means

ABOVE_ERROR = 30  # times the residual of the guess, up to which a direction may be neutral on the torus itself
NEUTRAL = 1e-6  # rate that counts as none even on an exact torus. A wrong guess here costs only a failed attempt
DAMPED = 1e-2  # rate that counts as damping even on a rough guess
SHARPER = 100  # times smaller than the guess's, from which a torus's residual tells damping from the guess's error
NO_TWIST = 1e-6  # change of the shift across the torus's scale, below which the shift cannot name a torus


def survey(state: State, solvers: Solvers) -> neutral.Directions | None:
    """The directions that are neutral as far as this guess can tell, if there are any."""
    most = room(state)
    if most <= 0 or state.equation.is_trusted or (most == 1 and _changes_volume(state)):
        return None
    threshold = np.clip(ABOVE_ERROR * Residual(state, state.transform()).norm, NEUTRAL, DAMPED)
    tried = min(state.internal_angles + 1, most)
    while True:
        found = neutral.directions(state, tried, threshold / 30, solvers)
        count = int(np.count_nonzero(found.rates < threshold))
        if count < tried or tried == most:
            return _leading(found, count) if count else None
        tried = min(2 * tried, most)


def _changes_volume(state: State) -> bool:
    """Whether it clearly expands or contracts volume, so that its normal directions cannot all be neutral."""
    equation = state.equation
    if equation.section or state.constraints or equation.is_large or state.model.mass:
        return False
    rough = coarsened(state, 1e-2)
    matrices = rough.linearize(rough.points(rough.transform())).assembled()
    rates = state.left_side.volume_growth(matrices)
    return bool(abs(rough.layout.average(np.maximum(rates, -50))) > 10 * DAMPED)


def is_worth_a_survey(state: State, solvers: Solvers) -> bool:
    """Whether to survey before any try. That costs a large system a solve, so the mean of its J must give a hint."""
    if state.equation.is_black_box:  # so it has no mean of J
        return False
    if not state.equation.is_large:
        return True
    mean, left_side = means.of(coarsened(damped(state), 1e-2), solvers.experience), state.left_side

    def is_hinted() -> bool:
        values, growth = mean.rates()
        keeps_volume = not left_side.has_multipliers and abs(growth) <= NEUTRAL
        return bool(keeps_volume or abs(values - left_side.symbol_at(0.0)).min(initial=1) < DAMPED / 10)

    return state.layout.team.lead(is_hinted)


def presumed(state: State, closure: Closure, solvers: Solvers) -> neutral.Directions | None:
    """The directions that would make up for the unknowns that the closure lacks, unless they are clearly damped."""
    lacking, most = state.internal_angles - len(closure.free), room(state)
    if most < lacking or (state.equation.is_trusted and not state.calibration.symplectic):
        return None
    found = _leading(neutral.directions(state, min(lacking + 1, most), 1e-6, solvers), lacking)
    return found if found.rates.max() < ABOVE_ERROR * max(Residual(state, state.transform()).norm, NEUTRAL) else None


def without_twist(state: State, solvers: Solvers) -> neutral.Directions | None:
    """The directions to a symplectic torus's neighbours, if the shift fails to change along one of them."""
    if state.equation.is_trusted or not (count := min(state.internal_angles, room(state))) > 0:
        return None
    found = neutral.directions(state, count, 1e-9, solvers)
    is_flat = found.rates.max() < NEUTRAL and np.linalg.svd(found.twist, compute_uv=False).min() < NO_TWIST
    return found if is_flat else None


def is_borne_out(failure: NoTorus, solvers: Solvers) -> bool:
    """Whether the directions are neutral on the last iterate of an attempt that took them to be."""
    if failure.torus is None or failure.status in ("unfolding", "undefined"):
        return False
    state = failure.torus.state
    try:
        return bool(neutral.directions(state, len(state.neutral[1]), NEUTRAL / 10, solvers).rates.max() < 100 * NEUTRAL)
    except Undefined:
        return False


def undamped(found: neutral.Directions, guess: State, torus: State, solvers: Solvers) -> neutral.Directions:
    """Of those found on the guess, the directions whose rates fell with its error. A rate that stays is damping."""
    if found.rates.max() <= NEUTRAL:
        return found
    before, after = (Residual(state, state.transform()).norm for state in (guess, torus))
    if after > before / SHARPER:
        return found
    rates = neutral.directions(torus, len(found.series), NEUTRAL / 10, solvers).rates

    stays = (rates > max(NEUTRAL, ABOVE_ERROR * after)) & (abs(rates - found.rates) < rates / 4)
    return _leading(found, len(np.trim_zeros(~stays, "b")))


def _leading(found: neutral.Directions, count: int) -> neutral.Directions:
    return neutral.Directions(found.series[:count], found.rates[:count], found.twist[:, :count])


def closed(state: State, found: neutral.Directions, free: tuple[Quantity, ...] | None) -> tuple[State, Closure]:
    """The state held in these directions, and its closure.

    The shift is fixed and these quantities are `free`. If that is None, the torus passes through the guess.
    """
    n, count = state.internal_angles, len(found.series)
    # Those directions come first along which the shift changes most.
    _, twists, turn = np.linalg.svd(found.twist) if n else (None, np.zeros(1), np.eye(count))
    state = holding(state, [np.tensordot(mix, found.series, 1) for mix in turn])
    is_lagrangian = count == n == room(state) and twists.min() > NO_TWIST
    if free is None and not is_lagrangian:
        return state, Closure(tuple(Shift(axis) for axis in range(n)))
    free = free or ()
    return state, Closure((*free, *(KernelCoordinate(i) for i in range(n - len(free)))))
