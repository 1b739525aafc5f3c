"""Which torus the user asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from newtori.arrays import wrap
from newtori.checks import real, reals, whole
from newtori.equations.equation import Equation
from newtori.equations.names import Name
from newtori.errors import InputError


@dataclass(frozen=True)
class Problem:
    """The keys of a case's [torus]. `shift` and `winding` leave out forced angles. None means not given."""

    shift: np.ndarray | None = None
    free: tuple[Name, ...] | None = None
    energy: float | None = None
    winding: np.ndarray | None = None
    in_turns: bool = False  # whether the shift was given as a rotation
    frequencies: np.ndarray | None = None  # of a whole torus
    dimension: int | None = None
    avoids_map: bool = False  # whether the whole torus is sought in place of the map's
    map_shift: np.ndarray | None = None  # that the map's torus must then have

    @classmethod
    def checked(
        cls,
        equation: Equation,
        rotation: Any,
        shift: Any,
        free: Any,
        energy: Any,
        winding: Any,
        frequencies: Any = None,
        dimension: Any = None,
    ) -> Problem:
        if rotation is not None and shift is not None:
            raise InputError("give torus.rotation or torus.shift, not both")
        if rotation is not None:
            shift = 2 * np.pi * reals("torus.rotation", rotation)
        elif shift is not None:
            shift = reals("torus.shift", shift)
        if shift is not None and (len(shift) > equation.dimension or abs(shift).max() > 1e6):
            raise InputError(f"torus.rotation must hold at most {equation.dimension} number(s), each below 1e5")
        if frequencies is not None:
            if not equation.is_whole or shift is not None:
                raise InputError("torus.frequencies needs torus.whole = true, and takes the place of torus.rotation")
            frequencies = reals("torus.frequencies", frequencies)
            if not frequencies.all():
                raise InputError("torus.frequencies must not be zero")
        if dimension is not None:
            dimension = whole("torus.dimension", dimension, 0, 6)
            for key, given, more in (
                ("frequencies", frequencies, 0),
                ("rotation", shift, bool(equation.is_whole and equation.model.section)),
            ):
                if given is not None and len(given) + more != dimension:
                    raise InputError(f"torus.dimension is {dimension}, but torus.{key} has {len(given)} entries")
        if free is not None:
            free = (free,) if isinstance(free, str) else free
            if not isinstance(free, Sequence) or not all(isinstance(name, str) for name in free):
                raise InputError('torus.free must list names, as in ["shift"]')
            try:
                free = tuple(Name.read(name, equation.model) for name in free)
            except InputError as error:
                raise InputError(f"torus.free: {error}") from None
        if energy is not None and not equation.calibration.energy:
            raise InputError("torus.energy needs the function system.energy")
        if winding is not None:
            winding = _winding(equation, winding, None if shift is None else len(shift))
        energy = None if energy is None else real("torus.energy", energy)
        return cls(shift, free, energy, winding, rotation is not None, frequencies, dimension)

    @property
    def axes(self) -> int | None:
        """How many internal angles the torus must have, if that is said."""
        given = next((each for each in (self.shift, self.frequencies, self.map_shift) if each is not None), None)
        return self.winding.shape[1] if self.winding is not None else self.dimension if given is None else len(given)

    def seeks_point(self, equation: Equation) -> bool:
        """Whether a fixed point or an equilibrium is asked for."""
        return self.dimension == 0 and not len(equation.forcing)

    def near(self, frequencies: np.ndarray) -> Problem:
        """With the frequencies that give the `map_shift` and lie nearest to these, the forced ones included."""
        if self.map_shift is None:
            return self
        own, base = frequencies[: len(self.map_shift)], frequencies[len(self.map_shift)]
        options = np.array([own + wrap(sign * self.map_shift * base / (2 * np.pi) - own, base) for sign in (1, -1)])
        return replace(self, frequencies=options[abs(options - own).argmin(axis=0), range(len(own))])

    def for_map(self) -> Problem:
        """That of the map, whose torus is then lifted to the whole one."""
        free = self.free and tuple(replace(name, stem="shift") if name.is_shift else name for name in self.free)
        return replace(self, frequencies=None, dimension=None, free=None if self.shift is None else free)

    def for_whole(self) -> Problem:
        """With the frequencies for its shift."""
        return replace(self, shift=self.frequencies, in_turns=False)

    @property
    def fixes_shift(self) -> bool:
        """Whether a shift is given, and is more than a first guess."""
        return self.shift is not None and not any(name.is_shift for name in self.free or ())


def _winding(equation: Equation, given: Any, axes: int | None) -> np.ndarray:
    entries = np.atleast_1d(np.array(given, object))
    winding = np.array([whole("torus.winding", entry, -1000, 1000) for entry in entries.ravel()], int)
    if len(entries) != equation.dimension or entries.ndim > 2 or (axes and winding.size != equation.dimension * axes):
        raise InputError(
            f"torus.winding must have {equation.dimension} rows, with one entry for each angle of the torus"
        )
    winding = winding.reshape(equation.dimension, -1)
    for row in np.flatnonzero(winding.any(axis=1)):
        if row not in equation.model.angles:
            raise InputError(f"torus.winding winds coordinate {row}, which is not in system.angles")
    return winding
