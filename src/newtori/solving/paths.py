"""The ways from a first state to the torus wanted: in one jump, or in steps where that is too far."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from newtori.descent import Attempt, Run, Solution
from newtori.descent.refinement import NEAR_ROUNDING
from newtori.equations import State, Tolerance
from newtori.equations.closing import aimed
from newtori.equations.names import parameters_of
from newtori.equations.quantities import HOMOTOPY, Quantity, Shift
from newtori.equations.residual import units
from newtori.errors import NoTorus
from newtori.families.family import Family
from newtori.families.route import Route
from newtori.interruption import Interrupted
from newtori.log import log
from newtori.solving.start import Target
from newtori.solving.through import through
from newtori.verdict import blame

ON_THE_WAY = 1e-7  # the tolerance for tori that only lead to the one wanted
_AS_A_SOLVE = {"breakup": "under-resolved", "budget": "under-resolved", "closed": "diverged"}  # a family's endings

Path = Callable[[Run, Target], Callable[[], Solution] | None]  # the solve along it, if it applies
Leg = tuple[Quantity, float]  # a quantity that leads to the torus wanted, with its final value


def in_one_jump(run: Run, target: Target) -> Callable[[], Solution] | None:
    _, wanted, legs = _ends(target)
    has_other_way = bool(legs) and target.grids.axes > 1 and not run.settings.step
    return partial(_solved, replace(_final(run, target), has_other_way=has_other_way), wanted, target)


def in_steps(run: Run, target: Target) -> Callable[[], Solution] | None:
    """By continuation from a torus that is known. It applies if the jump failed far from the rounding errors."""
    failure = target.failure
    if not failure or run.settings.step:
        return None
    origin, _, legs = _ends(target)
    error = failure.torus.error / units(failure.torus.state).max()
    is_far = error > (1e-5 if failure.status == "under-resolved" else NEAR_ROUNDING)
    if not (legs and (is_far or failure.status in ("degenerate", "unverified"))):
        return None
    return lambda: _final(run, target).solve(_followed(run, target, origin, legs, failure.torus))


def _final(run: Run, target: Target) -> Attempt:
    return Attempt(run, target.grids, target.closure, Tolerance(run.settings.tolerance))


def _solved(attempt: Attempt, state: State, target: Target) -> Solution:
    try:
        solution = attempt.solve(state)
    except NoTorus as failure:
        raise blame.with_roughness(blame.with_resonance(failure)) from None
    if target.guess.picks_torus:
        solution, target.misses_start = through(attempt, solution, target.guess.required_point)
    return solution


def _ends(target: Target) -> tuple[State, State, list[Leg]]:
    """A torus that is known, the first state of the one wanted, and the legs between them."""
    guess, closure = target.guess, target.closure
    origin, wanted = aimed(
        target.origin, closure, target.problem, is_measured=guess.points is None and not guess.is_flat
    )
    homotopy: list[Quantity] = [HOMOTOPY] if origin.model.couplings and origin.equation.is_trusted else []
    if guess.is_flat:
        return HOMOTOPY.changed(origin, 0.0), wanted, [(quantity, 1.0) for quantity in homotopy]
    moving: list[Quantity] = [Shift(axis) for axis in range(origin.internal_angles)]
    if guess.torus and guess.torus.equation.is_like(wanted.equation):
        shared = [each for each in parameters_of(wanted.model) if each in parameters_of(guess.torus.model)]
        for quantity in (*shared, *homotopy):
            origin = quantity.changed(origin, quantity.value(guess.torus))
            moving.append(quantity)
    moves = [(quantity, quantity.value(wanted)) for quantity in moving if quantity not in closure.free]
    return origin, wanted, [(quantity, end) for quantity, end in moves if not math.isclose(quantity.value(origin), end)]


def _followed(run: Run, target: Target, state: State, legs: list[Leg], best: Solution) -> State:
    """The last torus of the legs. If they end early, the failure carries the `best` iterate of the jump."""
    tolerance = Tolerance.relative(max(Tolerance(run.settings.tolerance).strictest(state), ON_THE_WAY))
    for quantity, end in legs:
        log.info("one jump is too far; changing %s in steps", quantity)
        step = abs(end - quantity.value(state)) / 3
        route = Route(quantity, end, step, step, tolerance, is_homotopy=True, is_judged=target.grids.axes <= 1)
        family = Family(run, target.grids, target.closure, route, [state])
        try:
            for solution in family:
                state = solution.state
        except Interrupted as stop:
            stop.iterate = Solution(state, target.closure, stop.status, math.inf)
            raise
        except NoTorus as ending:
            status = _AS_A_SOLVE.get(ending.status, ending.status)
            at = "{:.6g} times the coupling" if quantity == HOMOTOPY else f"{quantity} = {{:.10g}}"
            detail = f"the torus was followed to {at.format(family.track.values[-1])}, where {ending.detail}"
            if ending.breakup:
                detail += f"; it breaks up near {at.format(ending.breakup.value)}, so none may exist here"
            raise blame.with_resonance(NoTorus(status, detail, replace(best, status=status))) from None
    return state
