"""The two invariance equations, left(x) = f(x), which differ only in their left side."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from newtori.grid.layout import Layout
from newtori.grid.transform import Transform

if TYPE_CHECKING:
    from newtori.invariance.state import State


class Equation:
    """`shift` is ω for a map, and the frequencies ν for a flow."""

    def symbol(self, transform: Transform, shift: np.ndarray) -> np.ndarray:
        """By which the left side multiplies each mode."""
        raise NotImplementedError

    def transport(self, transform: Transform, shift: np.ndarray) -> np.ndarray | float:
        """By which the modes of a vector field on the torus are multiplied to meet the residual at its own point."""
        raise NotImplementedError

    def defect(self, state: State, transform: Transform, offset: np.ndarray | None, image: np.ndarray) -> np.ndarray:
        """F at s + offset, from f there. Collective."""
        raise NotImplementedError

    def divisors(self, beats: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The small divisors for these values of k·shift. They have no units."""
        raise NotImplementedError

    def rate(self, shift: np.ndarray) -> float:
        """The unit of F is that of x times this."""
        raise NotImplementedError


class MapEquation(Equation):
    """x(s + ω) = f(x(s))."""

    def symbol(self, transform: Transform, shift: np.ndarray) -> np.ndarray:
        return transform.phases(shift)

    def transport(self, transform: Transform, shift: np.ndarray) -> np.ndarray:
        return transform.phases(shift)

    def defect(self, state: State, transform: Transform, offset: np.ndarray | None, image: np.ndarray) -> np.ndarray:
        ahead = state.points(transform, state.shift if offset is None else state.shift + offset)
        return state.system.difference(ahead, image)

    def divisors(self, beats: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return abs(2 * np.sin(beats / 2))

    def rate(self, shift: np.ndarray) -> float:
        return 1.0


def beats(layout: Layout, shift: np.ndarray) -> np.ndarray:
    """k·shift for this rank's modes."""
    return sum((k * part for k, part in zip(layout.wavenumbers, shift, strict=True)), np.zeros(layout.spectral_shape))


MAP = MapEquation()
