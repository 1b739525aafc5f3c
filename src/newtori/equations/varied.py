"""The closure under which a named quantity can vary."""

from __future__ import annotations

from dataclasses import replace

from newtori.equations.closure import Closure
from newtori.equations.names import Name
from newtori.equations.quantities import (
    AMPLITUDE,
    FREQUENCY_SCALE,
    KernelCoordinate,
    Quantity,
    Shift,
    energy_of,
)
from newtori.equations.state import State
from newtori.errors import InputError


def prepared(state: State, closure: Closure, name: Name) -> tuple[State, Closure, Quantity]:
    """Collective."""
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
            Closure((Shift(0), *[Shift(1)] * (is_autonomous and bool(energy))), True),
            quantity,
        )
    if (
        state.equation.is_whole
        and closure.symplectic
        and (quantity in closure.free or FREQUENCY_SCALE in closure.free)
        and quantity.moves_shift(state)
    ):
        is_last = quantity == Shift(len(state.shift) - 1)  # the energy stays, if another frequency can keep it
        free = (Shift(0 if is_last else len(state.shift) - 1),) * len(energy)
        return replace(state, constraints=energy), Closure(free, True), quantity
    if quantity in closure.free and closure.symplectic:
        return replace(state, constraints=energy), Closure((), True), quantity
    if quantity in closure.free and KernelCoordinate(0) in state.constraints and closure.free == (quantity,):
        return state, Closure((KernelCoordinate(0),)), quantity
    if quantity in closure.free:
        raise InputError(f"continuation.parameter {name} is solved for; name something else in torus.free")
    return state, closure, quantity
