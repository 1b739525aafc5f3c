"""Finding where orbits cross a plane."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from newtori.arrays import wrap
from newtori.errors import InputError, Undefined

PATIENCE = 20  # typical return times to wait for a return
GRAZING = 1e-6  # sine of the angle between the field and the section, below which the return time is ill-defined
ON_SECTION = 1e-6  # distance, in the coordinate's scale, within which a start counts as on the section
_ESCAPED = 1e100


@dataclass(frozen=True)
class Section:
    """The plane x[coordinate] = value, crossed "up" or "down"."""

    coordinate: int
    value: float = 0.0
    direction: str = "up"

    def __post_init__(self) -> None:
        if self.direction not in ("up", "down"):
            raise InputError(f'system.section.direction must be "up" or "down", not {self.direction!r}')

    @property
    def sign(self) -> int:
        return 1 if self.direction == "up" else -1


def finite(x: np.ndarray, label: str) -> np.ndarray:
    if not np.all(abs(x) < _ESCAPED):
        raise Undefined(f"an orbit of {label} blows up, or meets a NaN")
    return x


@dataclass(frozen=True, eq=False)
class Crossing:
    """A section with an autonomous `field(x)`, and `advance(x, time, steps)`, for points (d, n)."""

    section: Section
    is_angle: bool
    scale: np.ndarray  # of each coordinate
    field: Callable[[np.ndarray], np.ndarray]
    advance: Callable[[np.ndarray, Any, int], np.ndarray]
    label: str

    def projected(self, x: np.ndarray) -> np.ndarray:
        x = x.copy()
        x[self.section.coordinate] = self.section.value
        return x

    def height(self, x: np.ndarray) -> np.ndarray:
        """The distance past the section: negative before a crossing."""
        height = self.section.sign * (x[self.section.coordinate] - self.section.value)
        return wrap(height) if self.is_angle else height

    def holds(self, x: np.ndarray, within: float = ON_SECTION) -> bool:
        """Whether all the points lie on the section."""
        return bool(abs(self.height(x)).max() < within * self.scale[self.section.coordinate])

    def crossed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        low, high = self.height(x), self.height(y)
        return (low < 0) & (high >= 0) & (high - low < (np.pi if self.is_angle else np.inf))

    def steepness(self, velocity: np.ndarray) -> np.ndarray:
        """The sine of the angle at which the field meets the section; negative in the wrong direction."""
        scaled = velocity / self.scale[:, None]
        return self.section.sign * scaled[self.section.coordinate] / np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)

    def search(self, x: np.ndarray, typical: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Roughly where and when each point returns, in `steps` steps for each `typical` time."""
        step, n = typical / steps, x.shape[1]
        before, time, waiting = x.copy(), np.zeros(n), np.arange(n)
        for count in range(PATIENCE * steps):
            if not len(waiting):
                y, rest = self.land(before, np.full(n, step / 2), 1, typical)
                return y, time + rest
            y = finite(self.advance(x, step, 1), self.label)
            if (done := self.crossed(x, y)).any():
                before[:, waiting[done]], time[waiting[done]] = x[:, done], count * step
                waiting, y = waiting[~done], y[:, ~done]
            x = y
        raise self.no_return()

    def successive(self, start: np.ndarray, count: int, typical: float, steps: int) -> np.ndarray:
        """The next crossings (d, count) of one orbit. It runs straight through, and lands on all of them at once."""
        step, x, waited = typical / steps, start[:, None], 0
        before: list[np.ndarray] = []
        x = self.projected(x) if self.holds(x, 1e-12) else x
        while len(before) < count:
            y = finite(self.advance(x, step, 1), self.label)
            waited += 1
            if self.crossed(x, y)[0]:
                before.append(x)
                waited = 0
            elif waited > PATIENCE * steps:
                raise self.no_return()
            x = y
        return self.land(np.hstack(before), np.full(count, step / 2), 1, typical)[0]

    def land(self, x: np.ndarray, time: np.ndarray, steps: int, typical: float) -> tuple[np.ndarray, np.ndarray]:
        """The crossing that lies about `time` after x, and the exact time to it, by Newton's method."""
        for _ in range(12):
            y = finite(self.advance(x, time, steps), self.label)
            velocity = self.field(y)
            if not np.all(self.steepness(velocity) > GRAZING):
                break
            change = -self.height(y) / (self.section.sign * velocity[self.section.coordinate])
            time = time + change
            if np.all(abs(change) <= 1e-10 * typical):
                return self.projected(y + change * velocity), time
        raise Undefined(f"an orbit of {self.label} grazes the section; choose one that it crosses squarely")

    def no_return(self) -> Undefined:
        return Undefined(f"an orbit of {self.label} never returns to the section")
