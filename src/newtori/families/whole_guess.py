"""First states for the whole torus of a flow, some of which are found by solving something simpler. Collective."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from newtori.descent.attempt import Attempt
from newtori.descent.grids import Grids
from newtori.descent.run import Run, Solution
from newtori.equations import sampling
from newtori.equations.closure import Closure
from newtori.equations.problem import Problem
from newtori.equations.quantities import AMPLITUDE, ENERGY, Constraint, Shift
from newtori.equations.state import State
from newtori.equations.tolerance import Tolerance
from newtori.errors import InputError, NoTorus
from newtori.families import growth
from newtori.guesses import floquet, following, lifting, points, tracing
from newtori.guesses.first import first_state, from_fit, near, paced
from newtori.guesses.frequencies import Fit
from newtori.guesses.guess import Guess
from newtori.guesses.periodic import DEFAULT_AMPLITUDE
from newtori.log import log
from newtori.systems import scales
from newtori.systems.base import System
from newtori.systems.iterate import solver_form
from newtori.systems.whole import WholeFlow

Find = Callable[[Run, System, Problem, Guess], Solution]

ROUGH = 1e-6  # the tolerance of a map's torus that is only lifted
AMPLITUDES = (0.1, 0.3, 0.03, 1.0, 0.01)  # from which a dissipative torus is sought, as shares of the orbit's size


def first_whole(run: Run, system: System, problem: Problem, guess: Guess, find: Find) -> tuple[State, Grids]:
    assert isinstance(system, WholeFlow)
    team, source = run.team, system.source
    if system.is_point:
        return first_state(run, system, problem, guess)
    if guess.torus and not guess.torus.system.is_whole:
        return _from_map(run, system, _under_flow(system, guess.torus))
    if _goes_by_map(source, problem, guess):
        twin = (source.random_starts(following.STARTS) or [source])[0] if guess.is_flat else source
        twin = solver_form(twin, False, is_point=problem.axes == bool(source.section) and not len(source.forcing))
        try:
            with run.under(tolerance=None if source.symplectic is not False else ROUGH, grid=None, modes=None):
                return _from_map(run, system, find(run, twin, problem.for_map(), guess).state)
        except NoTorus as failure:
            if failure.status != "undefined" or guess.start is None or problem.shift is not None:
                raise
            log.info("%s, so the section is left aside", failure.detail)
    if guess.periodic is not None:
        return _from_periodic(run, system, problem, guess, find)
    if (start := guess.start) is None:
        return first_state(run, system, problem.for_whole(), guess)
    tried = near(team, paced(system, system.forcing), start)
    assert isinstance(tried, WholeFlow)
    keeps = bool(tried.symplectic or guess.is_conservative) and problem.frequencies is None
    fit = team.lead(lambda: tracing.follow(tried, start, guess.transient, guess.iterates, problem.axes, keeps))
    log.info("the orbit has the frequencies %s, and fits a torus to %.0e", fit.shift.round(12).tolist(), fit.misfit)
    return from_fit(run, tried, _matched(fit, problem.frequencies))


def _goes_by_map(source: System, problem: Problem, guess: Guess) -> bool:
    """Whether the case speaks of the map's torus, so that the whole one must be that."""
    speaks_of_map = problem.shift is not None or guess.orbit is not None
    if speaks_of_map and not source.has_map:
        raise InputError("a field with no period or section has no iterates: give torus.frequencies, or another guess")
    if guess.torus or guess.points is not None or problem.avoids_map:
        return False
    by_section = bool(source.section) and guess.period is None and (source.name or source.dimension <= 16)
    return bool(speaks_of_map or by_section or (source.name and guess.is_flat))


def _under_flow(system: WholeFlow, old: State) -> State:
    """A map's torus from a result, with the equations that it needs to be lifted."""
    flow = system.source.with_parameters(old.system.parameters) if not old.system.name else old.system.given
    flow = solver_form(flow.replaced(power=old.system.power), False, is_point=old.system.is_point)
    if old.system.section and not len(system.forcing):
        flow = flow.replaced(section=old.system.section)
    if (flow.dimension, bool(flow.section), len(flow.forcing)) != (
        len(old.winding),
        bool(old.system.section),
        len(old.system.forcing),
    ):
        raise InputError("guess.torus is not the torus of a map of this flow")
    if not flow.has_map:
        raise InputError("guess.torus is the torus of a map, which has nothing between its iterates")
    flow.load()
    return sampling.calibrated(replace(old, system=flow, constraints={}), Tolerance.relative(ROUGH / 100))


def _from_map(run: Run, system: WholeFlow, state: State) -> tuple[State, Grids]:
    if state.system.power > 1 and state.system.period:
        system = state.system.whole().replaced(memo=system.memo)  # type: ignore[assignment]
    given = state.system.whole().forcing
    found, grids = from_fit(run, system, lifting.lifted(state, given))
    if ENERGY in state.constraints:
        found = replace(found, constraints={ENERGY: state.constraints[ENERGY]})
    return found.under(found.system), grids


def _matched(fit: Fit, wanted: np.ndarray | None) -> Fit:
    """With the internal angles that have the frequencies nearest those wanted, if a small change of basis gives
    them."""
    if wanted is None or len(wanted) > 2 or len(fit.shift) > 3:
        return fit
    n, m = len(wanted), len(fit.shift)
    changes = np.tile(np.eye(m, dtype=int), (5 ** (n * m), 1, 1))
    changes[:, :n] = np.indices((5,) * (n * m)).reshape(n * m, -1).T.reshape(-1, n, m) - 2
    changes = changes[abs(np.linalg.det(changes)).round() == 1]
    misses = abs((changes @ fit.shift)[:, :n] - wanted).max(axis=1) + 0.005 * abs(fit.shift).max() * abs(changes).sum(
        axis=(1, 2)
    )
    best = changes[misses.argmin()]
    back = np.linalg.inv(best).round().astype(int)
    return replace(fit, shift=best @ fit.shift, k=fit.k @ back, winding=fit.winding @ back)


def _from_periodic(run: Run, system: WholeFlow, problem: Problem, guess: Guess, find: Find) -> tuple[State, Grids]:
    team, point, period = run.team, guess.periodic, floquet.period_of(system, guess.period)
    assert point is not None
    if problem.axes not in (None, 1 - len(system.forcing), 2 - len(system.forcing)):
        raise InputError("guess.periodic gives the orbit itself, or tori with one more angle")
    tried = near(team, paced(system, np.array([2 * np.pi / period])), point)
    assert isinstance(tried, WholeFlow)
    rough = points.gridded(team, tried, team.lead(lambda: floquet.rough_orbit(tried, point, period)))
    level = problem.energy
    if level is None and tried.has_energy and not len(system.forcing):
        level = float(tried.energy(point[:, None])[0])
    rough = replace(rough, shift=np.array([2 * np.pi / period]))
    try:
        with run.under(tolerance=None, grid=None, modes=None):
            orbit = find(run, tried, Problem(energy=level), Guess(torus=rough)).state
    except NoTorus as failure:
        raise NoTorus(failure.status, f"no periodic orbit was found near guess.periodic: {failure.detail}") from None
    if problem.axes == orbit.internal_angles:
        return orbit, Grids(team, orbit.system, 1, run.settings)
    unit, damping = floquet.centre(orbit, None if problem.frequencies is None else problem.frequencies[0])
    problem = problem.near(unit.shift)
    size = max(orbit.layout.norm(orbit.oscillation()), 1e-2 * float(orbit.system.scale.max()))

    def seed(amplitude: float) -> tuple[State, Grids]:
        state, grids = from_fit(
            run, orbit.system, replace(unit, terms=unit.terms * np.where(unit.k[:, 0], amplitude, 1))
        )
        held: dict[Constraint, float] = {held: value for held, value in orbit.constraints.items() if held == ENERGY}
        return replace(state, constraints=held | {AMPLITUDE: AMPLITUDE.measure(state)}), grids

    if orbit.system.symplectic or abs(damping) < 1e-7 * orbit.system.rate:
        default = DEFAULT_AMPLITUDE * float(scales.grouped(np.array([min(4 * size, orbit.system.scale.max())]))[0])
        if not orbit.system.symplectic:
            return seed(guess.amplitude or default)
        state, grids = seed(min(guess.amplitude or default, default))
        return growth.thickened(run, grids, state, guess.amplitude, problem.frequencies), grids
    return _dissipative(run, (seed(share * size) for share in AMPLITUDES))


def _dissipative(run: Run, seeds: Iterator[tuple[State, Grids]]) -> tuple[State, Grids]:
    """Newton's method closes in on the torus from outside, and on the orbit from inside."""
    for state, grids in seeds:
        state = replace(state, constraints={held: value for held, value in state.constraints.items() if held == ENERGY})
        closure = Closure(tuple(Shift(axis) for axis in range(state.internal_angles)))
        try:
            return Attempt(run, grids, closure, Tolerance.relative(1e-5), settles=False).solve(state).state, grids
        except NoTorus as failure:
            if failure.status == "interrupted":
                raise
    raise NoTorus("degenerate", f"no torus was found round this periodic orbit; {growth.FIND_BIRTH}")
