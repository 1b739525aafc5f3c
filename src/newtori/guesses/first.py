"""The first state that a guess gives."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from newtori.descent.grids import Grids
from newtori.descent.run import Run
from newtori.equations import sampling
from newtori.equations.decay import Decay
from newtori.equations.problem import Problem
from newtori.equations.quantities import KernelCoordinate
from newtori.equations.residual import Residual
from newtori.equations.sampling import SAMPLE
from newtori.equations.state import State
from newtori.equations.tolerance import DEFAULT, Tolerance
from newtori.errors import InputError, NoTorus
from newtori.grid import series
from newtori.grid.layout import Layout, ladder
from newtori.grid.team import Team
from newtori.guesses import curve, following, periodic, points
from newtori.guesses.frequencies import Fit
from newtori.guesses.guess import Guess
from newtori.guesses.orbit import analyse
from newtori.guesses.orientation import oriented, reordered
from newtori.log import log
from newtori.systems import scales, sparsity
from newtori.systems.base import System
from newtori.systems.iterate import raised, solver_form

EVEN = 1e-4  # residual below which the points of a curve are taken to be at even angles


def first_state(run: Run, system: System, problem: Problem, guess: Guess) -> tuple[State, Grids]:
    """The guess, with its own shift and a calibrated system, and the grids for it. Collective.

    From a periodic orbit it is only a seed, which has yet to grow.
    """
    team, settings, tolerance = run.team, run.settings, Tolerance(run.settings.tolerance)
    axes = problem.axes

    if system.is_point and not guess.torus:
        state = _at_rest(run, system, guess)
        return fitted_to(state, problem, tolerance), Grids(team, state.system, 1, settings)

    def grids_for(internal_angles: int) -> Grids:
        return Grids(team, system, internal_angles + len(system.forcing), settings)

    # Made first, so that bad sizes are refused before any orbit is followed.
    grids = grids_for(axes or int(not len(system.forcing))) if axes or guess.is_flat else None
    if guess.torus:
        grids = grids_for(guess.torus.internal_angles)
        state = _reused(system, guess.torus, grids, tolerance)
    elif guess.points is not None:
        state = _from_points(team, system, problem, guess)
        grids = grids_for(state.internal_angles)
        state = state.on(grids.fitted(Decay(state), 1e-7))
    elif guess.periodic is not None:
        if len(system.forcing) or (axes or 1) != 1:
            raise InputError("guess.periodic gives circles of unforced systems only")
        grids = grids_for(1)
        system = near(team, system, guess.periodic, DEFAULT)
        point = team.lead(partial(system.arrival, guess.periodic))
        if (power := team.lead(lambda: periodic.period(system, point))) > 1:
            log.info("guess.periodic has the period %d; solving for a chain, with system.power = %d", power, power)
            system = near(team, raised(system, power), point)
        return periodic.seed(run, grids, system, point, guess.amplitude, problem), grids
    elif guess.is_flat and (guess.mean is not None or not system.random_starts(following.STARTS)):
        assert grids
        state = _flat(system, problem, guess.mean, grids)
    else:
        if (start := guess.start) is not None:
            system = near(team, system, start, 1e-6)
            # The shift of a conservative orbit is kept, so it must not drift. Any other is only a first guess.
            keeps = bool(system.symplectic or guess.is_conservative)
            tracer = near(team, system, start, 1e-12) if keeps else system
            fit = team.lead(lambda: following.follow(tracer, start, guess.transient, guess.iterates, axes, keeps))
        elif (table := guess.orbit) is not None:
            first = guess.transient or 0
            table = table[:, first:][:, : guess.iterates]
            if table.shape[1] > 1:
                system = near(team, system, table[:, -1], 1e-6)
                team.lead(lambda: _warn_if_no_orbit(system, table, first))
            fit = team.lead(lambda: following.tabulated(system, table, axes, first))
        else:
            search = system.random_starts(following.STARTS)
            assert search
            fit = following.search(team, *search, guess.transient, guess.iterates)
        system = _form_of(system, fit, problem)
        log.info("the orbit has the shift %s, and fits a torus to %.0e", fit.shift.round(12).tolist(), fit.misfit)
        state, grids = _on_grid(run, system.unplanned(), reordered(fit, problem))
    return fitted_to(state, problem, tolerance), grids


def _at_rest(run: Run, system: System, guess: Guess) -> State:
    """A point as a constant function of the idle angle. The orbit of a start is first left to settle."""
    given, team = [each for each in (guess.periodic, guess.mean, guess.start) if each is not None], run.team
    if not given:
        raise InputError("with torus.dimension = 0, give the point as guess.periodic or guess.start")
    point = given[0]
    system = near(team, system, point)
    if system.is_whole:
        mean = team.lead(lambda: sparsity.mean(system, point[:, None], np.zeros((1, 1))))
        values = np.linalg.eigvals(mean.toarray()) if system.dimension <= 512 else np.ones(1)
        system = paced(system, abs(values[np.argsort(-values.real)[:2]]))
    else:
        moving, start = system.in_motion(), point
        count = (200 if system.is_integrated else 1000) if guess.transient is None else guess.transient
        if guess.start is not None and count:
            start = team.lead(lambda: moving.orbit(point, count)[:, -1])
        point = team.lead(partial(moving.arrival, start))
        if (power := team.lead(lambda: periodic.period(moving, point))) > 1:
            log.info("the point has the period %d; solving with system.power = %d", power, system.power * power)
            system = raised(system, power)
    layout, d = Grids(team, system, 1, run.settings).first(), system.dimension
    return State(system, layout, layout.add_constant(layout.zeros(d), point), np.zeros((d, 1), int), system.forcing)


def _form_of(system: System, fit: Fit, problem: Problem) -> System:
    """The equations of the torus that an orbit has turned out to lie on."""
    if fit.power > 1:
        power, chain = system.power * fit.power, f"the orbit lies on a chain of {fit.power} tori"
        if problem.fixes_shift:
            raise NoTorus("periodic", f"{chain}. Leave out the rotation, or give it for system.power = {power}")
        log.info("%s; solving for one of them, with system.power = %d", chain, power)
        system = raised(system, fit.power)
    if fit.covering:
        log.info("the orbit lies on a torus that closes after %s turn(s) of the forcing", list(fit.covering.turns))
        system = solver_form(system.given, False, fit.covering)
    return system


def near(team: Team, system: System, point: np.ndarray, accuracy: float = DEFAULT) -> System:
    """The system, tried out at one point. Collective."""
    x = point[:, None] * (1 + 1e-8 * np.arange(SAMPLE))
    with team.agreement():
        return system.calibrated(x, np.tile(np.arange(float(SAMPLE)), (len(system.forcing), 1)), accuracy)


def paced(system: System, frequencies: np.ndarray) -> System:
    """A whole flow with these frequencies for its scale of time."""
    if not (system.is_whole and frequencies.any()):
        return system
    return system.replaced(rate=float(scales.grouped(abs(frequencies).max(keepdims=True))[0]))


def from_fit(run: Run, system: System, fit: Fit) -> tuple[State, Grids]:
    """Collective."""
    state, grids = _on_grid(run, system, fit)
    return fitted_to(state, Problem(), Tolerance(run.settings.tolerance)), grids


def fitted_to(state: State, problem: Problem, tolerance: Tolerance) -> State:
    """Oriented as the problem asks, with its own scales and a calibrated system. Collective."""
    if problem.dimension not in (None, state.internal_angles):
        raise InputError(
            f"torus.dimension is {problem.dimension}, but the guess has {state.internal_angles} own angle(s)"
        )
    state = oriented(replace(state, system=paced(state.system, state.shift)), problem)
    if state.system.has_scale and not state.system.is_point:  # from a start, which may have lain far from the torus
        state = sampling.rescaled(state, 1e-13 * state.system.scale)
    return sampling.calibrated(state, tolerance)


def _warn_if_no_orbit(system: System, points: np.ndarray, first: int) -> None:
    """Only a warning, because a table made at other parameters is still a good guess."""
    rows = np.arange(points.shape[1] - 1)[-2 * SAMPLE :]
    images = system.image(points[:, rows], np.outer(system.forcing, first + rows))[0]
    changes = (system.difference(points[:, rows + 1], x) / system.scale[:, None] for x in (images, points[:, rows]))
    miss, stride = map(np.linalg.norm, changes)
    if miss > 0.3 * stride + 1e-6:
        log.warning("the rows of guess.orbit are not successive iterates of this system, so their shift may mislead")


def _flat(system: System, problem: Problem, mean: np.ndarray | None, grids: Grids) -> State:
    if mean is None and not system.integrable_limit:
        raise InputError("this system needs one of guess.start, guess.mean, guess.orbit, guess.periodic, guess.torus")
    if problem.shift is None and not len(system.forcing):
        keys = "torus.frequencies" if system.is_whole else "torus.rotation or torus.shift"
        raise InputError(f"give {keys}, or an orbit to measure it from, as in guess.start")
    own = np.empty(0) if problem.shift is None else problem.shift
    winding = np.zeros((system.dimension, grids.axes), int)
    if problem.winding is not None:
        winding[:, : len(own)] = problem.winding
    else:
        angles = [i for i in system.angles if not system.section or i != system.section.coordinate][: len(own)]
        winding[angles, range(len(angles))] = 1
    if len(own) and np.linalg.matrix_rank(winding) < len(own):
        raise InputError(
            f"a flat torus with {len(own)} angle(s) must wind in as many of system.angles, of which there are "
            f"{len(system.angles)}. Check torus.rotation and torus.winding, or give guess.start or guess.periodic"
        )
    shift, half = np.concatenate([own, system.forcing]), system.dimension // 2
    if mean is None:
        mean = np.concatenate([np.zeros(half), system.momenta(winding[:half] @ shift)])
    if system.section:
        mean = np.where(np.arange(len(mean)) == system.section.coordinate, system.section.value, mean)
    layout = grids.first()
    return State(system, layout, layout.add_constant(layout.zeros(system.dimension), mean), winding, shift)


def _on_grid(run: Run, system: System, fit: Fit) -> tuple[State, Grids]:
    grids = Grids(run.team, system, len(fit.shift), run.settings)
    least = np.array(grids.first().modes) - 1
    layout = Layout(grids.team, [ladder(2 * k + 2) for k in np.maximum(abs(fit.k).max(axis=0), least)])
    terms, winding = system.adopted(fit.terms, "the orbit"), system.adopted(fit.winding, "")
    state = State(system, layout, series.from_terms(layout, fit.k, terms), winding, fit.shift)
    return state.on(grids.fitted(Decay(state), max(3 * fit.misfit, 1e-6) / (100 if fit.is_sharp else 1))), grids


def _from_points(team: Team, system: System, problem: Problem, guess: Guess) -> State:
    assert guess.points is not None
    state = points.gridded(team, system, guess.points)
    n, given = state.internal_angles, problem.shift if guess.frequencies is None else guess.frequencies
    if given is not None and len(given) != n:
        raise InputError(
            f"guess.points has {n} angle(s) that are not forced, but {len(given)} frequencies or shifts are given"
        )
    if given is not None:
        state = replace(state, shift=np.concatenate([given, system.forcing]))
    state = sampling.calibrated(replace(state, system=paced(system, state.shift)), Tolerance.relative(1e-7))
    if system.is_whole or state.layout.axes > 1 or not n:
        return points.with_likely_shift(state) if n and given is None else state
    if given is not None and Residual(state, state.transform()).norm < EVEN:
        return state
    fit = team.lead(lambda: analyse(state.system, curve.iterates(state.system, np.array(guess.points, float)), 1))
    layout = Layout(team, [ladder(2 * abs(fit.k).max() + 2)])
    state = State(state.system, layout, series.from_terms(layout, fit.k, fit.terms), fit.winding, fit.shift)
    return state.on(Layout(team, [max(32, ladder(2 * Decay(state).needs(0, max(10 * fit.misfit, 1e-5))))]))


def _reused(system: System, old: State, grids: Grids, tolerance: Tolerance) -> State:
    if old.system.is_whole != system.is_whole:
        raise InputError("guess.torus is the whole torus of a flow: set torus.whole = true")
    old = old.on(Layout(grids.team, old.layout.shape, old.layout.modes))
    if len(old.system.forcing) != len(system.forcing):
        raise InputError("guess.torus has another number of forced angles than this system")
    if old.system.has_scale and not system.name and old.system.dimension == system.dimension:
        system = system.replaced(scale=old.system.scale, has_scale=True)
    state = replace(
        old,
        system=system,
        constraints={held: value for held, value in old.constraints.items() if not isinstance(held, KernelCoordinate)},
        coefficients=system.adopted(old.coefficients, "guess.torus"),
        winding=system.adopted(old.winding, "guess.torus"),
        shift=np.concatenate([old.shift[: old.internal_angles], system.forcing]),
    )
    same = old.system.parameters.keys() == system.parameters.keys() and all(
        np.array_equal(value, system.parameters[name]) for name, value in old.system.parameters.items()
    )
    # High modes of a torus at other parameters are more harm than help.
    return state.on(grids.fitted(Decay(state), tolerance.strictest(state) / 100 if same else 1e-5))
