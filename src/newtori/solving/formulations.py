"""Which equations are tried for a problem, in order: that of the whole torus, that of the map's, or both."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from newtori.descent import Run
from newtori.equations import Equation, FlowEquation, Problem, forms, sparsity
from newtori.equations.covering import ONCE
from newtori.equations.linearization import STORED_UP_TO
from newtori.errors import NoTorus, Undefined
from newtori.guesses import tracing
from newtori.guesses.first import near
from newtori.guesses.guess import Guess
from newtori.log import log
from newtori.models.stepper import is_stepper
from newtori.solving import flow_guess, map_guess, stepper_guess
from newtori.solving.start import Formulation

INTEGRATED_UP_TO = 64  # dimension, beyond which d tangent vectors at each point cost more than an angle
UNSTABLE = 1e6  # growth in one iterate that leaves a map too few digits


def formulations(
    run: Run, equation: Equation, problem: Problem, guess: Guess, whole: bool | None
) -> Iterator[Formulation]:
    """For the `equation` that `whole` asks for. If that is None, a map's torus may be cut from the whole one."""
    if is_stepper(equation.model):
        yield Formulation(equation, problem, guess, stepper_guess.first)
        return
    if whole:
        yield Formulation(equation, problem, guess, flow_guess.first)
        return
    if whole is None and (better := _whole_instead(run, equation, problem, guess)):
        yield better
        if equation.dimension > INTEGRATED_UP_TO or guess.torus or equation.calibration.function is None:
            return
        log.info("integrating the map instead")
    yield Formulation(equation, problem, guess, map_guess.first)


def _whole_instead(run: Run, equation: Equation, problem: Problem, guess: Guess) -> Formulation | None:
    """That of the whole torus of a flow whose map is wanted, if that is the better way to it."""
    model = equation.model
    if not equation.is_expensive or equation.is_trusted or guess.orbit is not None or guess.points is not None:
        return None
    if (problem.shift is not None and (model.section or guess.is_flat)) or problem.winding is not None:
        return None
    is_given = guess.torus and not guess.torus.equation.is_like(equation)
    flow = forms.flow_equation(model, guess.torus.equation.covering if guess.torus and is_given else ONCE)
    try:
        reason, period = ("guess.torus is a whole torus", None) if is_given else _reason(run, flow, guess)
    except (Undefined, NoTorus):  # the map will meet that too, and say it
        return None
    if not reason:
        return None
    log.info("%s, so the map's torus is cut from the whole one", reason)
    free = () if problem.free is None and problem.shift is not None else problem.free
    dimension = problem.dimension if problem.dimension is None else problem.dimension + bool(model.section)
    asked = replace(problem, shift=None, free=free, dimension=dimension, map_shift=problem.shift, avoids_map=True)
    guess = guess if guess.periodic is None else replace(guess, period=guess.period or period)
    return Formulation(flow, asked, guess, flow_guess.first)


def _reason(run: Run, flow: FlowEquation, guess: Guess) -> tuple[str, float | None]:
    """Why the whole torus is better, or nothing; and the period of the guess's orbit, if that is found on the way."""
    model, team, point = flow.model, run.team, guess.point
    if guess.series:
        return "guess.series is an orbit of the flow", None
    if model.mass and not guess.torus:
        return "the field has a mass matrix", None
    if point is None or (guess.start is not None and model.dimension <= STORED_UP_TO):
        return "", None
    tried = near(team, forms.with_time_scale(flow, flow.forcing), point)
    period = model.period * model.power if model.period else guess.period
    if model.dimension > STORED_UP_TO:
        period = span = period or team.lead(lambda: tracing.time_scale(tried, point)[0])
        if model.dimension > INTEGRATED_UP_TO:
            return f"the field has {model.dimension} states", period
        if team.lead(lambda: tried.trajectory(point, span, 1e-6).is_stiff):
            return "the field is stiff", period
    if guess.start is not None:
        return "", None
    if model.section:
        rough = near(team, forms.map_equation(replace(model, power=1)), point, 1e-5)
        matrix = team.lead(lambda: rough.linearize(rough.arrival(point)[:, None], np.empty((0, 1))).assembled())
        is_unstable = guess.periodic is not None and abs(np.linalg.eigvals(matrix[..., 0])).max() > UNSTABLE
        period = rough.calibration.steps.return_time
    else:
        with team.agreement():
            mean = sparsity.mean(tried, point[:, None], np.zeros((len(tried.forcing), 1))).toarray()
        rate = np.linalg.eigvals(mean).real.max() * tried.calibration.frequency_scale
        is_periodic = guess.periodic is not None and len(tried.forcing) == 1
        is_unstable = rate * period > np.log(UNSTABLE) and (is_periodic or guess.is_flat)
    return "the map is very unstable" if is_unstable else "", period
