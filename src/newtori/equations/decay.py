"""How the modes of a torus fall off."""

import math

import numpy as np

from newtori.equations.state import State
from newtori.grid import series


class Decay:
    """In the coordinates' scales. `tails` has the size of the last eighth of the modes on each axis. Collective."""

    def __init__(self, state: State) -> None:
        self.layout = state.layout
        self.power = series.power(state.scaled(state.coefficients))
        # beyond[i][k] is the root mean square of all modes with |k_i| ≥ k.
        self.beyond = [np.sqrt(np.cumsum(part[::-1])[::-1]) for part in series.profiles(state.layout, self.power)]
        self.tails = np.array([rest[max(1, len(rest) - max(2, len(rest) // 8)) :][:1].sum() for rest in self.beyond])
        self.tail = float(self.tails.max(initial=0))
        self.size = float(self.beyond[0][0] if self.beyond else np.sqrt(self.layout.team.sum(self.power.sum())))
        self.size += 2 * bool(state.winding.any())
        self.rounding = 1e-15 * self.size  # the root-mean-square rounding error that x alone puts into F

    def needs(self, axis: int, goal: float) -> float:
        """Roughly the number of modes at which the tail would be `goal`."""
        rest, tail = self.beyond[axis], self.tails[axis]
        if tail <= goal:
            return float(np.count_nonzero(rest > goal))
        decay = math.log(max(rest[len(rest) // 2] / tail, 1.001)) / (0.375 * len(rest))
        return 0.875 * len(rest) + math.log(tail / goal) / decay
