"""Choosing the closure that a problem calls for. Everything here is collective."""

from dataclasses import replace

import numpy as np

from newtori.arrays import wrap
from newtori.equations import damping, integrals, neutral, sampling
from newtori.equations.closure import Closure
from newtori.equations.names import Name
from newtori.equations.problem import Problem
from newtori.equations.quantities import (
    AMPLITUDE,
    ENERGY,
    FREQUENCY_SCALE,
    Action,
    Constraint,
    FrequencyScale,
    Invariant,
    KernelCoordinate,
    Quantity,
    Shift,
    energy_of,
)
from newtori.equations.residual import Residual
from newtori.equations.state import State
from newtori.errors import InputError
from newtori.grid import Transform

ABOVE_ERROR = 10  # times the residual of a guess, by which a gradient must stand out from the span of the others
DISTINCT = 0.1  # share by which it does so on any guess


def close(
    state: State, problem: Problem, transform: Transform, symplectic: bool, point: np.ndarray | None = None
) -> tuple[State, Closure]:
    """The closure, and the state with all that it must hold. It may lack unknowns: see `require_enough`.

    Invariants take their values at the `point` (d,) that the guess came from, if there is one.
    """
    equation, n, x = state.equation, state.internal_angles, state.points(transform)
    inherited, state = state.constraints, damping.anchored(replace(state, constraints={}), point)
    levels = _levels(state, inherited, transform, point)
    if symplectic and levels:  # a shift or an amplitude picks the torus; or else they do, as in any conservative system
        is_free = all(name.is_shift for name in problem.free) if problem.free else problem.shift is None
        symplectic = not is_free or AMPLITUDE in inherited or bool(n and problem.free == ())
    if problem.energy is not None and not equation.calibration.energy:
        raise InputError("torus.energy needs a system.energy that is conserved")
    if equation.is_whole and symplectic and not len(equation.forcing):
        return _hamiltonian(replace(state, constraints=inherited), problem, x)
    has_room = not symplectic or equation.dimension - bool(equation.section) > 2 * n
    if (
        equation.calibration.energy
        and not (symplectic and equation.is_whole)
        and (has_room or problem.energy is not None)
    ):
        if not has_room:
            raise InputError("the shift already fixes this torus, so leave out torus.energy or the shift")
        level = inherited.get(ENERGY) if problem.energy is None else problem.energy
        state = replace(state, constraints={ENERGY: ENERGY.measure(state, x) if level is None else level})

    free: tuple[Quantity, ...] = ()
    if problem.free is not None:
        free = tuple(dict.fromkeys(quantity for name in problem.free for quantity in name.quantities(state)))
    elif (problem.shift is None and AMPLITUDE in inherited) or (
        (problem.shift is None or equation.is_whole) and not symplectic
    ):
        free = tuple(Shift(axis) for axis in range(n))
    if AMPLITUDE in free:
        raise InputError("the amplitude is free unless it is held, so leave it out of torus.free")
    if symplectic and free:
        constraints = {
            pick: inherited.get(pick, pick.measure(state, x)) for pick in _picks(free, n, AMPLITUDE in inherited)
        }
        state = replace(state, constraints=state.constraints | constraints)
    if symplectic:
        return state, Closure(free, True)
    # A shift that is given, with too few unknowns, can only be met by letting conserved quantities vary.
    free += tuple(each for each in levels if each not in free)[: max(n - len(free), 0)]
    if len(free) < n and 0 < len(equation.calibration.linear_invariants or ()) <= neutral.MOST:
        state = neutral.released(state)
    return replace(state, constraints=state.constraints | levels), Closure(free)


def _levels(
    state: State, inherited: dict[Constraint, float], transform: Transform, point: np.ndarray | None
) -> dict[Constraint, float]:
    """The values of those of the named invariants that are independent on this guess."""
    equation, team = state.equation, state.layout.team
    if not equation.calibration.invariants:
        return {}
    least = float(np.clip(ABOVE_ERROR * Residual(state, transform).norm, integrals.DEPENDENT, DISTINCT))
    sample, x = sampling.sample(state)[0], state.points(transform)
    chosen = [Invariant(index) for index in team.lead(lambda: integrals.independent(equation, sample, least))]
    if point is not None:
        return team.lead(lambda: {each: float(equation.invariant(each.index, point[:, None])[0]) for each in chosen})
    return {each: inherited[each] if each in inherited else each.measure(state, x) for each in chosen}


def _hamiltonian(state: State, problem: Problem, x: np.ndarray) -> tuple[State, Closure]:
    """The whole tori of an autonomous Hamiltonian flow with n angles form a family of n parameters.

    Given frequencies fix one. An energy takes the place of their common factor, and an amplitude that of their ratio.
    """
    n, inherited = state.internal_angles, state.constraints
    constraints: dict[Constraint, float] = {}
    if state.calibration.energy and (problem.energy is not None or problem.shift is None):
        constraints[ENERGY] = (
            inherited.get(ENERGY, ENERGY.measure(state, x)) if problem.energy is None else problem.energy
        )
    free: tuple[Quantity, ...] = (FREQUENCY_SCALE,) if constraints else ()
    if problem.free:
        free = tuple(
            dict.fromkeys(
                quantity
                for name in problem.free
                for quantity in name.quantities(replace(state, constraints=constraints))
            )
        )
    elif problem.shift is None and AMPLITUDE in inherited and problem.free is None:
        free = (Shift(0), Shift(n - 1)) if constraints else (Shift(0),)
    picks: list[Constraint] = [AMPLITUDE] if AMPLITUDE in inherited else []
    picks += map(Action, range(n))
    if not len(constraints) <= len(free) <= n or AMPLITUDE in free or ENERGY in free:
        raise InputError(
            f"torus.free may name {len(constraints)} to {n} frequencies or parameters for this Hamiltonian flow"
        )
    constraints |= {pick: inherited.get(pick, pick.measure(state, x)) for pick in picks[: len(free) - len(constraints)]}
    return replace(state, constraints=constraints), Closure(free, True)


def require_enough(state: State, closure: Closure) -> None:
    """Refuses a closure with too many or too few unknowns for a dissipative system."""
    n = state.internal_angles
    if closure.symplectic or len(closure.free) == n:
        return
    if not n:
        raise InputError("the forcing fixes every shift of this torus, so leave out torus.free")
    options = " or ".join(f'["{name}"]' for name in ["shift", *state.model.parameters][:4])
    raise InputError(
        f"a dissipative system picks its own shift, so this torus needs {n} free unknown(s), and torus.free "
        f"names {len(closure.free)}. Free the shift or as many parameters, as in torus.free = {options}"
    )


def _picks(free: tuple[Quantity, ...], n: int, by_amplitude: bool) -> list[Constraint]:
    """What singles out one symplectic torus when these are free."""
    picks: list[Constraint] = [AMPLITUDE] if by_amplitude else [Action(axis) for axis in range(n)]
    if len(free) != n:
        picks = [Action(next((axis for axis in range(n) if quantity == Shift(axis)), 0)) for quantity in free]
    if len(set(picks)) != len(free) or len(free) > n:
        raise InputError(f"torus.free may name at most {n} unknown(s) for this symplectic system")
    return picks


def aimed(origin: State, closure: Closure, problem: Problem, is_measured: bool) -> tuple[State, State]:
    """The guess, with its shift modulo 2π as near as can be to the problem's; and the guess with that shift itself.

    Frequencies that are solved for keep the values of the guess, if those were measured on an orbit.
    """
    if problem.shift is None:
        return origin, origin
    wanted = replace(origin, shift=np.concatenate([problem.shift, origin.equation.forcing]))
    if not origin.equation.is_whole:
        return replace(origin, shift=wanted.shift + wrap(origin.shift - wanted.shift)), wanted
    for quantity in closure.free if is_measured else ():
        wanted = quantity.changed(wanted, quantity.value(origin))
    return origin, wanted


def describe(state: State, closure: Closure) -> str:
    parts = [] if closure.frees_shift else [f"the {state.left_side.shift_name} fixed"]
    parts = ["a fixed point"] if not state.layout.axes else parts
    if FREQUENCY_SCALE in closure.free:
        parts = ["the ratios of the frequencies fixed"]
    parts += [
        f"{quantity.label(state)} free"
        for quantity in closure.free
        if not isinstance(quantity, KernelCoordinate | FrequencyScale)
    ]
    parts += [f"{len(state.model.drifts)} drift(s) free"] if state.model.drifts else []
    parts += [
        f"{'' if isinstance(constraint, Invariant) else 'the '}{constraint} held at {value:.12g}"
        for constraint, value in neutral.named(state).items()
        if constraint not in closure.free
    ]
    parts += [f"{count} linear invariant(s) held"] if (count := len(state.calibration.linear_invariants or ())) else []
    count = sum(isinstance(constraint, KernelCoordinate) for constraint in state.constraints)
    parts += [f"{count} conserved quantit{'y' if count == 1 else 'ies'} found"] if count else []
    parts += [f"{count} unfolding term(s)"] if (count := closure.unfoldings(state)) else []
    return ", ".join(parts)


def unheld(state: State, closure: Closure) -> str | None:
    """A remark on the conserved quantities that may drift along a family, if there are any."""
    count = sum(isinstance(each, KernelCoordinate) and each not in closure.free for each in state.constraints)
    if not count:
        return None
    what, them = ("1 conserved quantity is", "it") if count == 1 else (f"{count} conserved quantities are", "them")
    return f"{what} not held, and may drift along a family: name {them} in system.invariants"


def varying(state: State, closure: Closure, name: Name) -> tuple[State, Closure, Quantity]:
    """The state and the closure under which the named quantity can vary along a family, and that quantity."""
    quantity, *others = name.quantities(state)
    if others:
        raise InputError(f"continuation.parameter must be one number, such as {name}[0]")
    energy = energy_of(state)
    if quantity == AMPLITUDE and AMPLITUDE not in state.constraints:
        is_autonomous = state.equation.is_whole and not len(state.equation.forcing)
        if not closure.symplectic or state.internal_angles != 1 + is_autonomous:
            raise InputError("the amplitude can vary on its own only for circles of symplectic systems")
        return (
            replace(state, constraints={**energy, AMPLITUDE: AMPLITUDE.measure(state)}),
            Closure((Shift(0), Shift(1)) if is_autonomous and energy else (Shift(0),), symplectic=True),
            quantity,
        )
    if (
        state.equation.is_whole
        and closure.symplectic
        and (quantity in closure.free or FREQUENCY_SCALE in closure.free)
        and quantity.moves_shift(state)
    ):
        is_last = quantity == Shift(len(state.shift) - 1)  # the energy stays, if another frequency can keep it
        free = (Shift(0 if is_last else len(state.shift) - 1),) if energy else ()
        return replace(state, constraints=energy), Closure(free, True), quantity
    if quantity in closure.free and closure.symplectic:
        return replace(state, constraints=energy), Closure((), True), quantity
    if closure.free == (quantity,):  # a conserved quantity can vary in its place
        linear = len(state.calibration.linear_invariants or ())
        if 0 < linear <= neutral.MOST and not any(each.unfolds and each != ENERGY for each in state.constraints):
            state = neutral.holding(neutral.released(state), neutral.linear_gradients(state))
        for kind in (KernelCoordinate, Invariant):
            if other := next((each for each in state.constraints if isinstance(each, kind)), None):
                return state, Closure((other,)), quantity
    if quantity in closure.free:
        raise InputError(f"continuation.parameter {name} is solved for; name something else in torus.free")
    return state, closure, quantity
