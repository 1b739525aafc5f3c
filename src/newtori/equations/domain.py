"""A fundamental domain of a manifold W(s, σ): one start on each of its orbits, at or near the edge of its series."""

import math

import numpy as np

from newtori.equations.state import State

_CELLS_A_STEP = 32  # of a grid that resolves a pulse of the forcing: the stages of a step this long cannot all miss it


class Domain:
    """σ is multiplied by `growth` in an iterate, which takes the mean `time`; or on a whole torus grows at that rate.

    An orbit is named by `freedoms` angles and a side. On a whole torus those are the angles s at which it passes the
    `radius`. Under a map there is one more, which runs through the range of σ that an iterate covers, up to the radius.
    """

    def __init__(self, state: State, growth: float, radius: float, time: float) -> None:
        self._state, self._radius, self._is_whole = state, radius, state.equation.is_whole
        self.is_stroboscopic = bool(state.model.period) and not self._is_whole  # so that its orbits start at t = 0
        self.freedoms = max(state.layout.axes + (not self._is_whole), 1)
        self.is_one_orbit = self._is_whole and not state.layout.axes  # on each side
        self._exponent = float(state.left_side.exponent(growth).real)
        self._flips = growth < 0 and not self._is_whole
        self.direction = 1 if self._exponent > 0 else -1  # of time, away from the torus
        # The time of an iterate. On a whole torus, that of a turn of its fastest angle, or 2π over the rate if less.
        self.period = time
        self.longest_step = math.inf  # in time, that cannot pass over a feature of the forcing
        if self._is_whole:
            self.period = min(4 * state.left_side.sampling_time(state.shift), 2 * np.pi / abs(growth))
            cell_rates = abs(state.shift * state.layout.shape)[state.internal_angles :] / (2 * np.pi)
            self.longest_step = _CELLS_A_STEP / cell_rates.max() if len(cell_rates) else math.inf

    def starts(self, angles: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(s, σ) for the orbits with these angles (freedoms, n), on the side ±1."""
        if self._is_whole:
            return angles[: self._state.layout.axes], side * self._radius
        return angles[:-1], side * self._radius * np.exp(abs(self._exponent) * (angles[-1] / (2 * np.pi) - 1))

    def share_beyond(self, sigma: float) -> float:
        """That of the last angle's range, at its upper end, in which |σ| is at least this; but half the radius is."""
        depth = math.log(max(self._radius / max(sigma, 1e-300), 2))
        return 1.0 if self._is_whole else min(depth / abs(self._exponent), 1.0)

    def forced(self, s: np.ndarray, time: np.ndarray | float = 0.0) -> np.ndarray:
        """All the model's forced angles on the orbits from the torus's angles s, after a time or some iterates."""
        state, model = self._state, self._state.model
        theta = state.equation.covering.angles(s[state.internal_angles :])
        if self.is_stroboscopic:
            theta = np.vstack([np.zeros(s.shape[1]), theta])
        return theta + (model.frequencies if model.is_field else model.forcing * model.power)[:, None] * time

    def log_distance(self, sigma: np.ndarray, time: np.ndarray) -> np.ndarray:
        """log |σ| on the orbits from these σ, after a time or some iterates away from the torus."""
        is_timed = self._state.model.is_field and not self._is_whole
        return np.log(abs(sigma)) + abs(self._exponent) * time / (self.period if is_timed else 1)

    def wound_back(self, angles: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The angles and sides of the same orbits, wherever σ has passed the radius; and how many iterates earlier."""
        laps = np.maximum(np.ceil(angles[-1] / (2 * np.pi)) - 1, 0) * (not self._is_whole)
        return *self._earlier(angles, sides, laps), laps

    def separation(
        self, one: tuple[np.ndarray, float], other: tuple[np.ndarray, float], one_sided: np.ndarray
    ) -> float:
        """Between two orbits, each given by its angles (freedoms,) and its side: in radians of s, or in log |σ|."""
        laps = np.rint((one[0][-1:] - other[0][-1]) / (2 * np.pi)) * (not self._is_whole)
        angles, side = self._earlier(one[0][:, None], np.array([one[1]]), laps)
        change, axes = angles[:, 0] - other[0], self._state.layout.axes
        turns = np.rint(change[:axes] / (2 * np.pi))
        if side[0] * (-1) ** (turns @ one_sided) != other[1]:
            return math.inf
        along = 0.0 if self._is_whole else abs(change[-1] * self._exponent) / (2 * np.pi)
        return float(abs(change[:axes] - 2 * np.pi * turns).max(initial=along))

    def _earlier(self, angles: np.ndarray, sides: np.ndarray, laps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same orbits, named by their points so many iterates nearer the torus."""
        if not laps.any():
            return angles, sides
        angles = angles - np.outer([*(self.direction * self._state.shift), 2 * np.pi], laps)
        return angles, sides * (-1) ** (laps * self._flips)
