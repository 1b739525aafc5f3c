"""Finding where orbits cross a plane."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from newtori.arrays import wrap
from newtori.errors import Undefined
from newtori.models import Section

if TYPE_CHECKING:
    from newtori.integrators.trajectory import Trajectory

LONGEST_WAIT = 20  # typical return times to wait for a return
GRAZING = 1e-6  # sine of the angle between the field and the section, below which the return time is ill-defined
ON_SECTION = 1e-6  # distance, in the coordinate's scale, within which a start counts as on the section
_ESCAPED = 1e100
_HELD_AT_ONCE = 2**18  # numbers of a long orbit that are held at once


def blow_up(label: str, time: float | None = None) -> Undefined:
    return Undefined(f"an orbit of {label} blows up, or meets a NaN" + ("" if time is None else f", at t = {time:.6g}"))


def finite(x: np.ndarray, label: str, time: float | None = None) -> np.ndarray:
    """Returns x, or raises Undefined if it holds a NaN or has escaped to infinity."""

    if not np.all(abs(x) < _ESCAPED):
        raise blow_up(label, time)
    return x


@dataclass(frozen=True, eq=False)
class Crossing:
    """A section with an autonomous `field(x)`, and `advance(x, time, steps)`, for points (d, n)."""

    section: Section
    turn: float | None  # the period of the section's coordinate, if that is an angle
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
        return wrap(self._rise(x), self.turn) if self.turn else self._rise(x)

    def holds(self, x: np.ndarray, within: float = ON_SECTION) -> bool:
        """Whether all the points lie on the section."""
        return bool(abs(self.height(x)).max() < within * self.scale[self.section.coordinate])

    def leaves(self, x: np.ndarray) -> bool:
        """Whether all the points lie on the section, and some of them cross it in its own direction."""
        return self.holds(x) and bool((self.steepness(self.field(x)) > 0).any())

    def crossed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether the step from x to y passes the section. Angles must not have been reduced on the way."""
        return self._side(y) > self._side(x)

    def _side(self, x: np.ndarray) -> np.ndarray:
        """A count that rises by one at each crossing, however long a step is."""
        whole = np.rint(self._rise(x) / self.turn) if self.turn else 0.0
        return whole - (self.height(x) < 0)

    def _rise(self, x: np.ndarray) -> np.ndarray:
        return self.section.sign * (x[self.section.coordinate] - self.section.value)

    def steepness(self, velocity: np.ndarray) -> np.ndarray:
        """The sine of the angle at which the field meets the section; negative in the wrong direction."""
        scaled = velocity / self.scale[:, None]
        return self.section.sign * scaled[self.section.coordinate] / np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)

    def search(self, x: np.ndarray, typical: float, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Roughly where (d, n) and when (n,) each point returns. `ends` divide each `typical` time into steps."""
        n, now = x.shape[1], 0.0
        before, time, last, waiting = x.copy(), np.zeros(n), np.zeros(n), np.arange(n)
        for step in (typical * np.diff(ends)).tolist() * LONGEST_WAIT:
            y = finite(self.advance(x, step, 1), self.label)
            if (done := self.crossed(x, y)).any():
                before[:, waiting[done]], time[waiting[done]] = x[:, done], now
                last[waiting[done]] = step * self.fraction(x[:, done], y[:, done])
                waiting, y = waiting[~done], y[:, ~done]
            if not len(waiting):
                y, rest = self.land(before, last, 1, typical)
                return y, time + rest
            x, now = y, now + step
        raise self.no_return()

    def successive(self, path: Trajectory, start: np.ndarray, count: int, typical: float, spacing: float) -> np.ndarray:
        """The next crossings (d, count) of the orbit of `start` (d,), from samples of it at most `spacing` apart."""
        start = self.projected(start) if self.holds(start, 1e-12) else start
        before, rests, found, waited = [], [], 0, 0.0
        while found < count:
            span = min(typical * (count - found + 0.2), max(_HELD_AT_ONCE / len(start) * spacing, typical))
            times, points = path.visited(start, span, spacing)
            passed = np.maximum(np.diff(self._side(points)), 0).astype(int)
            at = np.repeat(np.arange(len(passed)), passed)[: count - found]
            earlier = np.arange(len(at)) - np.searchsorted(at, at)
            before.append(points[:, at])
            rests.append(np.diff(times)[at] * self.fraction(points[:, at], points[:, at + 1], earlier))
            start, found, waited = points[:, -1], found + len(at), 0.0 if len(at) else waited + span
            if waited > LONGEST_WAIT * typical:
                raise self.no_return()
        return self.land(np.hstack(before), np.concatenate(rests), 2, typical)[0]

    def fraction(self, x: np.ndarray, y: np.ndarray, earlier: np.ndarray | int = 0) -> np.ndarray:
        """The fraction (n,) of the step from x to y at which it crosses after so many `earlier` crossings, roughly."""
        level = (self._side(x) + 1 + earlier) * (self.turn or 0.0)
        return (level - self._rise(x)) / (self._rise(y) - self._rise(x))

    def land(self, x: np.ndarray, time: np.ndarray, steps: int, typical: float) -> tuple[np.ndarray, np.ndarray]:
        """The crossings (d, n) about `time` after x, and the times (n,) to them, by Newton's method on the time."""
        for _ in range(12):
            y = finite(self.advance(x, time, steps), self.label)
            velocity = self.field(y)
            if not np.all(self.steepness(velocity.real) > GRAZING):
                break
            change = -self.height(y) / (self.section.sign * velocity[self.section.coordinate])
            time = time + change
            if np.all(abs(change) <= 1e-10 * typical):
                return self.projected(y + change * velocity), time
        raise Undefined(f"an orbit of {self.label} grazes the section; choose one that it crosses squarely")

    def no_return(self) -> Undefined:
        return Undefined(f"an orbit of {self.label} never returns to the section")
