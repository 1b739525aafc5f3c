"""Branching off a fixed point or a periodic orbit along its centre direction. Everything here is collective.

A symplectic system has a family of tori there. This takes the one with the amplitude that is given, or else with the
problem's shift, or in the plane with its energy. A dissipative system has one torus, which has to be sought.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from newtori.arrays import wrap
from newtori.descent import Attempt, Grids, Run
from newtori.equations import Closure, MapEquation, Problem, State, Tolerance, forms, scales
from newtori.equations.dilation import DILATION, Dilated
from newtori.equations.quantities import AMPLITUDE, ENERGY, Shift, energy_of
from newtori.errors import InputError, NoTorus, Undefined
from newtori.families.family import Family
from newtori.families.predictor import extrapolate
from newtori.families.route import Route
from newtori.grid import series
from newtori.guesses.first import from_fit
from newtori.guesses.frequencies import Fit
from newtori.log import log
from newtori.spectrum.centre import centre

DEFAULT_AMPLITUDE = 1e-3  # times the size of the orbit, or 1 if that is ordinary
SEED = 0.1  # share of that at which the linearization serves as a guess for a circle
AMPLITUDES = (0.1, 0.3, 0.03, 1.0, 0.01)  # from which a flow's dissipative torus is sought, as shares of its size
TOLERANCE = 1e-9  # on the way
FARTHEST = 1e6  # amplitude, in the scale of the fixed point, up to which a dissipative circle is sought
OBLIQUE = 0.4  # share of the fixed point's speed across the section, at which circles that must still grow will miss it
FIND_BIRTH = "try across its bifurcation, which `continue` finds with torus.dimension one less"
_FREE_SHIFT = Closure((Shift(0),), symplectic=True)


def circle_round(run: Run, grids: Grids, point: State, amplitude: float | None, problem: Problem) -> State:
    """An invariant circle of a map, round this fixed point."""
    equation, x = forms.as_map(point.equation), point.layout.mean(point.coefficients)
    unit, exponent = centre(point)
    vector = unit.terms[:, 1] / np.sqrt(2)
    reach = run.team.lead(lambda: _linear_range(equation, x, vector))
    if not (abs(x) > TOLERANCE * equation.scale).any():  # it has shown no scales
        ring = np.outer(reach * vector, np.exp(1j * np.arange(8.0))).real / 4
        with run.team.agreement():
            equation = equation.rescaled(ring, np.empty((0, 8)))
    size, layout = min(amplitude or np.inf, SEED * DEFAULT_AMPLITUDE * reach), grids.first()
    coefficients = series.from_terms(layout, unit.k, _with_amplitude(unit, size).terms)
    seed = State(equation, layout, coefficients, unit.winding, unit.shift, point.constraints | {AMPLITUDE: size})
    if not equation.calibration.symplectic:
        if amplitude:
            log.warning("a dissipative system picks its own amplitude, so guess.amplitude is ignored")
        return _undilated(run, grids, replace(seed, equation=Dilated.of(equation, x, np.exp(-exponent.real))), equation)
    *_, state = _grow(run, grids, seed, _FREE_SHIFT, amplitude or size / SEED)
    if problem.shift is not None and not amplitude:
        return _reach(run, grids, state, "shift", _shift, seed.shift[0], abs(wrap(problem.shift))[0])
    if problem.energy is not None and equation.calibration.energy and ENERGY not in seed.constraints and not amplitude:
        return _reach(run, grids, state, "energy", _energy, equation.energy(x[:, None])[0], problem.energy)
    return state


def torus_round(run: Run, orbit: State, amplitude: float | None, problem: Problem) -> tuple[State, Grids]:
    """A whole torus of a flow, round this periodic orbit."""
    unit, exponent = centre(orbit, None if problem.frequencies is None else problem.frequencies[0])
    frequencies, found = problem.near(unit.shift).frequencies, orbit.calibration
    size = max(orbit.layout.norm(orbit.oscillation()), 1e-2 * float(found.scale.max()))
    energy = energy_of(orbit)

    def seed(amplitude: float) -> tuple[State, Grids]:
        state, grids = from_fit(run, orbit.equation, _with_amplitude(unit, amplitude))
        return replace(state, constraints=energy | {AMPLITUDE: AMPLITUDE.measure(state)}), grids

    default = DEFAULT_AMPLITUDE * float(scales.grouped(np.array([min(4 * size, found.scale.max())]))[0])
    if found.symplectic:
        thin, grids = seed(min(amplitude or default, default))
        closure = Closure((Shift(0), Shift(1)) if energy else (Shift(0),), symplectic=True)
        *_, state = _grow(run, grids, thin, closure, amplitude or thin.constraints[AMPLITUDE])
        if frequencies is None or amplitude:
            return state, grids
        if len(frequencies) == 1:
            return _reach(run, grids, state, "frequency", _shift, thin.shift[0], abs(frequencies[0]), closure), grids
        ratios = _ratio(thin), abs(frequencies[0] / frequencies[1])
        return _reach(run, grids, state, "ratio of frequencies", _ratio, *ratios, closure), grids
    if abs(exponent.real) < 1e-7 * found.frequency_scale:
        return seed(amplitude or default)
    for share in AMPLITUDES:  # Newton's method closes in on the torus from outside, and on the orbit from inside
        state, grids = seed(share * size)
        closure = Closure(tuple(Shift(axis) for axis in range(state.internal_angles)))
        attempt = Attempt(run, grids, closure, Tolerance.relative(1e-5), settles=False)
        try:
            return attempt.solve(replace(state, constraints=energy)).state, grids
        except NoTorus as failure:
            log.debug("from the amplitude %.2g, %s", share * size, failure.detail)
    raise NoTorus("degenerate", f"no torus was found round this periodic orbit; {FIND_BIRTH}")


def _with_amplitude(unit: Fit, amplitude: float) -> Fit:
    return replace(unit, terms=unit.terms * np.where(unit.k[:, 0], amplitude, 1))


def _linear_range(equation: MapEquation, x: np.ndarray, vector: np.ndarray) -> float:
    """The size of a flow's periodic orbit. For a fixed point x, how far along the vector the map stays about linear."""
    scale, extent = equation.scale, equation.extent(x)
    if extent is not None and (extent > 1e-6 * scale).any():
        typical = np.median(extent[extent > 1e-6 * scale], keepdims=True)
        return float(scales.grouped(np.minimum(typical, scale.max()))[0])
    if (abs(x) > TOLERANCE * scale).any() or equation.is_expensive:
        return float(scale.max())
    ring, nothing, sizes = np.outer(vector, np.exp(1j * np.arange(6.0))).real, np.empty((0, 6)), abs(vector) + 1e-300
    linear = equation.linearize(0 * ring, nothing).times(ring / scale[:, None]) * scale[:, None]
    for size in 10.0 ** np.arange(-20, 20):
        try:
            bend = equation.image(size * ring, nothing)[0] / size - linear
        except (InputError, Undefined):
            return size / 10
        if (share := abs(bend / sizes[:, None])[sizes > 1e-12 * sizes.max()].max()) > 0.1 and size > 1e-20:
            return float(scales.grouped(np.array([size / np.sqrt(share)]))[0])
    return 1.0


def _undilated(run: Run, grids: Grids, seed: State, equation: MapEquation) -> State:
    """Grows the circle of a dilated map, until it needs no dilation."""
    miss, upright, after = DILATION.value(seed) - 1, _speed_across(equation, seed), None
    circles = _grow(run, grids, seed, Closure((Shift(0), DILATION)), FARTHEST * equation.scale.max())
    try:
        for before, after in itertools.pairwise(circles):
            low, high = DILATION.value(before) - 1, DILATION.value(after) - 1
            if high * miss <= 0:
                guess = extrapolate([before, after], [low, high], 0.0, [Shift(0)], after.layout)
                return replace(guess, equation=equation, constraints={})
            if high / miss > 3:
                break
            if (share := _speed_across(equation, after) / upright) < OBLIQUE and high / miss > 0.1:
                raise NoTorus("undefined", f"its orbits already cross the section {1 / share:.0f} times more obliquely")
    except NoTorus as failure:
        if after is None:
            raise
        reached = after.constraints[AMPLITUDE]
        detail = f"any circle born here has an amplitude above {reached:.3g}, where {failure.detail}"
        advice = ", with a section that the whole torus crosses" if equation.section else ""
        raise NoTorus(failure.status, f"{detail}; try guess.start{advice}") from None
    raise NoTorus("degenerate", f"no circle grows out of this fixed point here; {FIND_BIRTH}")


def _speed_across(equation: MapEquation, state: State) -> float:
    """The least speed of the flow across the section, on this circle; 1 if there is no section."""
    x = state.points(state.transform())
    if not (equation.section and (flow := forms.in_time(equation, x))):
        return 1.0
    with state.layout.team.agreement():
        speeds = equation.section.sign * flow.crossing.field(x)[equation.section.coordinate] if x.size else np.empty(0)
    return max(-float(state.layout.team.max(-speeds.min(initial=np.inf))), 1e-300)


def _reach(
    run: Run,
    grids: Grids,
    state: State,
    name: str,
    quantity: Callable[[State], float],
    central: float,
    goal: float,
    closure: Closure = _FREE_SHIFT,
) -> State:
    """The torus on which a quantity is nearly `goal`. It leaves its `central` value as the amplitude squared."""
    for _ in range(20):
        moved, amplitude = quantity(state) - central, state.constraints[AMPLITUDE]
        has_moved = abs(moved) > 10 * TOLERANCE * state.equation.scale.max() / amplitude
        ratio = (goal - central) / moved if has_moved else np.inf
        if ratio <= 0:
            side = f"{'above' if moved > 0 else 'below'} {central:.10g}"
            raise NoTorus("degenerate", f"the circles round this periodic orbit have their {name} {side}")
        if abs(ratio - 1) < 1e-3:
            return state
        *_, state = _grow(run, grids, state, closure, amplitude * min(np.sqrt(ratio), 3))
    raise NoTorus("diverged", f"the circles round this periodic orbit do not reach the {name} {goal:.10g}")


def _shift(state: State) -> float:
    return float(state.shift[0])


def _ratio(state: State) -> float:
    return float(state.shift[0] / state.shift[1])


def _energy(state: State) -> float:
    return ENERGY.measure(state, state.points(state.transform()))


def _grow(run: Run, grids: Grids, state: State, closure: Closure, amplitude: float) -> Iterator[State]:
    """Yields the tori on the way from this guess, whose amplitude is a constraint, to that amplitude."""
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
