"""A fundamental domain of a manifold W(s, σ): one start on each of its orbits, near the edge of its series."""

import numpy as np

from newtori.equations.state import State


class Domain:
    """σ is multiplied by `growth` in an iterate, which takes the mean `time`; or on a whole torus grows at that rate.

    An orbit is named by `freedoms` angles and a side. Under a map or a clock, the last angle runs through the range of
    σ that one period covers, up to the `radius`. The orbits of an autonomous whole torus all start at that radius.
    """

    def __init__(self, state: State, growth: float, radius: float, time: float) -> None:
        self._state, self._growth, self._radius, self._is_whole = state, growth, radius, state.equation.is_whole
        self.is_clocked = bool(state.model.period)  # whether its orbits must start at t = 0
        self._spans_sigma = self.is_clocked or not self._is_whole
        self.freedoms = max(state.layout.axes + (not self._is_whole), 1)
        self.is_one_orbit = self._is_whole and not state.layout.axes  # on each side
        self.period = time  # of an iterate; of a turn of the first forced angle; or else of the fastest angle
        if self._is_whole:
            turn = 4 * state.left_side.sampling_time(state.shift)
            self.period = 2 * np.pi / state.shift[state.internal_angles] if self.is_clocked else turn

    def starts(self, angles: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(s, σ) for the orbits with these angles (freedoms, n), on the side ±1."""
        if not self._spans_sigma:
            return angles[: self._state.layout.axes], side * self._radius
        stretch = abs(self._growth) * self.period if self._is_whole else abs(np.log(abs(self._growth)))
        s = np.insert(angles[:-1], self._state.internal_angles, 0, axis=0) if self._is_whole else angles[:-1]
        return s, side * self._radius * np.exp(stretch * (angles[-1] / (2 * np.pi) - 1))

    def forced(self, s: np.ndarray) -> np.ndarray:
        """The forced angles that one step of the model takes at the torus's angles s."""
        return self._state.equation.covering.angles(s[self._state.internal_angles :])[self._is_whole :]

    def wound_back(self, angles: np.ndarray, direction: int) -> tuple[np.ndarray, np.ndarray]:
        """The angles of the same orbits, wherever σ has passed the radius; and by how many periods they start earlier.

        `direction` is 1 on an unstable manifold, and −1 on a stable one.
        """
        state, angles = self._state, angles.copy()
        if not (self._spans_sigma and (self._is_whole or self._growth > 0)):
            return angles, np.zeros(angles.shape[1])
        laps = np.maximum(np.ceil(angles[-1] / (2 * np.pi)) - 1, 0)
        shift = np.delete(state.shift * self.period, state.internal_angles) if self._is_whole else state.shift
        angles -= np.outer([*(direction * shift), 2 * np.pi], laps)
        return angles, laps
