"""Forced angles that go round several times before a torus closes, as after a doubling."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Covering:
    """The model's forced angles are θ = turns · s, and the torus's shifts are (ω + 2π laps) / turns.

    A map's ω is known only up to whole turns, which is why `laps` matter. Both are empty if the torus closes at once.
    """

    turns: tuple[int, ...] = ()
    laps: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.turns)

    def angles(self, s: np.ndarray) -> np.ndarray:
        """The model's forced angles (m, n), from the torus's."""
        return s * np.array(self.turns)[:, None] if self else s

    def shifts(self, forcing: np.ndarray) -> np.ndarray:
        """The torus's shifts, from the model's."""
        return (forcing + 2 * np.pi * np.array(self.laps or 0)) / self.turns if self else forcing

    def times(self, turns: np.ndarray, laps: np.ndarray | int = 0) -> Covering:
        """The covering of the model by a torus which covers ours with these turns and laps."""
        before = np.array(self.turns or 1)
        if (before * turns == 1).all():
            return Covering()
        more = np.array(self.laps or 0) + before * laps + 0 * turns
        return Covering(tuple((before * turns).tolist()), tuple(more.tolist()) if more.any() else ())

    def repeated(self, power: int) -> Covering:
        """The same covering, for that power of the map."""
        return Covering(self.turns, tuple(power * lap for lap in self.laps))


ONCE = Covering()
