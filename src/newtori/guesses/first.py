"""The first state that a guess gives, and the grids for it. Everything here is collective."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from newtori.descent import Grids, Run
from newtori.equations import (
    Decay,
    Equation,
    FlowEquation,
    MapEquation,
    Problem,
    Residual,
    State,
    forms,
    neutral,
    points,
    sampling,
    sparsity,
)
from newtori.equations.angles import oriented
from newtori.equations.sampling import SAMPLE
from newtori.equations.tolerance import DEFAULT, Tolerance
from newtori.errors import InputError, NoTorus
from newtori.grid import Team, series
from newtori.grid.layout import Layout, ladder
from newtori.guesses import bases, curve, following, tracing
from newtori.guesses import series as time_series
from newtori.guesses.frequencies import Fit
from newtori.guesses.guess import Guess
from newtori.guesses.orbit import analyse
from newtori.linear.preconditioners import directions
from newtori.log import log

E = TypeVar("E", bound=Equation)

EVEN = 1e-4  # residual below which the points of a curve are taken to be at even angles


def of_map(run: Run, equation: MapEquation, problem: Problem, guess: Guess) -> tuple[State, Grids]:
    """A map's first state, from any guess but a periodic orbit. It has yet to be `fitted_to` the problem."""
    team, axes, transient, iterates = run.team, problem.axes, guess.transient, guess.iterates
    if axes or guess.is_flat:  # so that bad sizes are refused before any orbit is followed
        Grids(team, equation, (axes or int(not len(equation.forcing))) + len(equation.forcing), run.settings)
    if guess.points is not None:
        state = _from_points(team, equation, problem, guess)
        is_given = problem.shift is not None or guess.frequencies is not None
        if state.layout.axes == state.internal_angles == 1 and not (
            is_given and Residual(state, state.transform()).norm < EVEN
        ):
            state = _at_even_angles(team, forms.as_map(state.equation), guess.points)
        return _on_fitting_grid(run, state, 1e-7)
    if (start := guess.start) is not None:
        equation = near(team, equation, start, 1e-6)
        # The shift of a conservative orbit is kept, so it must not drift. Any other is only a first guess.
        is_conservative = bool(equation.calibration.symplectic or guess.is_conservative)
        tracer = near(team, equation, start, 1e-12) if is_conservative else equation
        fit = team.lead(lambda: following.follow(tracer, start, transient, iterates, axes, is_conservative))
    elif guess.orbit is not None:
        table = guess.orbit[:, transient or 0 :][:, :iterates]
        if table.shape[1] > 1:
            equation = near(team, equation, table[:, -1], 1e-6)
            team.lead(lambda: _warn_if_no_orbit(equation, table, transient or 0))
        fit = team.lead(lambda: following.tabulated(equation, table, axes, transient or 0))
    elif guess.is_flat and guess.mean is None and (small := equation.for_search()):
        fit = following.search(team, small, transient, iterates)
    else:
        return _given(run, equation, problem, guess)
    log.info("the orbit has the shift %s, and fits a torus to %.0e", fit.shift.round(12).tolist(), fit.misfit)
    equation = _form_of(equation, fit, problem)
    unplanned = equation.recalibrated(steps=replace(equation.calibration.steps, count=0))  # they suited one point
    return on_grid(run, unplanned, bases.nearest_shift(fit, problem.shift))


def of_flow(run: Run, equation: FlowEquation, problem: Problem, guess: Guess) -> tuple[State, Grids]:
    """A flow's first whole torus, from any guess but a periodic orbit or a torus of the flow's map."""
    if (start := guess.start) is not None:
        tried = near(run.team, forms.with_time_scale(equation, equation.forcing), start)
        is_conservative = problem.frequencies is None and bool(tried.calibration.symplectic or guess.is_conservative)
        follow = partial(tracing.follow, tried, start, guess.transient, guess.iterates, problem.axes, is_conservative)
        fit = run.team.lead(follow)
        log.info("the orbit has the frequencies %s, and fits a torus to %.0e", fit.shift.round(12).tolist(), fit.misfit)
        return from_fit(run, tried, bases.nearest_frequencies(fit, problem.frequencies))
    if guess.series is not None:
        tried, fit = of_series(run.team, equation, *guess.series, problem.axes)
        return from_fit(run, tried, bases.nearest_frequencies(fit, problem.frequencies))
    problem = problem.for_whole()
    if guess.points is None:
        state, grids = _given(run, equation, problem, guess)
    else:
        state, grids = _on_fitting_grid(run, _from_points(run.team, equation, problem, guess), 1e-7)
    return fitted_to(state, problem, Tolerance(run.settings.tolerance)), grids


def of_series(
    team: Team, equation: FlowEquation, t: np.ndarray, x: np.ndarray, axes: int | None = None
) -> tuple[FlowEquation, Fit]:
    """The equation calibrated near the states x (d, n) at the times t (n,), and the torus that they lie on."""
    time_series.require_rows(t)
    x, rows = equation.model.adopted(x, "guess.series"), np.linspace(len(t) // 2, len(t) - 1, SAMPLE).astype(int)
    timed = forms.with_time_scale(equation, equation.forcing)
    tried = _calibrated(team, timed, x[:, rows], np.outer(equation.forcing, t[rows]) % (2 * np.pi), DEFAULT)
    fit = team.lead(lambda: time_series.fit(tried, t, x, axes))
    log.info("the series has the frequencies %s, and fits a torus to %.0e", fit.shift.round(12).tolist(), fit.misfit)
    return tried, fit


def at_point(run: Run, equation: Equation, point: np.ndarray) -> tuple[State, Grids]:
    """A point (d,), as a torus with no angles."""
    grids, d = Grids(run.team, equation, 0, run.settings), equation.dimension
    layout = grids.first()
    coefficients = layout.add_constant(layout.zeros(d), point)
    return State(equation, layout, coefficients, np.zeros((d, 0), int), np.empty(0)), grids


def near_equilibrium(run: Run, equation: Equation, point: np.ndarray) -> tuple[State, Grids]:
    """A point (d,) of a flow, with the time scale of its two leading eigenvalues that are not a symmetry's."""
    equation = near(run.team, equation, point)

    def leading() -> np.ndarray:
        mean, drifts = sparsity.mean(equation, point[:, None], np.empty((0, 1))), equation.model.drifts
        rates = abs(directions.eigenpairs(mean, equation.left_side, 2 + len(drifts))[0])
        return rates * equation.calibration.frequency_scale

    return at_point(run, forms.with_time_scale(equation, run.team.lead(leading)), point)


def near(team: Team, equation: E, point: np.ndarray, accuracy: float = DEFAULT) -> E:
    """The equation, calibrated at one point (d,)."""
    x = point[:, None] * (1 + 1e-8 * np.arange(SAMPLE))
    return _calibrated(team, equation, x, np.tile(np.arange(float(SAMPLE)), (len(equation.forcing), 1)), accuracy)


def _calibrated(team: Team, equation: E, x: np.ndarray, theta: np.ndarray, accuracy: float) -> E:
    with team.agreement():
        equation = equation.calibrated(x, theta, accuracy)
    return equation.with_structure(x, theta, team)


def from_fit(run: Run, equation: Equation, fit: Fit) -> tuple[State, Grids]:
    """The state of a fitted series, with its equation calibrated on it."""
    if fit.drifts:
        equation = equation.with_model(replace(equation.model, drifts=fit.drifts))
    state, grids = (
        on_grid(run, equation, fit) if len(fit.shift) else near_equilibrium(run, equation, fit.terms[:, 0].real)
    )
    return fitted_to(state, Problem(), Tolerance(run.settings.tolerance)), grids


def fitted_to(state: State, problem: Problem, tolerance: Tolerance) -> State:
    """Oriented as the problem asks, with its own scales and a calibrated equation."""
    if problem.dimension not in (None, state.internal_angles):
        raise InputError(
            f"torus.dimension is {problem.dimension}, but the guess has {state.internal_angles} own angle(s)"
        )
    state = oriented(replace(state, equation=forms.with_time_scale(state.equation, state.shift)), problem)
    if state.calibration.has_scale and state.layout.axes:  # from a start, which may have lain far from the torus
        state = sampling.rescaled(state, 1e-13 * state.equation.scale)
    return sampling.calibrated(state, tolerance)


def _given(run: Run, equation: Equation, problem: Problem, guess: Guess) -> tuple[State, Grids]:
    """The state of guess.torus, or else a flat one."""
    forced = len(equation.forcing)
    internal = guess.torus.internal_angles if guess.torus else problem.axes or int(not forced)
    grids = Grids(run.team, equation, internal + forced, run.settings)
    if guess.torus:
        return _reused(equation, guess.torus, grids, Tolerance(run.settings.tolerance)), grids
    return _flat(equation, problem, guess.mean, grids), grids


def _form_of(equation: MapEquation, fit: Fit, problem: Problem) -> MapEquation:
    """The equation of the torus that an orbit has turned out to lie on."""
    if fit.power > 1:
        power, chain = equation.model.power * fit.power, f"the orbit lies on a chain of {fit.power} tori"
        if problem.fixes_shift:
            raise NoTorus("periodic", f"{chain}. Leave out the rotation, or give it for system.power = {power}")
        log.info("%s; solving for one of them, with system.power = %d", chain, power)
        equation = equation.raised(fit.power)
    if fit.covering:
        log.info("the orbit lies on a torus that closes after %s turn(s) of the forcing", list(fit.covering.turns))
        equation = replace(equation, covering=fit.covering)
    return equation


def _warn_if_no_orbit(equation: MapEquation, table: np.ndarray, first: int) -> None:
    """Only a warning, because a table made at other parameters is still a good guess."""
    rows = np.arange(table.shape[1] - 1)[-2 * SAMPLE :]
    images = equation.image(table[:, rows], np.outer(equation.forcing, first + rows))[0]
    changes = (equation.model.difference(table[:, rows + 1], x) for x in (images, table[:, rows]))
    miss, stride = (np.linalg.norm(change / equation.scale[:, None]) for change in changes)
    if miss > 0.3 * stride + 1e-6:
        log.warning("the rows of guess.orbit are not successive iterates of this system, so their shift may mislead")


def _flat(equation: Equation, problem: Problem, mean: np.ndarray | None, grids: Grids) -> State:
    """x(s) = winding · s + mean. A built-in has its own mean: the momenta that give the shift without the coupling."""
    model, section, d = equation.model, equation.section, equation.dimension
    if mean is None and not (model.couplings and equation.is_trusted):
        raise InputError("this system needs one of guess.start, guess.mean, guess.orbit, guess.periodic, guess.torus")
    if problem.shift is None and not len(equation.forcing):
        raise InputError(f"give {equation.left_side.shift_keys}, or an orbit to measure it from, as in guess.start")
    internal = np.empty(0) if problem.shift is None else problem.shift
    winding = np.zeros((d, grids.axes), int)
    if problem.winding is not None:
        winding[:, : len(internal)] = problem.winding
    else:
        angles = [i for i in model.angles if not section or i != section.coordinate][: len(internal)]
        winding[angles, range(len(angles))] = 1
    if len(internal) and np.linalg.matrix_rank(winding) < len(internal):
        raise InputError(
            f"a flat torus with {len(internal)} angle(s) must wind in as many of system.angles, of which there are "
            f"{len(model.angles)}. Check torus.rotation and torus.winding, or give guess.start or guess.periodic"
        )
    shift = np.concatenate([internal, equation.forcing])
    if mean is None:
        mean = np.concatenate([np.zeros(d // 2), winding[: d // 2] @ shift / model.power / (model.period or 1)])
    if section:
        mean = np.where(np.arange(d) == section.coordinate, section.value, mean)
    layout = grids.first()
    return State(equation, layout, layout.add_constant(layout.zeros(d), mean), winding, shift)


def on_grid(run: Run, equation: Equation, fit: Fit) -> tuple[State, Grids]:
    """The state of a fitted series, on the smallest grid that holds it."""
    least = np.array(Grids(run.team, equation, len(fit.shift), run.settings).first().modes) - 1
    layout = Layout(run.team, [ladder(2 * k + 2) for k in np.maximum(abs(fit.k).max(axis=0), least)])
    terms, winding = equation.model.adopted(fit.terms, "the orbit"), equation.model.adopted(fit.winding, "")
    state = State(equation, layout, series.from_terms(layout, fit.k, terms), winding, fit.shift)
    size = max(float(Decay(state).beyond[0][1]), 1.0)  # of which the misfit is a share
    return _on_fitting_grid(run, state, max(3 * fit.misfit, 1e-6) * size / (100 if fit.is_sharp else 1))


def _on_fitting_grid(run: Run, state: State, faintest: float) -> tuple[State, Grids]:
    """On the smallest grid that holds its modes above `faintest`, in the scales."""
    grids = Grids(run.team, state.equation, state.layout.axes, run.settings)
    return state.on(grids.fitted(Decay(state), faintest)), grids


def _from_points(team: Team, equation: Equation, problem: Problem, guess: Guess) -> State:
    """The torus through guess.points, with the shift that is given, or else the likeliest."""
    assert guess.points is not None
    state = points.gridded(team, equation, guess.points)
    n, given = state.internal_angles, problem.shift if guess.frequencies is None else guess.frequencies
    if given is not None and len(given) != n:
        raise InputError(
            f"guess.points has {n} angle(s) that are not forced, but {len(given)} frequencies or shifts are given"
        )
    if given is not None:
        state = replace(state, shift=np.concatenate([given, equation.forcing]))
    state = replace(state, equation=forms.with_time_scale(equation, state.shift))
    state = sampling.calibrated(state, Tolerance.relative(1e-7))
    return points.with_likely_shift(state) if n and given is None else state


def _at_even_angles(team: Team, equation: MapEquation, unevenly: np.ndarray) -> State:
    """The circle through points (d, N) that are in order along it, in the angle that the map shifts rigidly."""
    fit = team.lead(lambda: analyse(equation, curve.iterates(equation, np.array(unevenly, float)), 1))
    layout = Layout(team, [ladder(2 * abs(fit.k).max() + 2)])
    state = State(equation, layout, series.from_terms(layout, fit.k, fit.terms), fit.winding, fit.shift)
    return state.on(Layout(team, [max(32, ladder(2 * Decay(state).needs(0, max(10 * fit.misfit, 1e-5))))]))


def _reused(equation: Equation, old: State, grids: Grids, tolerance: Tolerance) -> State:
    model = equation.model
    if not old.equation.is_like(equation):
        raise InputError("guess.torus is the whole torus of a flow: set torus.whole = true")
    old = old.on(Layout(grids.team, old.layout.shape, old.layout.modes))
    if len(old.equation.forcing) != len(equation.forcing):
        raise InputError("guess.torus has another number of forced angles than this system")
    if old.calibration.has_scale and not equation.is_trusted and old.model.dimension == model.dimension:
        equation = equation.recalibrated(scale=old.equation.scale, has_scale=True)
    state = replace(
        old.under(equation.recalibrated(frequency_scale=old.calibration.frequency_scale)),
        constraints=neutral.named(old),
        coefficients=model.adopted(old.coefficients, "guess.torus"),
        winding=model.adopted(old.winding, "guess.torus"),
    )
    same = old.model.parameters.keys() == model.parameters.keys() and all(
        np.array_equal(value, model.parameters[name]) for name, value in old.model.parameters.items()
    )
    # High modes of a torus at other parameters are more harm than help.
    return state.on(grids.fitted(Decay(state), tolerance.strictest(state) / 100 if same else 1e-5))
