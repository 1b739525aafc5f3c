"""The two invariance equations, left(x) = f(x), which differ only in their left side."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from newtori.arrays import wrap
from newtori.equations.resonance import Resonance, strongest
from newtori.grid.layout import Layout
from newtori.grid.transform import Transform
from newtori.systems.linearization import Linearization, Shifted

if TYPE_CHECKING:
    from newtori.equations.state import State


class Equation:
    """`shift` is ω for a map, and the frequencies ν for a flow."""

    is_flow = False
    rate = 1.0  # the unit of F is that of x times this

    def symbol(self, transform: Transform, shift: np.ndarray) -> np.ndarray:
        """By which the left side multiplies each mode, without units."""
        raise NotImplementedError

    def symbol_at(self, places: np.ndarray) -> np.ndarray:
        """The same for these values of k·shift / rate."""
        raise NotImplementedError

    def folded(self, beats: np.ndarray) -> np.ndarray:
        """The places nearest zero that have the symbols of these values of k·shift."""
        raise NotImplementedError

    def transport(self, transform: Transform, shift: np.ndarray) -> np.ndarray | float:
        """By which the modes of a vector field on the torus are multiplied to meet the residual at its own point."""
        raise NotImplementedError

    def shifted_jacobian(self, jacobian: Linearization, exponent: complex, is_complex: bool) -> Shifted:
        """In place of J, for vectors that grow as exp(exponent · t), with t in iterates or in units of time."""
        raise NotImplementedError

    def defect(self, state: State, transform: Transform, offset: np.ndarray | None, image: np.ndarray) -> np.ndarray:
        """F at s + offset, from f there. Collective."""
        raise NotImplementedError

    def divisors(self, beats: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The small divisors for these values of k·shift. They have no units."""
        raise NotImplementedError

    def resonance(self, shift: np.ndarray, limit: int | None = None) -> Resonance:
        """The strongest, with `limit` as the largest order if there is just one rotation."""
        raise NotImplementedError


class MapEquation(Equation):
    """x(s + ω) = f(x(s))."""

    def symbol(self, transform: Transform, shift: np.ndarray) -> np.ndarray:
        return transform.phases(shift)

    def transport(self, transform: Transform, shift: np.ndarray) -> np.ndarray:
        return transform.phases(shift)

    def shifted_jacobian(self, jacobian: Linearization, exponent: complex, is_complex: bool) -> Shifted:
        return Shifted(jacobian, np.exp(-exponent), 0.0, is_complex)

    def defect(self, state: State, transform: Transform, offset: np.ndarray | None, image: np.ndarray) -> np.ndarray:
        ahead = state.points(transform, state.shift if offset is None else state.shift + offset)
        return state.system.difference(ahead, image)

    def divisors(self, beats: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return abs(2 * np.sin(beats / 2))

    def symbol_at(self, places: np.ndarray) -> np.ndarray:
        return np.exp(1j * places)

    def folded(self, beats: np.ndarray) -> np.ndarray:
        return wrap(beats)

    def resonance(self, shift: np.ndarray, limit: int | None = None) -> Resonance:
        return strongest(shift, limit if len(shift) == 1 else None)


class FlowEquation(Equation):
    """ν·∂X/∂θ = f(X). See Schilder, Osinga and Vogt, "Continuation of quasi-periodic invariant tori", SIAM J. Appl.
    Dyn. Syst. 4 (2005)."""

    is_flow = True

    def __init__(self, rate: float) -> None:
        self.rate = rate

    def symbol(self, transform: Transform, shift: np.ndarray) -> np.ndarray:
        return self.symbol_at(self.folded(k_dot(transform.layout, shift)))

    def symbol_at(self, places: np.ndarray) -> np.ndarray:
        return 1j * places

    def folded(self, beats: np.ndarray) -> np.ndarray:
        return beats / self.rate

    def transport(self, transform: Transform, shift: np.ndarray) -> float:
        return 1.0

    def shifted_jacobian(self, jacobian: Linearization, exponent: complex, is_complex: bool) -> Shifted:
        return Shifted(jacobian, 1.0, -exponent / self.rate, is_complex)

    def defect(self, state: State, transform: Transform, offset: np.ndarray | None, image: np.ndarray) -> np.ndarray:
        factor = 1j * k_dot(state.layout, state.shift) * (1.0 if offset is None else transform.phases(offset))
        np.multiply(state.coefficients, factor, out=transform.spectrum[: len(image)])
        np.subtract(transform.inverse(len(image)), image, out=image)
        if state.winding.any():
            image += (state.slope @ state.shift)[:, None]
        return image

    def divisors(self, beats: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return abs(beats) / abs(shift).max()

    def resonance(self, shift: np.ndarray, limit: int | None = None) -> Resonance:
        """That of the map over one turn of the fastest angle."""
        base = int(abs(shift).argmax())
        if len(shift) == 1:
            return Resonance((1,), 0, 1.0, True)
        found = MAP.resonance(2 * np.pi * np.delete(shift, base) / shift[base], limit)
        return Resonance((*found.k[:base], -found.whole, *found.k[base:]), 0, found.miss, True)


def k_dot(layout: Layout, shift: np.ndarray) -> np.ndarray:
    """k·shift for this rank's modes."""
    return sum((k * part for k, part in zip(layout.wavenumbers, shift, strict=True)), np.zeros(layout.spectral_shape))


MAP = MapEquation()
