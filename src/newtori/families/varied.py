"""The closure under which a named quantity can vary."""

from __future__ import annotations

from dataclasses import replace

from newtori.errors import InputError
from newtori.invariance.closure import Closure
from newtori.invariance.names import Name
from newtori.invariance.quantities import AMPLITUDE, ENERGY, PACE, Held, Member, Quantity, Shift
from newtori.invariance.state import State


def prepared(state: State, closure: Closure, name: Name) -> tuple[State, Closure, Quantity]:
    """Collective."""
    quantity, *others = name.quantities(state)
    if others:
        raise InputError(f"continuation.parameter must be one number, such as {name}[0]")
    energy: dict[Held, float] = {held: value for held, value in state.held.items() if held == ENERGY}
    if quantity == AMPLITUDE and AMPLITUDE not in state.held:
        is_autonomous = state.system.is_whole and not len(state.system.forcing)
        if not closure.symplectic or state.internal_angles != 1 + is_autonomous:
            raise InputError("the amplitude can vary on its own only for circles of symplectic systems")
        return (
            replace(state, held={**energy, AMPLITUDE: AMPLITUDE.measure(state)}),
            Closure((Shift(0), *[Shift(1)] * (is_autonomous and bool(energy))), True),
            quantity,
        )
    if (
        state.system.is_whole
        and closure.symplectic
        and (quantity in closure.free or PACE in closure.free)
        and quantity.moves_shift(state)
    ):
        is_last = quantity == Shift(len(state.shift) - 1)  # the energy stays, if another frequency can keep it
        free = (Shift(0 if is_last else len(state.shift) - 1),) * len(energy)
        return replace(state, held=energy), Closure(free, True), quantity
    if quantity in closure.free and closure.symplectic:
        return replace(state, held=energy), Closure((), True), quantity
    if quantity in closure.free and Member(0) in state.held and closure.free == (quantity,):
        return state, Closure((Member(0),)), quantity
    if quantity in closure.free:
        raise InputError(f"continuation.parameter {name} is solved for; name something else in torus.free")
    return state, closure, quantity
