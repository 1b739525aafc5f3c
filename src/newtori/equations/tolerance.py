"""How large the residual may be in each coordinate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from newtori.equations.residual import units
from newtori.equations.state import State

DEFAULT = 1e-10
ABOVE_FLOOR = 10.0  # times the root-mean-square rounding error of a field: its largest over a grid is about five
ORDINARY = 128.0  # scale up to which the default is not loosened: double precision leaves room for that


def _rounded_up(value: float) -> float:
    """The next power of ten, so that a measured value gives the same bound each time."""
    return 10.0 ** math.ceil(math.log10(value)) if value > 0 else 0.0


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
        """The largest |F| (d,) that each row may have, without units."""
        unit = units(state)
        if self.absolute is not None:
            return np.minimum(self.absolute / unit, self.ceiling)
        default = DEFAULT / np.where((unit > 1) & (unit <= ORDINARY), unit, 1)
        return np.minimum(
            np.maximum(default, _rounded_up(ABOVE_FLOOR * state.calibration.floor * unit.max()) / unit.max()),
            self.ceiling,
        )

    def strictest(self, state: State) -> float:
        return float(self.bounds(state).min())

    def in_use(self, state: State) -> float:
        """The bound on the largest error, in the user's units."""
        if self.absolute is not None and self.ceiling == math.inf:
            return self.absolute
        return float(f"{(self.bounds(state) * units(state)).max():.15g}")


def floor_note(state: State) -> str:
    """The end of a message, which names the error that rounding leaves."""
    floor = state.calibration.floor * units(state).max()
    return f": rounding errors in the field put a floor of about {4 * floor:.0e} under the error"
