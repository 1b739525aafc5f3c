"""First states for the whole torus of a flow, some of which are found by solving something simpler."""

from dataclasses import replace

import numpy as np

from newtori.descent import Grids, Run
from newtori.equations import FlowEquation, Problem, State, Tolerance, forms, points, sampling
from newtori.equations.quantities import energy_of
from newtori.errors import InputError, NoTorus
from newtori.families import growth
from newtori.guesses import drifts, lifting, tracing
from newtori.guesses import first as guessed
from newtori.guesses.first import fitted_to, from_fit, near
from newtori.guesses.guess import Guess
from newtori.log import log
from newtori.solving import map_guess
from newtori.solving.start import Formulation
from newtori.solving.strategies import find

ROUGH = 1e-6  # the tolerance of a map's torus that is only lifted


def first(run: Run, equation: FlowEquation, problem: Problem, guess: Guess) -> tuple[State, Grids, Problem]:
    """The problem that comes back has the frequencies for its shift."""
    equation = drifts.comoving(run, equation, problem, guess)
    state, grids = _state(run, equation, problem, guess)
    found, problem = state.shift[: state.internal_angles], problem.near(state.shift)
    is_fixed = problem.fixes_shift and not state.calibration.symplectic  # so the map's torus had a free parameter
    problem = replace(problem, shift=found if is_fixed else problem.frequencies, winding=None)
    return fitted_to(state, problem, Tolerance(run.settings.tolerance)), grids, problem


def _state(run: Run, equation: FlowEquation, problem: Problem, guess: Guess) -> tuple[State, Grids]:
    if guess.torus and not guess.torus.equation.is_like(equation) and not problem.seeks_point(equation):
        return _lifted(run, equation, _under_flow(equation, guess.torus))
    if problem.seeks_point(equation) and not guess.torus:
        return guessed.near_equilibrium(run, equation, guess.required_point)
    if _goes_by_map(equation, problem, guess):
        try:
            return _lifted(run, equation, _of_map(run, equation, problem, guess))
        except NoTorus as failure:
            if failure.status != "undefined" or guess.start is None or problem.shift is not None:
                raise
            log.info("%s, so the section is left aside", failure.detail)
    if guess.periodic is not None:
        return _from_periodic(run, equation, problem, guess)
    return guessed.of_flow(run, equation, problem, guess)


def _goes_by_map(equation: FlowEquation, problem: Problem, guess: Guess) -> bool:
    """Whether the case speaks of the map's torus, so that the whole one must be that."""
    model, speaks_of_map = equation.model, problem.shift is not None or guess.orbit is not None
    if speaks_of_map and not model.has_map:
        raise InputError("a field with no period or section has no iterates: give torus.frequencies, or another guess")
    if guess.torus or guess.points is not None or problem.avoids_map or (guess.series and not speaks_of_map):
        return False
    by_section = (
        bool(model.section) and not model.mass and guess.period is None and (model.name or model.dimension <= 16)
    )
    return bool(speaks_of_map or by_section or (model.name and guess.is_flat))


def _of_map(run: Run, equation: FlowEquation, problem: Problem, guess: Guess) -> State:
    model, own = equation.model, forms.map_equation(equation.model)
    own = (own.for_search() or own) if guess.is_flat else own
    asked = replace(
        problem.for_map(), dimension=0 if problem.axes == bool(model.section) and not len(own.forcing) else None
    )
    with run.under(tolerance=ROUGH if model.symplectic is False else None, grid=None, modes=None):
        return find(run, [Formulation(own, asked, guess, map_guess.first)]).state


def _under_flow(equation: FlowEquation, old: State) -> State:
    """A map's torus from a result, with the equations that it needs to be lifted."""
    model = old.model if old.model.name else equation.model.with_parameters(old.model.parameters)
    section = old.model.section if old.model.section and not len(equation.forcing) else model.section
    flow = forms.map_equation(replace(model, power=old.model.power, section=section))
    if (flow.dimension, bool(section), len(flow.forcing)) != (
        len(old.winding),
        bool(old.model.section),
        len(old.equation.forcing),
    ):
        raise InputError("guess.torus is not the torus of a map of this flow")
    if not flow.model.has_map:
        raise InputError("guess.torus is the torus of a map, which has nothing between its iterates")
    flow.load()
    return sampling.calibrated(replace(old, equation=flow, constraints={}), Tolerance.relative(ROUGH / 100))


def _lifted(run: Run, equation: FlowEquation, state: State) -> tuple[State, Grids]:
    """The whole torus, from that of the flow's map."""
    own = forms.flow_equation(state.model)
    found, grids = from_fit(run, own if own.covering else equation, lifting.lifted(state, own.forcing))

    return replace(found, constraints=energy_of(state)).under(found.equation), grids


def _from_periodic(run: Run, equation: FlowEquation, problem: Problem, guess: Guess) -> tuple[State, Grids]:
    """The periodic orbit near the guess, or a thin torus round it."""
    team, point, forced = run.team, guess.required_point, len(equation.forcing)
    if forced > 1:
        raise InputError("under two or more frequencies there is no periodic orbit for guess.periodic; give guess.mean")
    if (period := 2 * np.pi / equation.forcing[0] if forced else guess.period) is None:
        raise InputError("guess.periodic needs guess.period, the rough period of that orbit, or else system.section")
    if problem.axes not in (None, 1 - forced, 2 - forced):
        raise InputError("guess.periodic gives the orbit itself, or tori with one more angle")
    frequency, level = np.array([2 * np.pi / period]), problem.energy
    tried = near(team, forms.with_time_scale(equation, frequency), point)
    rough = points.gridded(team, tried, team.lead(lambda: tracing.rough_orbit(tried, point, period)))
    if level is None and tried.calibration.energy and not forced:
        level = float(tried.energy(point[:, None])[0])
    simpler = Formulation(tried, Problem(energy=level), Guess(torus=replace(rough, shift=frequency)), first)
    try:
        with run.under(tolerance=None, grid=None, modes=None):
            orbit = find(run, [simpler]).state
    except NoTorus as failure:
        raise NoTorus(failure.status, f"no periodic orbit was found near guess.periodic: {failure.detail}") from None
    if problem.axes == orbit.internal_angles:
        return orbit, Grids(team, orbit.equation, 1, run.settings)
    return growth.torus_round(run, orbit, guess.amplitude, problem)
