"""Growing a circle out of a fixed point of the map. Everything here is collective."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from newtori.arrays import wrap
from newtori.descent.attempt import Attempt
from newtori.descent.grids import Grids
from newtori.descent.run import Run
from newtori.equations.closure import Closure
from newtori.equations.problem import Problem
from newtori.equations.quantities import AMPLITUDE, ENERGY, HOMOTOPY, Shift
from newtori.equations.state import State
from newtori.equations.tolerance import Tolerance
from newtori.errors import NoTorus
from newtori.families.family import Family
from newtori.families.predictor import extrapolate
from newtori.families.route import Route
from newtori.guesses.periodic import SEED, centre_pair
from newtori.log import log
from newtori.systems.base import System
from newtori.systems.linearization import Linearization, Spread, Stored, locally

TOLERANCE = 1e-9  # on the way
FARTHEST = 1e6  # amplitude, in the scale of the fixed point, up to which a dissipative circle is sought
OBLIQUE = 0.4  # share of the fixed point's speed across the section, at which circles that must still grow will miss it
FIND_BIRTH = "try across its bifurcation, which `continue` finds with torus.dimension one less"
_FREE_SHIFT = Closure((Shift(0),), True)


def grown(run: Run, grids: Grids, seed: State, amplitude: float | None, problem: Problem) -> State:
    """An invariant circle, from the tiny one of the linearization.

    A symplectic system has a family of them: this takes the one with the amplitude, or else with the problem's shift,
    or in the plane with its energy.
    """
    system, centre = seed.system, seed.layout.mean(seed.coefficients)
    if system.symplectic:
        *_, state = _grow(run, grids, seed, _FREE_SHIFT, amplitude or seed.constraints[AMPLITUDE] / SEED)
        if problem.shift is not None and not amplitude:
            return _reach(run, grids, state, "shift", _shift, seed.shift[0], abs(wrap(problem.shift))[0])
        if problem.energy is not None and system.has_energy and ENERGY not in seed.constraints and not amplitude:
            return _reach(run, grids, state, "energy", _energy, system.energy(centre[:, None])[0], problem.energy)
        return state
    if amplitude:
        log.warning("a dissipative system picks its own amplitude, so guess.amplitude is ignored")

    # Dilated about its fixed point, the map has circles of every small amplitude. Ours has no dilation.
    multiplier = run.team.lead(lambda: centre_pair(system, centre)[0])
    state = replace(seed, system=_Dilated(system, centre, 1 / abs(multiplier)))
    miss = state.system.homotopy - 1
    upright = _steepness(system, seed)
    circles, after = _grow(run, grids, state, Closure((Shift(0), HOMOTOPY)), FARTHEST * system.scale.max()), None
    try:
        for before, after in itertools.pairwise(circles):
            low, high = before.system.homotopy - 1, after.system.homotopy - 1
            if high * miss <= 0:
                guess = extrapolate([before, after], [low, high], 0.0, [Shift(0)], after.layout)
                return replace(guess, system=system, constraints={})
            if high / miss > 3:
                break
            if (share := _steepness(system, after) / upright) < OBLIQUE and high / miss > 0.1:
                raise NoTorus("undefined", f"its orbits already cross the section {1 / share:.0f} times more obliquely")
    except NoTorus as failure:
        if after is None or failure.status == "interrupted":
            raise
        detail = (
            f"any circle born here has an amplitude above {after.constraints[AMPLITUDE]:.3g}, where {failure.detail}"
        )
        raise NoTorus(
            failure.status,
            detail + "; try guess.start" + ", with a section that the whole torus crosses" * bool(system.section),
        ) from None
    raise NoTorus("degenerate", f"no circle grows out of this fixed point here; {FIND_BIRTH}")


def _steepness(system: System, state: State) -> float:
    """The least speed across the section, if there is one."""
    if not system.section:
        return 1.0
    field, x = system.given.crossing.field, state.points(state.transform())  # type: ignore[attr-defined]
    with state.layout.team.agreement():
        speeds = system.section.sign * field(x)[system.section.coordinate] if x.size else np.empty(0)
    return max(-float(state.layout.team.max(-speeds.min(initial=np.inf))), 1e-300)


def thickened(run: Run, grids: Grids, seed: State, amplitude: float | None, frequencies: np.ndarray | None) -> State:
    """The whole torus of a Hamiltonian flow with this amplitude, or else with these frequencies, from a thin one."""
    closure = Closure((Shift(0), *[Shift(1)] * (ENERGY in seed.constraints)), True)
    *_, state = _grow(run, grids, seed, closure, amplitude or seed.constraints[AMPLITUDE])
    if frequencies is None or amplitude:
        return state
    if len(frequencies) == 1:
        return _reach(run, grids, state, "frequency", _shift, seed.shift[0], abs(frequencies[0]), closure)
    ratios = _ratio(seed), abs(frequencies[0] / frequencies[1])
    return _reach(run, grids, state, "ratio of frequencies", _ratio, *ratios, closure)


def _ratio(state: State) -> float:
    return float(state.shift[0] / state.shift[1])


def _reach(
    run: Run,
    grids: Grids,
    state: State,
    name: str,
    quantity: Callable[[State], float],
    centre: float,
    goal: float,
    closure: Closure = _FREE_SHIFT,
) -> State:
    """The circle on which a quantity is nearly `goal`. It leaves its value at the centre as the amplitude squared."""
    for _ in range(20):
        moved = quantity(state) - centre
        noise = 10 * TOLERANCE * state.system.scale.max() / state.constraints[AMPLITUDE]
        ratio = (goal - centre) / moved if abs(moved) > noise else np.inf
        if ratio <= 0:
            side = "above" if moved > 0 else "below"
            raise NoTorus("degenerate", f"the circles round this periodic orbit have their {name} {side} {centre:.10g}")
        if abs(ratio - 1) < 1e-3:
            return state
        *_, state = _grow(run, grids, state, closure, state.constraints[AMPLITUDE] * min(np.sqrt(ratio), 3))
    raise NoTorus("diverged", f"the circles round this periodic orbit do not reach the {name} {goal:.10g}")


def _shift(state: State) -> float:
    return float(state.shift[0])


def _energy(state: State) -> float:
    return ENERGY.measure(state, state.points(state.transform()))


def _grow(run: Run, grids: Grids, state: State, closure: Closure, amplitude: float) -> Iterator[State]:
    tolerance = Tolerance.relative(TOLERANCE)
    known = [Attempt(run, grids, closure, tolerance, settles=False, is_judged=False).solve(state).state]
    yield known[0]
    while (reached := known[-1].constraints[AMPLITUDE]) != amplitude:
        goal = min(amplitude, 12 * reached)  # steps are judged against the longest, so that must grow with the circle
        route = Route(AMPLITUDE, goal, 2 * reached, goal / 2, tolerance, is_homotopy=True, is_judged=False)
        for count, solution in enumerate(Family(run, grids, closure, route, known)):
            yield solution.state
            known = [*known[-3:], solution.state]
            if count > 100:
                raise NoTorus("budget", "the circles round the periodic orbit grow too slowly")


class _Dilated(System):
    """centre + homotopy · (f(x) − centre)."""

    def __init__(self, system: System, centre: np.ndarray, homotopy: float) -> None:
        self.dimension, self.angles, self.parameters = system.dimension, system.angles, {}
        self.angle_periods = system.angle_periods
        self._system, self._centre, self.homotopy = system, centre[:, None], homotopy
        self.scale, self.noise, self.is_integrated = system.scale, system.noise, system.is_integrated

    @property
    def follows_torus(self) -> bool:
        return self.is_integrated

    def calibrated(self, x: np.ndarray, theta: np.ndarray, tolerance: float) -> Self:
        return type(self)(self._system.calibrated(x, theta, tolerance), self._centre[:, 0], self.homotopy)

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, None]:
        return self._centre + self.homotopy * self.difference(self._system.image(x, theta)[0], self._centre), None

    def linearize(self, x: np.ndarray, theta: np.ndarray, spread: Spread = locally) -> Linearization:
        return Stored(self.dimension, self.homotopy * self._system.linearize(x, theta, spread).assembled())
