"""First states for the torus of a map, some of which are found by solving something simpler."""

from dataclasses import replace
from functools import partial

import numpy as np

from newtori.descent import Attempt, Grids, Run
from newtori.equations import Closure, MapEquation, Problem, State, Tolerance, forms
from newtori.equations.closing import close, require_enough
from newtori.equations.quantities import ENERGY, Constraint
from newtori.errors import InputError, NoTorus, Undefined
from newtori.families import growth
from newtori.guesses import chains
from newtori.guesses import first as guessed
from newtori.guesses.first import at_point, fitted_to, near
from newtori.guesses.guess import Guess
from newtori.log import log


def first(run: Run, equation: MapEquation, problem: Problem, guess: Guess) -> tuple[State, Grids, Problem]:
    if guess.series:
        guess = replace(guess, series=None, start=_point_of_series(run, equation, *guess.series))
    if problem.seeks_point(equation) and not guess.torus:
        state, grids = _near_fixed_point(run, equation, guess)
    elif guess.periodic is not None:
        state, grids = _round_fixed_point(run, equation, problem, guess)
    else:
        state, grids = guessed.of_map(run, equation, problem, guess)
    state = fitted_to(state, problem, Tolerance(run.settings.tolerance))
    is_on_level = state.calibration.energy and problem.energy is not None and not problem.fixes_shift
    if is_on_level and state.calibration.symplectic and state.equation.has_frame(1):
        return _onto_level(run, grids, state, problem), grids, replace(problem, energy=None, free=(), shift=None)
    return state, grids, problem


def _point_of_series(run: Run, equation: MapEquation, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A state (d,) of the series from which the map can be iterated. Under forcing, one at which that has no phase."""
    if not equation.model.period and len(t):
        return equation.model.adopted(x[:, -1], "guess.series")
    return guessed.of_series(run.team, forms.flow_equation(equation.model), t, x)[1].terms.real.sum(axis=1)


def _near_fixed_point(run: Run, equation: MapEquation, guess: Guess) -> tuple[State, Grids]:
    """The point of the guess, for the power of the map that it is periodic with. A start is first left to settle."""
    point = guess.required_point
    equation = near(run.team, equation, point)
    count = (200 if equation.is_expensive else 1000) if guess.transient is None else guess.transient
    start = run.team.lead(lambda: equation.orbit(point, count)[:, -1]) if guess.start is not None and count else point
    point = run.team.lead(partial(equation.arrival, start))
    if (power := _period(run, equation, point)) > 1:
        log.info("the point has the period %d; solving with system.power = %d", power, equation.model.power * power)
    return at_point(run, equation.raised(power), point)


def _round_fixed_point(run: Run, equation: MapEquation, problem: Problem, guess: Guess) -> tuple[State, Grids]:
    """A circle that is grown out of the fixed point near guess.periodic."""
    if len(equation.forcing) or (problem.axes or 1) != 1:
        raise InputError("guess.periodic gives circles of unforced systems only")
    grids = Grids(run.team, equation, 1, run.settings)
    equation = near(run.team, equation, guess.required_point)
    point = run.team.lead(partial(equation.arrival, guess.required_point))
    if (power := _period(run, equation, point)) > 1:
        log.info("guess.periodic has the period %d; solving for a chain, with system.power = %d", power, power)
        equation = near(run.team, equation.raised(power), point)
    centre = _fixed_point(run, equation, point, problem.energy)
    return growth.circle_round(run, grids, centre, guess.amplitude, problem), grids


def _fixed_point(run: Run, equation: MapEquation, point: np.ndarray, energy: float | None) -> State:
    """The one near `point`. Where they form a family, it has this energy, or else that of the point."""
    (state, grids), constraints = at_point(run, equation, point), dict[Constraint, float]()
    if equation.calibration.energy and (equation.dimension > 2 or not equation.calibration.symplectic):
        constraints[ENERGY] = float(equation.energy(point[:, None])[0]) if energy is None else energy
    attempt = Attempt(run, grids, Closure(), Tolerance.relative(growth.TOLERANCE), is_judged=False)
    try:
        return attempt.solve(replace(state, constraints=constraints)).state
    except NoTorus:
        raise NoTorus("diverged", "there is no periodic orbit near guess.periodic") from None


def _period(run: Run, equation: MapEquation, point: np.ndarray) -> int:
    """Of the orbit that the point lies on. A rough guess for an elliptic fixed point also comes back, but to no
    periodic point of its own."""
    if (power := run.team.lead(lambda: chains.period(equation, point))) == 1:
        return 1
    try:
        found = _fixed_point(run, equation.raised(power), point, None)
        centre = found.layout.mean(found.coefficients)
        image = run.team.lead(lambda: equation.orbit(centre, 1)[:, 0])
    except (NoTorus, Undefined):
        return 1
    stride, miss = (abs(equation.model.difference(x, centre) / equation.scale).max() for x in (image, point))
    return power if miss < 0.1 * stride else 1


def _onto_level(run: Run, grids: Grids, state: State, problem: Problem) -> State:
    """The circle of an area-preserving map that has the problem's energy.

    Its own unfolding term lies along the energy's gradient, so the symplectic closure has no room for a second one.
    The circle is found as if the map were dissipative, with the shift free and the energy held.
    """
    if problem.shift is not None:
        state = replace(state, shift=np.concatenate([problem.shift, state.equation.forcing]))
    state, closure = close(replace(state, constraints={}), problem, run.transform(state), symplectic=False)
    require_enough(state, closure)
    # Tighter than asked for, so that no step is left to take with the shift fixed.
    tolerance = Tolerance.relative(max(Tolerance(run.settings.tolerance).strictest(state) / 3, 1e-15))
    try:
        return replace(Attempt(run, grids, closure, tolerance, is_judged=False).solve(state).state, constraints={})
    except NoTorus as failure:
        raise NoTorus(failure.status, f"at the energy {problem.energy:.12g}, {failure.detail}") from None
