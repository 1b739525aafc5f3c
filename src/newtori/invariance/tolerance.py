"""How large the residual may be in each coordinate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from newtori.invariance.residual import units
from newtori.invariance.state import State

DEFAULT = 1e-10
ORDINARY = 128.0  # scale up to which the default is not loosened: double precision leaves room for that


@dataclass(frozen=True)
class Tolerance:
    """A user's `absolute` bound, or None for the default, which follows each coordinate's scale."""

    absolute: float | None = None
    ceiling: float = math.inf  # a further bound, relative to the scales

    @classmethod
    def relative(cls, value: float) -> Tolerance:
        return cls(math.inf, value)

    def below(self, ceiling: float) -> Tolerance:
        return replace(self, ceiling=min(self.ceiling, ceiling))

    def bounds(self, state: State) -> np.ndarray:
        """For each coordinate, without units."""
        unit = units(state)
        if self.absolute is not None:
            return np.minimum(self.absolute / unit, self.ceiling)
        return np.minimum(DEFAULT / np.where((unit > 1) & (unit <= ORDINARY), unit, 1), self.ceiling)

    def strictest(self, state: State) -> float:
        return float(self.bounds(state).min())

    def in_use(self, state: State) -> float:
        """The bound on the largest error, in the user's units."""
        if self.absolute is not None and self.ceiling == math.inf:
            return self.absolute
        return float(f"{(self.bounds(state) * units(state)).max():.15g}")
