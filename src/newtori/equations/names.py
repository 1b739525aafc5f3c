"""From the names in `torus.free` and `continuation.parameter` to quantities."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from newtori.checks import spelt
from newtori.equations.quantities import AMPLITUDE, ENERGY, Invariant, Parameter, Quantity, Shift
from newtori.equations.state import State
from newtori.errors import InputError, unknown_name
from newtori.models import Model

_NAME = re.compile(r"(.+?)(?:\[(\d{1,9})\]|\.(\d{1,9}))?", re.S)
_SHIFTS = {"shift": 1.0, "rotation": 2 * np.pi, "frequencies": 1.0}  # each with its unit, in radians
_CONSTRAINTS = {"energy": ENERGY, "amplitude": AMPLITUDE}


@dataclass(frozen=True)
class Name:
    """A parameter, or else the shift, the energy, the amplitude or the invariants, perhaps with an index."""

    stem: str
    index: int | None
    is_parameter: bool

    @classmethod
    def read(cls, text: str, model: Model) -> Name:
        found = _NAME.fullmatch(text or " ")
        assert found
        stem, index = spelt(found[1], model.parameters), found[2] or found[3]
        index = int(index) if index else None
        name = cls(stem if stem in model.parameters else stem.lower(), index, stem in model.parameters)
        is_constraint = (name.stem in _CONSTRAINTS and index is None) or (
            name.stem == "invariants" and model.invariants
        )
        if not (name.is_parameter or name.is_shift or is_constraint):
            raise unknown_name("parameter", stem, [*model.parameters, *_SHIFTS, *_CONSTRAINTS])
        if name.is_parameter:
            name._entries(model)
        return name

    def __str__(self) -> str:
        return self.stem if self.index is None else f"{self.stem}[{self.index}]"

    @property
    def is_shift(self) -> bool:
        return not self.is_parameter and self.stem in _SHIFTS

    @property
    def unit(self) -> float:
        """The size of the user's unit in the quantity's: a rotation is in turns."""
        return _SHIFTS[self.stem] if self.is_shift else 1.0

    def quantities(self, state: State) -> list[Quantity]:
        """The quantity that it names, or all its entries if it has no index."""
        if self.is_parameter:
            return list(self._entries(state.model))
        if self.is_shift:
            n = state.internal_angles
            if self.stem == "frequencies" and not state.equation.is_whole:
                raise InputError("only a whole torus has frequencies; that of a map has a shift")
            if (self.index or 0) >= n:
                raise InputError(f"there is no {self}: the torus has {n} angle(s) that are not forced")
            return [Shift(axis) for axis in (range(n) if self.index is None else [self.index])]
        if self.stem == "invariants":
            held = [
                each for each in state.constraints if isinstance(each, Invariant) and self.index in (None, each.index)
            ]
            if not held:
                raise InputError(f"{self} cannot vary here, where the shift or other conserved quantities fix it")
            return list(held)
        if _CONSTRAINTS[self.stem] == ENERGY and ENERGY not in state.constraints:
            raise InputError("the energy is not held here: that needs system.energy and torus.energy")
        return [_CONSTRAINTS[self.stem]]

    def _entries(self, model: Model) -> list[Parameter]:
        entries = [entry for entry in parameters_of(model) if entry.name == self.stem]
        if not entries:
            raise InputError(f"the parameter {self.stem} cannot vary continuously")
        if (self.index or 0) >= len(entries):
            raise InputError(f"name one entry of {self.stem}, from {self.stem}[0] to {self.stem}[{len(entries) - 1}]")
        return entries if self.index is None else [entries[self.index]]


def parameters_of(model: Model) -> list[Parameter]:
    """All the numbers among the parameters that can vary continuously."""
    entries: list[Parameter] = []
    for name, value in model.parameters.items():
        if np.ndim(value) == 1:
            entries += [Parameter(name, i) for i in range(len(value))]
        elif np.ndim(value) == 0 and not isinstance(value, int if model.name else bool):
            entries.append(Parameter(name))
    return entries
