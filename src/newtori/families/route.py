"""Where a family is to go, and where it has been."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from newtori.equations import Closure, State, Tolerance
from newtori.equations.quantities import Quantity
from newtori.families import predictor
from newtori.families.trend import Trend

POINTS = 4  # tori that the predictor uses
STEEPER = 2.0  # times the last slope, at which an earlier stretch was too near a fold for it


@dataclass(frozen=True)
class Route:
    """Steps are in units of the quantity. A homotopy only leads to a torus: it gives up once the end is past
    breakup, and takes the verdict only if `is_judged`."""

    quantity: Quantity
    end: float
    step: float
    max_step: float
    tolerance: Tolerance
    is_homotopy: bool = False
    is_judged: bool = True
    unit: float = 1.0  # the user's, in that of the quantity


class Track:
    """The last few tori, and the trend of all. If the shift `drifts`, it passes through resonances. Collective."""

    def __init__(self, route: Route, closure: Closure, known: Sequence[State]) -> None:
        self.route, self.closure = route, closure
        self.drifts = any(quantity.moves_shift(known[-1]) for quantity in (route.quantity, *closure.free))
        self.states: deque[State] = deque(maxlen=POINTS)
        self.trend = Trend(route.quantity, self.drifts)
        self.values = self.trend.values
        self._slopes: list[float] = []  # of the torus against the quantity
        self._free: list[list[float]] = []  # the free quantities of every torus
        self.first = known[0]
        for state in known:
            self.add(state)

    @property
    def remaining(self) -> float:
        return self.route.end - self.values[-1]

    def add(self, state: State) -> None:
        if self.states:
            length = predictor.distance(self.aligned(self.states[-1], state), state, self.closure.free)
            self._slopes.append(length / max(abs(self.route.quantity.value(state) - self.values[-1]), 1e-300))
        self.states.append(state)
        self._free.append([quantity.value(state) for quantity in self.closure.free])
        self.trend.add(state)

    def on_secant(self, state: State, value: float) -> State:
        """The state at that value, with the free quantities on a secant as long as the step.

        A shift that is solved for cannot pass a resonance, so the guess must have crossed it already.
        """
        values, solved = np.array(self.values), np.array(self._free)
        way = value - values[-1]
        behind = (values[-1] - values) / way
        start = np.flatnonzero(behind >= 1)[-1] if behind.max() >= 1 else behind.argmax()
        slopes = (solved[-1] - solved[start]) / (values[-1] - values[start] or way)
        for quantity, free in zip(self.closure.free, solved[-1] + way * slopes, strict=True):
            state = quantity.changed(state, free)
        return self.route.quantity.changed(state, value)

    def aligned(self, a: State, b: State) -> State:
        """The torus a, less any sliding along itself towards b that a drifting shift has caused."""
        return predictor.projected(a, b) if self.drifts else a

    def forget(self) -> None:
        """After a leap, the earlier tori predict nothing."""
        self.states.clear()
        self._slopes = []

    def is_heading_away(self) -> bool:
        return len(self.values) > 1 and (self.values[-1] - self.values[-2]) * self.remaining < 0

    def is_turning(self) -> bool:
        """Whether the quantity has become a poor coordinate, as near a fold, so that steps go by arclength."""
        if len(self._slopes) < 2:
            return len(self.states) > 1 and self.is_heading_away()
        # A KAM torus steepens before breakup too, where steps in the quantity serve better.
        least = min(self._slopes[-20:])
        steep = 1.5 * least if self.closure.free or not self.closure.symplectic else max(4 * least, 1.0)
        return self.is_heading_away() or self._slopes[-1] > max(1.25 * self._slopes[-2], steep)

    def smooth_count(self) -> int:
        """How many of the last tori run in one direction at about one slope, so that a polynomial follows them."""
        signs, slopes = np.sign(np.diff(self.values[-len(self.states) :]))[::-1], self._slopes[::-1]
        is_off = (
            sign != signs[0] or sign == 0 or slope > STEEPER * slopes[0]
            for sign, slope in zip(signs, slopes, strict=False)
        )
        return 1 + next((i for i, each in enumerate(is_off) if each), len(signs))
