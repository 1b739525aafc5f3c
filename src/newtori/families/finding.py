"""From a problem and a guess to a torus: directly, or step by step where one jump is too far."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from newtori.arrays import wrap
from newtori.descent import neutral
from newtori.descent.attempt import Attempt
from newtori.descent.grids import Grids
from newtori.descent.refinement import NEAR_ROUNDING
from newtori.descent.run import Run, Solution
from newtori.equations.closing import close, describe, require_enough
from newtori.equations.closure import Closure
from newtori.equations.names import parameters_of
from newtori.equations.problem import Problem
from newtori.equations.quantities import HOMOTOPY, Quantity, Shift
from newtori.equations.residual import units
from newtori.equations.state import State
from newtori.equations.tolerance import Tolerance
from newtori.errors import NoTorus, Undefined
from newtori.families import growth, rotations
from newtori.families.family import Family
from newtori.families.route import Route
from newtori.families.whole_guess import first_whole
from newtori.guesses import continuum, level
from newtori.guesses.first import first_state, fitted_to
from newtori.guesses.guess import Guess
from newtori.log import activity, log
from newtori.systems.base import System

ON_THE_WAY = 1e-7  # the tolerance for tori that only lead to the one wanted
_AS_A_SOLVE = {"breakup": "under-resolved", "budget": "under-resolved", "closed": "diverged"}  # a family's endings

Leg = tuple[Quantity, float]


def find(run: Run, system: System, problem: Problem, guess: Guess) -> Solution:
    """Collective."""
    rotations.examine(system, problem)
    try:
        asked, (origin, grids, closure, problem) = problem, _prepared(run, system, problem, guess)
        is_open = not closure.symplectic and len(closure.free) <= origin.internal_angles
        lacks_unknowns = is_open and len(closure.free) < origin.internal_angles
        # A flat guess is too rough to show a neutral direction, unless nothing else can close the equation.
        is_surveyed = is_open and not guess.is_flat and continuum.is_worth_a_survey(origin)
        found = continuum.survey(origin) if is_surveyed else None
        if lacks_unknowns and (not found or len(found.series) + len(closure.free) < origin.internal_angles):
            found = continuum.presumed(origin, closure)
        if found and guess.start is not None:
            origin, grids, closure, _ = _prepared(run, system, asked, replace(guess, is_conservative=True))
            found = neutral.directions(origin, len(found.series), 1e-8)
    except Undefined as reason:
        raise NoTorus("undefined", str(reason)) from None
    except NoTorus as failure:  # any iterate that it carries belongs to a problem on the way
        raise NoTorus(failure.status, failure.detail) from None

    def conservative(state: State, found: neutral.Directions) -> Solution:
        # The frequencies of a whole torus are free by default, which gives way to those given.
        free = None if problem.shift is None else closure.free if problem.free or not state.system.is_whole else ()
        state, other = continuum.closed(
            state, found, free if len(found.series) >= state.internal_angles - len(free or ()) else None
        )
        return _solved(run, grids, state, other, problem, guess)

    first = None
    if found:
        try:
            solution = conservative(origin, found)
            kept = found if lacks_unknowns else continuum.undamped(found, origin, solution.state)
            if len(kept.series) == len(found.series):
                return solution
            if kept.series:
                return conservative(origin, kept)
        except NoTorus as failure:
            if failure.status == "interrupted" or (lacks_unknowns and continuum.is_borne_out(failure)):
                raise
            first = failure
    require_enough(origin, closure)
    try:
        return _solved(run, grids, origin, closure, problem, guess)
    except NoTorus as failure:
        if failure.status == "interrupted" or not is_open:
            raise
        if first:
            raise (first if continuum.is_borne_out(first) else failure) from None
        with contextlib.suppress(NoTorus, Undefined):
            if not is_surveyed and (found := continuum.survey(origin)):
                return conservative(origin, found)
        raise


def _prepared(run: Run, system: System, problem: Problem, guess: Guess) -> tuple[State, Grids, Closure, Problem]:
    with activity("making a first guess"):
        origin, grids = (
            first_whole(run, system, problem, guess, find)
            if system.is_whole
            else first_state(run, system, problem, guess)
        )
    if system.is_whole:
        found, problem = origin.shift[: origin.internal_angles], problem.near(origin.shift)
        is_fixed = problem.fixes_shift and not origin.system.symplectic  # so the map's torus had a free parameter
        problem = replace(problem, shift=found if is_fixed else problem.frequencies, winding=None)
        origin = fitted_to(origin, problem, Tolerance(run.settings.tolerance))
    if guess.periodic is not None and not (system.is_whole or system.is_point):
        origin = growth.grown(run, grids, origin, guess.amplitude, problem)
        origin = fitted_to(origin, problem, Tolerance(run.settings.tolerance))
    system = origin.system
    if level.applies(system, problem):
        origin = level.onto_level(run, grids, origin, problem)
        problem = replace(problem, energy=None, free=(), shift=None)
    # Without its energy, the return map of a Hamiltonian flow is a conservative map like any other.
    is_symplectic = bool(system.symplectic and (system.has_energy or not system.section))
    origin, closure = close(origin, problem, run.transform(origin), is_symplectic)
    return origin, grids, closure, problem


def _solved(run: Run, grids: Grids, origin: State, closure: Closure, problem: Problem, guess: Guess) -> Solution:
    log.info("solving with %s", describe(origin, closure))
    wanted = origin
    if problem.shift is not None:
        wanted = replace(origin, shift=np.concatenate([problem.shift, origin.system.forcing]))
        if not origin.system.is_whole:
            origin = replace(origin, shift=wanted.shift + wrap(origin.shift - wanted.shift))
        elif guess.points is None and not guess.is_flat:  # of the free ones, those measured are the better guess
            for quantity in closure.free:
                wanted = quantity.changed(wanted, quantity.value(origin))
    final = Attempt(run, grids, closure, Tolerance(run.settings.tolerance))
    origin, legs = _way(origin, wanted, closure, guess)
    try:
        return replace(final, has_other_way=bool(legs) and grids.axes > 1 and not run.settings.step).solve(wanted)
    except NoTorus as failure:
        if not legs or not _is_worth_retrying(failure, run):
            raise rotations.with_resonance(failure) from None
        return final.solve(_approach(run, grids, closure, origin, legs, failure))


def _way(origin: State, wanted: State, closure: Closure, guess: Guess) -> tuple[State, list[Leg]]:
    """A torus that is known, and the quantities that lead from it to the one wanted, with their final values."""
    if guess.is_flat:
        return HOMOTOPY.changed(origin, 0.0), [(HOMOTOPY, 1.0)] if origin.system.integrable_limit else []
    moving: list[Quantity] = [Shift(axis) for axis in range(origin.internal_angles)]
    if guess.torus and guess.torus.system.is_whole == wanted.system.is_whole:
        shared: list[Quantity] = [
            each for each in parameters_of(wanted.system) if each in parameters_of(guess.torus.system)
        ]
        shared += [HOMOTOPY] * wanted.system.integrable_limit
        for quantity in shared:
            origin = quantity.changed(origin, quantity.value(guess.torus))
        moving += shared
    moves = [(quantity, quantity.value(wanted)) for quantity in moving if quantity not in closure.free]
    return origin, [(quantity, end) for quantity, end in moves if not math.isclose(quantity.value(origin), end)]


def _is_worth_retrying(failure: NoTorus, run: Run) -> bool:
    if run.settings.step or failure.status == "interrupted":
        return False
    error = failure.torus.error / units(failure.torus.state).max()
    return failure.status in ("degenerate", "unverified") or error > (
        1e-5 if failure.status == "under-resolved" else NEAR_ROUNDING
    )


def _approach(run: Run, grids: Grids, closure: Closure, state: State, legs: list[Leg], failure: NoTorus) -> State:
    tolerance = Tolerance.relative(max(Tolerance(run.settings.tolerance).strictest(state), ON_THE_WAY))
    for quantity, end in legs:
        log.info("one jump is too far; changing %s in steps", quantity)
        step = abs(end - quantity.value(state)) / 3
        family = Family(
            run,
            grids,
            closure,
            Route(quantity, end, step, step, tolerance, is_homotopy=True, is_judged=grids.axes == 1),
            [state],
        )
        try:
            for solution in family:
                state = solution.state
        except NoTorus as ending:
            if ending.status == "interrupted":
                raise NoTorus(ending.status, ending.detail, Solution(state, closure, ending.status, math.inf)) from None
            status = _AS_A_SOLVE.get(ending.status, ending.status)
            at = "{:.6g} times the coupling" if quantity == HOMOTOPY else f"{quantity} = {{:.10g}}"
            detail = f"the torus was followed to {at.format(family.track.values[-1])}, where {ending.detail}"
            if ending.breakup:
                detail += f"; it breaks up near {at.format(ending.breakup.value)}, so none may exist here"
            raise rotations.with_resonance(NoTorus(status, detail, replace(failure.torus, status=status))) from None
    return state
