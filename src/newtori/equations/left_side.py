"""The left sides of the two invariance equations, and all that follows from them for modes and exponents.

`shift` is ω for a map, and the frequencies ν for a flow. An exponent is a growth rate: for each iterate of a map, or
for each unit of a flow's time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from newtori.arrays import wrap
from newtori.equations.linearization import Linearization, Shifted
from newtori.equations.orbit_rules import HermiteSimpson, Iterates, OrbitRule
from newtori.equations.resonance import Resonance, k_dot, strongest
from newtori.grid import Transform

if TYPE_CHECKING:
    from newtori.equations.state import State

MAP_RISE = 1e-4  # residual up to which a step of Newton's method may raise it for a while
FLOW_RISE = 100  # times itself, for a field, whose residual weighs a smooth error by its fastest rates


@dataclass(frozen=True, eq=False)
class LeftSide:
    """It multiplies the mode k of the torus by a symbol that depends on k·shift, and by the mass matrix."""

    frequency_scale: float = 1.0  # the unit of the residual is that of x times this
    mass: Any = None  # sparse and scaled; None for the identity

    shift_name: ClassVar[str]  # what a user calls the shift,
    shift_keys: ClassVar[str]  # the keys that give it,
    eigenvalue_name: ClassVar[str]  # and what the eigenvalues of J are called
    orbit_rule: ClassVar[type[OrbitRule]]  # the linearized equation along one closed orbit
    magnifies_noise: ClassVar[
        bool
    ]  # whether high modes weigh more in the residual, so that rounding puts a floor there
    has_multipliers: ClassVar[bool]  # whether J itself carries vectors over one `sampling_time`
    slow_shift: ClassVar[complex | None]  # near which J has its slowest eigenvalues; None if they are its largest

    @property
    def beside_neutral(self) -> float:
        """A real shift near the neutral eigenvalue of J, without units, at which inverses are tried out."""
        return float(np.real(self.symbol_at(0.0))) + 0.5

    def times_mass(self, array: np.ndarray) -> np.ndarray:
        """M times scaled vectors, or a series of them: (d, ...)."""
        return (
            array if self.mass is None else (self.mass @ array.reshape(len(array), array[0].size)).reshape(array.shape)
        )

    def for_pairs(self) -> Self:
        """For vectors that hold each coordinate's real part, and then its imaginary part."""
        if self.mass is None:
            return self
        from scipy import sparse

        return replace(self, mass=sparse.kron(self.mass, sparse.identity(2), "csr"))

    def symbol(self, transform: Transform, shift: np.ndarray) -> np.ndarray:
        """For each of this rank's modes, without units."""
        return self.symbol_at(k_dot(transform.layout, shift))

    def symbol_at(self, k_shift: Any) -> np.ndarray:
        """The same for these values of k·shift."""
        raise NotImplementedError

    def reduced(self, k_shift: Any) -> Any:
        """The values nearest zero that have the same symbols: modulo 2π for a map."""
        raise NotImplementedError

    def transport(self, transform: Transform, shift: np.ndarray) -> np.ndarray | float:
        """By which the modes of a vector field on the torus are multiplied to meet the residual at its own point."""
        raise NotImplementedError

    def defect(self, state: State, transform: Transform, offset: np.ndarray | None, image: np.ndarray) -> np.ndarray:
        """The residual at s + offset in the user's units, from f there, which it may overwrite. Collective."""
        raise NotImplementedError

    def shifted_jacobian(self, jacobian: Linearization, exponent: complex, is_complex: bool) -> Shifted:
        """What takes the place of J in the operator, for vectors that grow with this exponent."""
        raise NotImplementedError

    def gain(self, exponent: complex) -> complex:
        """By which the equation of such vectors was divided to give `shifted_jacobian`, apart from its units."""
        raise NotImplementedError

    def growing_symbol(self, transform: Transform, shift: np.ndarray, exponent: complex) -> np.ndarray:
        """The symbol for such vectors, in the user's units, if `eigenvalue(exponent)` is real."""
        raise NotImplementedError

    def eigenvalue(self, exponent: Any) -> Any:
        """That of a constant J which gives this exponent, in the user's units."""
        raise NotImplementedError

    def exponent(self, eigenvalue: Any) -> Any:
        """The inverse of `eigenvalue`."""
        raise NotImplementedError

    def speed(self, exponent: float) -> float:
        """The change of a distance that grows with this exponent, in an iterate or a unit of time, over the larger."""
        return float(abs(self.eigenvalue(-abs(exponent)) - self.eigenvalue(0.0)))

    def volume_growth(self, matrices: np.ndarray) -> np.ndarray:
        """The sum of the exponents of each of the matrices J (r, r, n), without units."""
        raise NotImplementedError

    def divisors(self, k_shift: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The small divisors for these values of k·shift. They have no units."""
        raise NotImplementedError

    def resonance(self, shift: np.ndarray, limit: int | None = None) -> Resonance:
        """The strongest, with `limit` as the largest order if there is just one rotation."""
        raise NotImplementedError

    def sampling_time(self, shift: np.ndarray) -> float:
        """The time between two points of an orbit that is followed along the torus."""
        raise NotImplementedError

    def highest_residual(self, residual: float) -> float:
        """Up to which a step from this residual may be followed further, in the hope that it falls again."""
        raise NotImplementedError


class Translation(LeftSide):
    """x(s + ω)."""

    shift_name, shift_keys, eigenvalue_name = "shift", "torus.rotation or torus.shift", "multipliers"
    orbit_rule, magnifies_noise, has_multipliers, slow_shift = Iterates, False, True, None

    def symbol(self, transform: Transform, shift: np.ndarray) -> np.ndarray:
        return transform.phases(shift)

    def symbol_at(self, k_shift: Any) -> np.ndarray:
        return np.exp(1j * k_shift)

    def reduced(self, k_shift: Any) -> Any:
        return wrap(k_shift)

    def transport(self, transform: Transform, shift: np.ndarray) -> np.ndarray:
        return transform.phases(shift)

    def defect(self, state: State, transform: Transform, offset: np.ndarray | None, image: np.ndarray) -> np.ndarray:
        ahead = state.points(transform, state.shift if offset is None else state.shift + offset)
        return state.model.difference(ahead, image)

    def shifted_jacobian(self, jacobian: Linearization, exponent: complex, is_complex: bool) -> Shifted:
        return Shifted(jacobian, np.exp(-exponent), 0.0, is_complex)

    def gain(self, exponent: complex) -> complex:
        return complex(np.exp(exponent))

    def growing_symbol(self, transform: Transform, shift: np.ndarray, exponent: complex) -> np.ndarray:
        return transform.phases(shift) * np.exp(exponent).real

    def eigenvalue(self, exponent: Any) -> Any:
        return np.exp(exponent)

    def exponent(self, eigenvalue: Any) -> Any:
        return np.log(eigenvalue + 1e-300 + 0j)

    def volume_growth(self, matrices: np.ndarray) -> np.ndarray:
        return np.linalg.slogdet(np.moveaxis(matrices, -1, 0))[1]

    def divisors(self, k_shift: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return abs(2 * np.sin(k_shift / 2))

    def resonance(self, shift: np.ndarray, limit: int | None = None) -> Resonance:
        return strongest(shift, limit if len(shift) == 1 else None)

    def sampling_time(self, shift: np.ndarray) -> float:
        return 1.0

    def highest_residual(self, residual: float) -> float:
        return MAP_RISE


class Derivative(LeftSide):
    """M ν·∂X/∂θ."""

    shift_name, shift_keys, eigenvalue_name = "frequencies", "torus.frequencies", "exponents"
    orbit_rule, magnifies_noise, has_multipliers, slow_shift = HermiteSimpson, True, False, 1.003 + 1.5j

    def symbol_at(self, k_shift: Any) -> np.ndarray:
        return 1j * (k_shift / self.frequency_scale)

    def reduced(self, k_shift: Any) -> Any:
        return k_shift

    def transport(self, transform: Transform, shift: np.ndarray) -> float:
        return 1.0

    def defect(self, state: State, transform: Transform, offset: np.ndarray | None, image: np.ndarray) -> np.ndarray:
        factor = 1j * k_dot(state.layout, state.shift) * (1.0 if offset is None else transform.phases(offset))
        np.multiply(state.coefficients, factor, out=transform.spectrum[: len(image)])
        velocity = transform.inverse(len(image))
        if state.winding.any():
            velocity += (state.slope @ state.shift)[:, None]
        return np.subtract(state.scaled(self.times_mass(state.scaled(velocity)), 1), image, out=image)

    def shifted_jacobian(self, jacobian: Linearization, exponent: complex, is_complex: bool) -> Shifted:
        return Shifted(jacobian, 1.0, -exponent / self.frequency_scale, is_complex, self.mass)

    def gain(self, exponent: complex) -> complex:
        return 1.0

    def growing_symbol(self, transform: Transform, shift: np.ndarray, exponent: complex) -> np.ndarray:
        return 1j * k_dot(transform.layout, shift) + exponent.real

    def eigenvalue(self, exponent: Any) -> Any:
        return exponent

    def exponent(self, eigenvalue: Any) -> Any:
        return eigenvalue + 0j

    def volume_growth(self, matrices: np.ndarray) -> np.ndarray:
        return np.trace(matrices)

    def divisors(self, k_shift: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return abs(k_shift) / abs(shift).max()

    def resonance(self, shift: np.ndarray, limit: int | None = None) -> Resonance:
        """That of the map over one turn of the fastest angle."""
        if len(shift) < 2:
            return Resonance((1,) * len(shift), 0, 1.0, True)
        base = int(abs(shift).argmax())
        found = TRANSLATION.resonance(2 * np.pi * np.delete(shift, base) / shift[base], limit)
        return Resonance((*found.k[:base], -found.whole, *found.k[base:]), 0, found.miss, True)

    def sampling_time(self, shift: np.ndarray) -> float:
        """A quarter turn of the fastest angle."""
        return np.pi / 2 / (abs(shift).max() if len(shift) else self.frequency_scale)

    def highest_residual(self, residual: float) -> float:
        return FLOW_RISE * residual


TRANSLATION = Translation()
