"""Which torus the user asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from newtori.arrays import wrap
from newtori.checks import real, reals, whole
from newtori.equations import resonance
from newtori.equations.equation import Equation
from newtori.equations.names import Name
from newtori.errors import InputError, NoTorus
from newtori.log import log

FAVOURITES = ((5**0.5 - 1) / 2, 2**0.5 - 1, (3**0.5 - 1) / 2, 3**0.5 - 1)  # rotations that are often asked for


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

    def examine(self, equation: Equation) -> None:
        """Refuses a resonant rotation, and warns of one that is a short decimal or in the wrong unit."""
        if equation.is_whole and self.frequencies is not None and equation.calibration.symplectic:
            _reject_resonance(equation.left_side.resonance(np.concatenate([self.frequencies, equation.forcing])))
        if self.shift is not None and not equation.is_whole:
            _warn_of_units(self.shift, self.in_turns)
            if self.fixes_shift:
                shift = np.concatenate([self.shift, equation.forcing])
                _reject_resonance(resonance.strongest(shift) if len(shift) <= len(resonance.ORDERS) else None)
                _warn_if_rational(self.shift)

    def near(self, frequencies: np.ndarray) -> Problem:
        """With the frequencies that give the `map_shift` and lie nearest to these, the forced ones included."""
        if self.map_shift is None:
            return self
        internal, base = frequencies[: len(self.map_shift)], frequencies[len(self.map_shift)]
        options = np.array(
            [internal + wrap(sign * self.map_shift * base / (2 * np.pi) - internal, base) for sign in (1, -1)]
        )
        return replace(self, frequencies=options[abs(options - internal).argmin(axis=0), range(len(internal))])

    def for_map(self) -> Problem:
        """The problem of the map, whose torus is then lifted to the whole one."""
        free = self.free and tuple(replace(name, stem="shift") if name.is_shift else name for name in self.free)
        return replace(self, frequencies=None, dimension=None, free=None if self.shift is None else free)

    def for_whole(self) -> Problem:
        """The problem of the whole torus, whose shift is its frequencies."""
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


def _reject_resonance(nearest: resonance.Resonance | None) -> None:
    if nearest and nearest.miss < resonance.EXACT:
        raise NoTorus("resonant", f"the rotation is rational ({nearest}), and such tori break into periodic orbits")


def _warn_of_units(shift: np.ndarray, in_turns: bool) -> None:
    for radians in shift:
        turns = radians / (2 * np.pi)
        if in_turns and abs(turns) > 1:
            log.warning(
                "torus.rotation = %.10g is over a whole turn; if it is in radians, give it as torus.shift", turns
            )
        elif not in_turns and any(abs(abs(radians) - x) < 3e-4 for known in FAVOURITES for x in (known, 1 - known)):
            log.warning("torus.shift = %.10g looks like turns, not radians; if so, give it as torus.rotation", radians)


def _warn_if_rational(shift: np.ndarray) -> None:
    for turns in shift / (2 * np.pi):
        fraction = Fraction(turns).limit_denominator(10**5)
        if abs(fraction - turns) < 1e-15 * max(1, abs(turns)) and 10**5 % fraction.denominator == 0:
            log.warning(
                "the rotation %.10g is the rational %s: too short a decimal to be irrational on a grid of %d points "
                'or more. Give it in full, or as an expression such as "(sqrt(5)-1)/2"',
                *(turns, fraction, 2 * fraction.denominator),
            )
