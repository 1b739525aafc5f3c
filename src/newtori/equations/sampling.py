"""Trying a state's equation out on a sample of that state. Everything here is collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from newtori import profiling
from newtori.equations import jumps, stepper_trials
from newtori.equations.decay import Decay
from newtori.equations.equation import Equation
from newtori.equations.state import State
from newtori.equations.stepped import SteppedMap
from newtori.equations.tolerance import ABOVE_FLOOR, DEFAULT, Tolerance
from newtori.grid import Layout, Team, resample, series
from newtori.grid.layout import ladder
from newtori.log import log

SAMPLE = 8  # points
NEWTON_ERROR = 1e-6  # of J, without units, that Newton's method does not notice
FORWARD_STEP = 1e-7  # of a forward difference, in the scales
FORWARD_ERROR = 3e-5  # that it may give J. That is mostly rounding noise, which hardly moves the slow modes
FLOW_SAMPLE = 48  # the same for a small flow, where they cost no more, and a fast passage may affect only some


def sample(state: State) -> tuple[np.ndarray, np.ndarray]:
    """A few points of the torus and their forced angles, the same on every rank."""
    axes = state.layout.axes
    equation = state.equation
    count = FLOW_SAMPLE if equation.is_expensive and equation.jacobian_rank <= 8 else SAMPLE
    s = 2 * np.pi * ((np.arange(count) + 0.3) * np.sqrt([1 / count**2, 2, 3, 5, 7, 11])[:axes, None] % 1)
    side = 2 ** ((10 if equation.is_large else 12) // max(axes, 1))
    small = Layout(state.layout.team, np.minimum(state.layout.shape, side).tolist())
    x = series.evaluate(small, resample(state.coefficients, state.layout, small), s)
    return x + state.slope @ s, s[state.internal_angles :]


def scattered(state: State, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The periodic part (d, count) at angles (m, count) of which any first few are spread evenly, on every rank."""
    axes, root = state.layout.axes, 1.5
    for _ in range(30):  # the generalised golden ratio
        root = (1 + root) ** (1 / (axes + 1))
    s = 2 * np.pi * ((0.3 + np.outer(root ** -np.arange(1.0, axes + 1), np.arange(count))) % 1)
    return series.evaluate(state.layout, state.coefficients, s), s


def scattered_points(state: State, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points (d, count) at those angles, and their forced angles."""
    x, s = scattered(state, count)
    return x + state.slope @ s, s[state.internal_angles :]


def coarsened(state: State, accuracy: float) -> State:
    """On a grid that holds J to about this share of its variation."""
    decay = Decay(state)
    counts = [max(np.count_nonzero(rest > accuracy * rest[min(1, len(rest) - 1)] + 1e-13), 5) for rest in decay.beyond]
    shape = [min(n, ladder(2.4 * count, fine=True)) for n, count in zip(state.layout.shape, counts, strict=True)]
    return state.on(Layout(state.layout.team, shape))


def on_lattice(state: State, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points (d, count) and their forced angles, on a lattice over which the lowest harmonics have no mean."""
    axes = state.layout.axes
    steps = np.array([1, round(count / 2.618), 3, 4, 6, 2])[:axes, None]
    s = 2 * np.pi * (steps * np.arange(count if axes else 1) / count + 0.1)
    return series.evaluate(state.layout, state.coefficients, s) + state.slope @ s, s[state.internal_angles :]


def for_newton(state: State, x: np.ndarray, has_border: bool) -> tuple[State, State]:
    """With cheaper differences for a J that is only applied, if at this rank's points x they are good enough: for the
    preconditioner, and for the products of GMRES.

    Those of second order take half the evaluations, and are exact for a quadratic field such as a fluid's. Those of
    first order take a quarter. They serve only an operator with no border, as small divisors would magnify their error.
    """
    equation, own = state.equation, state.calibration.function
    if not (own and own.step and equation.is_large) or equation.is_expensive:
        return state, state
    some = np.linspace(0, x.shape[1] - 1, min(x.shape[1], 3)).astype(int)
    at = x[:, some], state.forced_angles()[:, some]
    vectors = np.random.default_rng(0).uniform(-1, 1, at[0].shape)
    exact = equation.linearize(*at).times(vectors)

    def tried(order: int, step: float, error: float) -> State | None:
        cheap = equation.recalibrated(function=replace(equation.function, step=step, order=order))
        fails = state.layout.team.any(not (abs(cheap.linearize(*at).times(vectors) - exact) < error).all())
        return None if fails else replace(state, equation=cheap)

    central = tried(2, own.step, NEWTON_ERROR) or tried(2, own.step / 30, NEWTON_ERROR)
    forward = None if has_border or not central else tried(1, FORWARD_STEP, FORWARD_ERROR)
    return central or state, forward or central or state


def rescaled(state: State, doubt: np.ndarray | None = None) -> State:
    """With the scales of its own points. `doubt` is the error of each coordinate, if this is more than a guess."""
    return _tried(state, lambda x, theta: state.equation.rescaled(x, theta, doubt))


def checked(state: State) -> State:
    """With the model's functions tried out on its points."""
    return _tried(state, state.equation.checked, finds_structure=True)


def calibrated(state: State, tolerance: Tolerance) -> State:
    """Checked, and with any steps in time chosen for this tolerance."""
    state = state if state.calibration.has_scale else rescaled(state)
    trial = partial(state.equation.calibrated, tolerance=tolerance.strictest(state))
    return _tried(state, trial, finds_structure=True)


def on_leader(team: Team, stepper: SteppedMap, trial: Callable[[], Any]) -> SteppedMap:
    """The stepper as one rank's trial leaves it. On all it would take more calls, and noise might divide the ranks."""
    with profiling.phase("map"):
        return stepper.with_measurements(team.lead(lambda: trial().measurements))


def _with_callable_invariants(team: Team, stepper: SteppedMap, x: np.ndarray) -> SteppedMap:
    with team.agreement():
        named = (
            each.checked({"x": x}, stepper.model.keywords, stepper.scale) for each in stepper.calibration.invariants
        )
        return stepper.recalibrated(invariants=tuple(named))


def _with_jumps(state: State, stepper: SteppedMap) -> State:
    """With this stepper, scanned along the torus. That is done once, as it takes a few calls for each point."""
    with profiling.phase("map"):
        size = jumps.largest(replace(state, equation=stepper))
    stepper_trials.require_quiet(stepper, size / 3)
    stepper = stepper.with_measurements(stepper.measurements._replace(jump=max(size, stepper.jump)))
    if (floor := stepper.calibration.floor) > DEFAULT / ABOVE_FLOOR:
        log.warning("%s has noise of %.0e of the state's size, which limits the tolerance", state.model.label, floor)
    return replace(state, equation=stepper)


def _tried(state: State, trial: Callable[[np.ndarray, np.ndarray], Equation], finds_structure: bool = False) -> State:
    if state.equation.is_trusted and not state.equation.is_expensive:
        return state
    x, theta = sample(state)
    if isinstance(state.equation, SteppedMap):
        tried = on_leader(state.layout.team, state.equation, lambda: trial(x, theta))
        tried = _with_callable_invariants(state.layout.team, tried, x)
        is_new = tried.local_noise and not state.equation.local_noise
        return _with_jumps(state, tried) if is_new else replace(state, equation=tried)
    with profiling.phase("map"):
        with state.layout.team.agreement():
            equation = trial(x, theta)
        return replace(
            state, equation=equation.with_structure(x, theta, state.layout.team) if finds_structure else equation
        )
