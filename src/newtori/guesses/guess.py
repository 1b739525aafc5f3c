"""The keys of a case's [guess], and the first state that they give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from newtori.arrays import wrap
from newtori.checks import real, reals, whole
from newtori.descent.grids import Grids
from newtori.descent.run import Run
from newtori.errors import InputError
from newtori.grid import series
from newtori.grid.layout import Layout, ladder
from newtori.guesses import following, periodic
from newtori.guesses.frequencies import Fit
from newtori.guesses.orbit import analyse
from newtori.invariance import sampling
from newtori.invariance.decay import Decay
from newtori.invariance.problem import Problem
from newtori.invariance.quantities import Member
from newtori.invariance.sampling import SAMPLE
from newtori.invariance.state import State
from newtori.invariance.tolerance import DEFAULT, Tolerance
from newtori.log import log
from newtori.systems.base import System

MAX_ITERATES = 10**7


@dataclass(frozen=True)
class Guess:
    mean: np.ndarray | None = None
    start: np.ndarray | None = None
    periodic: np.ndarray | None = None
    orbit: np.ndarray | None = None  # (d, n)
    torus: State | None = None
    transient: int | None = None
    iterates: int | None = None
    amplitude: float | None = None
    is_conservative: bool = False  # whether the system has turned out so, though it is not symplectic

    def checked(self, system: System) -> Guess:
        given = [key for key in ("mean", "start", "periodic", "orbit", "torus") if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(f"give guess.{given[0]} or guess.{given[1]}, not both")
        changes: dict = {}
        for key in {"mean", "start", "periodic"}.intersection(given):
            point = reals(f"guess.{key}", getattr(self, key))
            changes[key] = system.adopted(point, f"guess.{key}")
        for key, least in (("transient", 0), ("iterates", 1)):
            if getattr(self, key) is not None:
                changes[key] = whole(f"guess.{key}", getattr(self, key), least, MAX_ITERATES)
        if self.amplitude is not None:
            changes["amplitude"] = real("guess.amplitude", self.amplitude)
            if changes["amplitude"] <= 0 or self.periodic is None:
                raise InputError("guess.amplitude must be positive, and needs guess.periodic")
        return replace(self, **changes)

    @property
    def is_flat(self) -> bool:
        return all(part is None for part in (self.start, self.periodic, self.orbit, self.torus))


def first_state(run: Run, system: System, problem: Problem, guess: Guess) -> tuple[State, Grids]:
    """The guess, with its own shift and a calibrated system, and the grids for it. Collective.

    From a periodic orbit it is only a seed, which has yet to grow.
    """
    team, settings, tolerance = run.team, run.settings, Tolerance(run.settings.tolerance)
    axes = len(problem.shift) if problem.shift is not None else None
    axes = axes if problem.winding is None else problem.winding.shape[1]

    def grids_for(internal_angles: int) -> Grids:
        return Grids(team, system, internal_angles + len(system.forcing), settings)

    def near(point: np.ndarray, accuracy: float) -> System:
        x, theta = point[:, None] * (1 + 1e-8 * np.arange(SAMPLE)), np.zeros((len(system.forcing), SAMPLE))
        theta += np.arange(SAMPLE)
        with team.agreement():
            return system.calibrated(x, theta, accuracy)

    # Made first, so that bad sizes are refused before any orbit is followed.
    grids = grids_for(axes or int(not len(system.forcing))) if axes or guess.is_flat else None
    if guess.torus:
        grids = grids_for(guess.torus.internal_angles)
        state = _reused(system, guess.torus, grids, tolerance)
    elif guess.periodic is not None:
        if len(system.forcing) or (axes or 1) != 1:
            raise InputError("guess.periodic gives circles of unforced systems only")
        grids = grids_for(1)
        system = near(guess.periodic, DEFAULT)
        point = team.lead(partial(system.arrival, guess.periodic))
        return periodic.seed(run, grids, system, point, guess.amplitude, problem), grids
    elif guess.is_flat and (guess.mean is not None or not system.random_starts(following.STARTS)):
        assert grids
        state = _flat(system, problem, guess.mean, grids)
    else:
        if (start := guess.start) is not None:
            system = near(start, 1e-6)
            # The shift of a conservative orbit is kept, so it must not drift. Any other is only a first guess.
            keeps = bool(system.symplectic or guess.is_conservative)
            tracer = near(start, 1e-12) if keeps else system
            fit = team.lead(lambda: following.follow(tracer, start, guess.transient, guess.iterates, axes, keeps))
        elif (points := guess.orbit) is not None:
            first = guess.transient or 0
            points = points[:, first:][:, : guess.iterates]
            if points.shape[1] > 1:
                system = near(points[:, -1], 1e-6)
                team.lead(lambda: _warn_if_no_orbit(system, points, first))
            fit = team.lead(lambda: analyse(system, points, axes, first))
        else:
            search = system.random_starts(following.STARTS)
            assert search
            fit = following.search(team, *search, guess.transient, guess.iterates)
        log.info("the orbit has the shift %s, and fits a torus to %.0e", fit.shift.round(12).tolist(), fit.misfit)
        grids = grids_for(len(fit.shift) - len(system.forcing))
        state = _fitted(system, _reordered(fit, problem), grids)
    return fitted_to(state, problem, tolerance), grids


def fitted_to(state: State, problem: Problem, tolerance: Tolerance) -> State:
    """Oriented as the problem asks, with its own scales and a calibrated system. Collective."""
    state = _oriented(state, problem)
    if state.system.has_scale:  # from a start, which may have lain far from the torus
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
        raise InputError("give torus.rotation or torus.shift, or an orbit to measure it from, as in guess.start")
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


def _reordered(fit: Fit, problem: Problem) -> Fit:
    """A 2-torus without winding, with its angles swapped and reversed so that their shifts best match those given."""
    if problem.shift is None or len(problem.shift) != 2 or len(fit.shift) != 2 or fit.winding.any():
        return fit
    options = [np.eye(2, dtype=int)[order] * [a, b] for order in ([0, 1], [1, 0]) for a in (1, -1) for b in (1, -1)]
    misses = [abs(wrap(fit.shift @ option - problem.shift)).max() for option in options]
    best = options[int(np.argmin(misses))]
    return replace(fit, shift=fit.shift @ best % (2 * np.pi), k=fit.k @ best)


def _fitted(system: System, fit: Fit, grids: Grids) -> State:
    layout = Layout(grids.team, [ladder(2 * k + 2) for k in np.maximum(abs(fit.k).max(axis=0), 15)])
    terms = system.adopted(fit.terms, "the orbit")
    state = State(system, layout, series.from_terms(layout, fit.k, terms), system.adopted(fit.winding, ""), fit.shift)
    return state.on(grids.fitted(Decay(state), max(3 * fit.misfit, 1e-6)))


def _reused(system: System, old: State, grids: Grids, tolerance: Tolerance) -> State:
    if len(old.system.forcing) != len(system.forcing):
        raise InputError("guess.torus has another number of forced angles than this system")
    if old.system.has_scale and not system.name and old.system.dimension == system.dimension:
        system = system.replaced(scale=old.system.scale, has_scale=True)
    state = replace(
        old,
        system=system,
        held={held: value for held, value in old.held.items() if not isinstance(held, Member)},
        coefficients=system.adopted(old.coefficients, "guess.torus"),
        winding=system.adopted(old.winding, "guess.torus"),
        shift=np.concatenate([old.shift[: old.internal_angles], system.forcing]),
    )
    same = old.system.parameters.keys() == system.parameters.keys() and all(
        np.array_equal(value, system.parameters[name]) for name, value in old.system.parameters.items()
    )
    # High modes of a torus at other parameters are more harm than help.
    return state.on(grids.fitted(Decay(state), tolerance.strictest(state) / 100 if same else 1e-5))


def _oriented(state: State, problem: Problem) -> State:
    """The guess traced in the direction that the problem's winding or shift implies."""
    n = state.internal_angles
    given = problem.shift if problem.winding is None else problem.winding.T
    if given is not None and len(given) != n:
        raise InputError(f"the guess has {n} angle(s), but torus.rotation or torus.winding is for {len(given)}")
    turned = False
    if problem.winding is not None and (problem.winding.any() or state.winding[:, :n].any()):
        turned = np.array_equal(problem.winding, -state.winding[:, :n])
        if not turned and not np.array_equal(problem.winding, state.winding[:, :n]):
            raise InputError(f"torus.winding differs from that of the guess, {state.winding[:, :n].tolist()}")
    elif problem.shift is not None and n:
        forward, backward = (abs(wrap(problem.shift - sign * state.shift[:n])).max() for sign in (1, -1))
        turned = backward < (forward / 20 if state.winding.any() else forward)
    if turned and not len(state.system.forcing):
        log.info("the guess is traced backwards, to match the shift or winding given")
        state = replace(
            state, coefficients=state.coefficients.conj(), winding=-state.winding, shift=-state.shift % (2 * np.pi)
        )
    return state
