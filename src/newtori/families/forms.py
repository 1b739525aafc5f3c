"""Which equation suits a problem: that of a fixed point, of the map's torus, or of the whole torus. Collective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from newtori.descent.run import Run, Solution
from newtori.equations.problem import Problem
from newtori.errors import InputError, NoTorus, Undefined
from newtori.families.finding import find
from newtori.guesses import tracing
from newtori.guesses.first import near, paced
from newtori.guesses.guess import Guess
from newtori.log import log
from newtori.systems import sparsity
from newtori.systems.base import System
from newtori.systems.covering import ONCE
from newtori.systems.iterate import solver_form
from newtori.systems.linearization import STORED_UP_TO
from newtori.systems.whole import WholeFlow

INTEGRATED_UP_TO = 64  # dimension, beyond which d tangent vectors at each point cost more than an angle
UNSTABLE = 1e6  # growth in one iterate that leaves a map too few digits


def found_whole(run: Run, system: System, problem: Problem, guess: Guess) -> Solution | None:
    """The whole torus of a flow whose map is wanted, if that is the better way to it."""
    is_own = system.is_integrated and not system.name and guess.orbit is None and guess.points is None
    if not is_own or (problem.shift is not None and (system.section or guess.is_flat)) or problem.winding is not None:
        return None
    earlier = guess.torus.system if guess.torus and guess.torus.system.is_whole else None
    whole = solver_form(system.given, True, earlier.covering if earlier else ONCE).replaced(memo={})
    assert isinstance(whole, WholeFlow)
    try:
        reason, period = _reason(run, system, whole, guess)
    except (Undefined, NoTorus):  # the map will meet that too, and say it
        return None
    if not reason:
        return None
    log.info("%s, so the map's torus is cut from the whole one", reason)
    free = () if problem.free is None and problem.shift is not None else problem.free
    dimension = problem.dimension if problem.dimension is None else problem.dimension + bool(system.section)
    asked = replace(problem, shift=None, free=free, dimension=dimension, map_shift=problem.shift, avoids_map=True)
    run.team = run.team.spreading(whole.is_large)
    try:
        return find(
            run, whole, asked, replace(guess, period=guess.period or period) if guess.periodic is not None else guess
        )
    except NoTorus as failure:
        if failure.status == "interrupted" or system.dimension > INTEGRATED_UP_TO or guess.torus:
            raise
        log.info("that ended as %s; integrating the map instead", failure.status)
        run.team = run.team.spreading(system.is_large)
        return None


def _reason(run: Run, system: System, whole: WholeFlow, guess: Guess) -> tuple[str, float | None]:
    """And the period of the guess's orbit, if that has been found on the way."""
    if guess.torus:
        return "guess.torus is a whole torus" * guess.torus.system.is_whole, None
    point = next((each for each in (guess.start, guess.periodic, guess.mean) if each is not None), None)
    if point is None or (guess.start is not None and system.dimension <= STORED_UP_TO):
        return "", None
    tried, period = near(run.team, paced(whole, whole.forcing), point), system.period or guess.period
    assert isinstance(tried, WholeFlow)
    if system.dimension > STORED_UP_TO:
        period = period or run.team.lead(lambda: tracing.time_scale(tried, point, False)[0])
        if system.dimension > INTEGRATED_UP_TO:
            return f"the field has {system.dimension} states", period
        if run.team.lead(lambda: tracing.trajectory(tried, point, period, 1e-6).is_stiff):
            return "the field is stiff", period
    if guess.start is not None:
        return "", None
    if not system.section:
        with run.team.agreement():
            mean = sparsity.mean(tried, point[:, None], np.zeros((len(tried.forcing), 1))).toarray()
        growth = np.exp(min(np.linalg.eigvals(mean).real.max() * tried.rate * period, 700))
        is_periodic = guess.periodic is not None and len(tried.forcing) == 1
        return "the map is very unstable" * bool(growth > UNSTABLE and (is_periodic or guess.is_flat)), period
    rough = near(run.team, system.given, point, 1e-5)
    matrix = run.team.lead(lambda: rough.linearize(rough.arrival(point)[:, None], np.empty((0, 1))).assembled())
    is_unstable = guess.periodic is not None and abs(np.linalg.eigvals(matrix[..., 0])).max() > UNSTABLE
    return "the map is very unstable" * bool(is_unstable), getattr(rough, "return_time", None)


def is_point(system: System, is_whole: bool, dimension: object, earlier: System | None) -> bool:
    """Whether a fixed point or an equilibrium is asked for."""
    if len(system.forcing) or (is_whole and system.period):
        return False
    if earlier is not None and earlier.is_point and dimension not in (None, 0):
        raise InputError("guess.torus is a fixed point; give it as guess.periodic, or use `branch`")
    return dimension == 0 or bool(earlier and earlier.is_point and earlier.is_whole == is_whole)
