"""First states for the torus of a stepper's time-T map, with a first T if it is not forced. Collective."""

from dataclasses import replace

import numpy as np

from newtori.arrays import largest
from newtori.descent import Grids, Run
from newtori.equations import Problem, State, forms, sampling, scales
from newtori.equations.points import gridded
from newtori.equations.stepped import SteppedMap
from newtori.errors import InputError, NoTorus
from newtori.grid import gather
from newtori.guesses import series, stepping
from newtori.guesses.first import on_grid
from newtori.guesses.guess import Guess
from newtori.log import log
from newtori.models.stepper import with_period
from newtori.solving import map_guess

PERIODS = 16, 120, 400  # that an unforced orbit is sampled for: for a periodic orbit, a circle, and more angles


def first(run: Run, equation: SteppedMap, problem: Problem, guess: Guess) -> tuple[State, Grids, Problem]:
    ledger = equation.ledger
    calls, for_guess = ledger.calls, ledger.for_guess
    try:
        if guess.series:
            guess = _fitted(run, equation, problem, guess)
        equation, guess = _with_period(equation, guess)
        if guess.torus and not guess.torus.equation.is_like(equation):
            guess = _cut(guess.torus, equation, guess)
        if (point := guess.point if guess.orbit is None else guess.orbit[:, -1]) is not None:
            equation = sampling.on_leader(
                run.team, equation, lambda: equation.checked(point[:, None], np.empty((0, 1)))
            )
        if guess.start is not None and equation.model.drifts:
            equation, guess = _followed(run, equation, problem, guess)
        state, grids, problem = map_guess.first(run, equation, problem, guess)
    finally:
        ledger.for_guess = for_guess + ledger.calls - calls
    stepper = state.equation
    assert isinstance(stepper, SteppedMap)
    unchecked = stepper.with_measurements(stepper.measurements._replace(noise=0.0))  # that was the noise at a start
    return sampling.checked(replace(state, equation=unchecked)), grids, problem


def _fitted(run: Run, equation: SteppedMap, problem: Problem, guess: Guess) -> Guess:
    """With the flow's whole torus in place of the series. Its last angle is the one that turns once in T."""
    assert guess.series
    (t, x), flow = guess.series, forms.underlying_flow(equation.model)
    series.require_rows(t)
    flow = flow.recalibrated(
        scale=np.where(np.isin(range(len(x)), flow.model.angles), flow.scale, scales.grouped(largest(x)))
    )
    is_free = equation.model.has_free_period
    axes = None if problem.axes is None else problem.axes + is_free
    fit = run.team.lead(lambda: series.fit(flow, t, x, axes))
    log.info("the series has the frequencies %s, and fits a torus to %.0e", fit.shift.round(12).tolist(), fit.misfit)
    if is_free and guess.period:
        order = np.argsort(-abs(np.log(fit.shift * guess.period / (2 * np.pi))))
        fit = replace(fit, shift=fit.shift[order], k=fit.k[:, order], winding=fit.winding[:, order])
    return replace(guess, series=None, torus=on_grid(run, flow, fit)[0], period=None if is_free else guess.period)


def _with_period(equation: SteppedMap, guess: Guess) -> tuple[SteppedMap, Guess]:
    """With guess.period as its T, or else that of guess.torus."""
    model, period, torus = equation.model, guess.period, guess.torus
    if not model.drifts:
        if period is not None:
            raise InputError("system.period fixes the period of a forced stepper, so leave out guess.period")
        return equation, guess
    if period is None and torus and torus.equation.is_like(equation):
        period = torus.model.period
    elif period is None and torus and torus.layout.axes:
        period = 2 * np.pi / abs(torus.shift[-1])
    if period is None:
        raise InputError("a stepper needs system.period if it is forced, and else guess.period, roughly its T")
    return equation.with_model(with_period(model, period)), guess


def _cut(whole: State, equation: SteppedMap, guess: Guess) -> Guess:
    """With the part of a flow's whole torus at which its last angle is zero, in place of that torus."""
    if not whole.layout.axes or len(whole.equation.forcing) > 1:
        raise InputError("for a stepper, guess.torus must have an angle, and at most one that is forced")
    points = gather(whole.layout.team, whole.points(whole.transform())).reshape(-1, *whole.layout.shape)[..., 0]
    if points.ndim == 1:
        return replace(guess, torus=None, periodic=points)
    shift = 2 * np.pi * (whole.shift[:-1] / abs(whole.shift[-1]) % 1)
    return replace(guess, torus=replace(gridded(whole.layout.team, equation, points), shift=shift))


def _followed(run: Run, equation: SteppedMap, problem: Problem, guess: Guess) -> tuple[SteppedMap, Guess]:
    """With the period that the orbit of guess.start shows, and with its iterates in place of that start."""
    start, is_point = guess.required_point, problem.seeks_point(equation)
    count = max(guess.iterates or PERIODS[0 if is_point else min(problem.axes or 1, 2)], PERIODS[0])
    period, points, is_periodic = run.team.lead(lambda: stepping.followed(equation, start, guess.transient, count))
    if is_periodic and not is_point:
        raise NoTorus("periodic", f"the orbit settles on a periodic orbit of period {period:.6g}, not a torus")
    log.info("the orbit turns with the period %.8g", period)
    guess = replace(guess, start=None, transient=None, iterates=None)
    guess = (
        replace(guess, periodic=points[:, -1]) if is_point else replace(guess, orbit=points[:, :: equation.model.power])
    )
    return equation.with_model(with_period(equation.model, period)), guess
