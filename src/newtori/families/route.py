"""Where a family is to go, and where it has been."""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from newtori.equations import Closure, State, Tolerance
from newtori.equations.quantities import Constraint, Parameter, Quantity
from newtori.families import predictor
from newtori.families.trend import Trend

POINTS = 4  # tori that the predictor uses
STEEPER = 2.0  # times the last slope, at which an earlier stretch was too near a fold for it
STEPS = 10  # of the longest length, which make up the quantity's scale unless the whole route is shorter
STRAIGHT = 0.8  # cosine between two steps of the torus, above which it is a good coordinate by itself
LEAD = 8.0  # the torus's part of a chord, over the quantity's
LIGHTEST = 12.0  # the most by which the quantity may outweigh the torus for that to hold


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
    """The last few tori, and the trend of all. If the shift `drifts`, it passes through resonances. Collective.

    Lengths along the family have no units, since its `quantity` and the `free` ones come with scales.
    """

    def __init__(self, route: Route, closure: Closure, known: Sequence[State]) -> None:
        self.route, self.closure = route, closure
        self._range = route.end, route.end
        self._cover(known)
        self.free = tuple(with_scale(quantity, known[-1]) for quantity in closure.free)
        self.drifts = any(quantity.moves_shift(known[-1]) for quantity in self.moving)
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

    @property
    def scale(self) -> float:
        """That of the quantity. It comes from the route, and so has the quantity's units and ignores its origin."""
        return min(STEPS * self.route.max_step, self._range[1] - self._range[0]) or 1.0

    @property
    def quantity(self) -> Quantity:
        return self.route.quantity.scaled(self.scale)

    @property
    def moving(self) -> tuple[Quantity, ...]:
        """All that change along the family."""
        return (*self.free, self.quantity)

    def arc(self, start: State, end: State) -> Closure:
        """The closure for tori on planes normal to the chord between these two.

        The quantity's scale is enlarged until the torus makes up most of the chord. A fold is then no
        sharp corner, however narrow the route. But not where the torus turns while the quantity goes on.
        """
        lead = LEAD if self._has_reversed() or self._is_straight() else 0.0
        start = self.aligned(start, end)
        ratio = abs(self.quantity.change(start, end)) / max(predictor.distance(start, end, self.free), 1e-300)
        scale = self.scale * max(lead * min(ratio, LIGHTEST), 1.0)
        return replace(self.closure, free=(*self.free, self.quantity.scaled(scale)), chord=(start, end))

    def _has_reversed(self) -> bool:
        return len(set(np.sign(np.diff(self.values[-4:])))) > 1

    def _is_straight(self) -> bool:
        """Whether the torus alone, without the quantity, has kept its direction over the last steps."""
        for start in range(len(self.states) - 2):
            pairs = itertools.combinations(list(self.states)[start : start + 3], 2)
            first, both, last = (predictor.distance(self.aligned(a, b), b, self.free) for a, b in pairs)
            if both**2 - first**2 - last**2 <= 2 * STRAIGHT * first * last:
                return False
        return True

    def add(self, state: State) -> None:
        self._cover([state])
        if self.states:
            last, scale = self.states[-1], state.equation.scale
            if len(self.states) > 1 and self._slopes[-1] and not np.array_equal(scale, last.equation.scale):
                again = self._slope(self.states[-2], last.under(last.equation.recalibrated(scale=scale)))
                self._slopes = [slope * (again / self._slopes[-1]) for slope in self._slopes]  # in the new scales
            self._slopes.append(self._slope(last, state))
        self.states.append(state)
        self._free.append([quantity.value(state) for quantity in self.closure.free])
        self.trend.add(state)

    def pop(self) -> None:
        """Forgets the last torus, which must not be the only one since a leap."""
        for each in (self.states, self._slopes, self._free, self.trend):
            each.pop()

    def _slope(self, a: State, b: State) -> float:
        change = self.route.quantity.value(b) - self.route.quantity.value(a)
        return predictor.distance(self.aligned(a, b), b, self.free) / max(abs(change), 1e-300)

    def _cover(self, states: Sequence[State]) -> None:
        values = [*self._range, *map(self.route.quantity.value, states)]
        self._range = min(values), max(values)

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
        return self.is_steepening() or (len(self.states) > 1 and self.is_heading_away())

    def is_steepening(self) -> bool:
        """Whether the tori change ever faster with the quantity, as they do before a fold."""
        if len(self._slopes) < 2:
            return False
        # A KAM torus steepens before breakup too, where steps in the quantity serve better.
        least = min(self._slopes[-20:])
        steep = 1.5 * least if self.closure.free or not self.closure.symplectic else max(4 * least, 1 / self.scale)
        return self._slopes[-1] > max(1.25 * self._slopes[-2], steep)

    def smooth_count(self) -> int:
        """How many of the last tori run in one direction at about one slope, so that a polynomial follows them."""
        signs, slopes = np.sign(np.diff(self.values[-len(self.states) :]))[::-1], self._slopes[::-1]
        is_off = (
            sign != signs[0] or sign == 0 or slope > STEEPER * slopes[0]
            for sign, slope in zip(signs, slopes, strict=False)
        )
        return 1 + next((i for i, each in enumerate(is_off) if each), len(signs))


def with_scale(free: Quantity, state: State) -> Quantity:
    """A quantity that is solved for, with its scale. A parameter's is the change that would move the residual by 1."""
    if isinstance(free, Constraint):
        return free.scaled(free.unit(state))
    if not isinstance(free, Parameter):
        return free.scaled(state.calibration.frequency_scale)
    transform = state.transform()
    column, misses = free.sensitivity(state, state.points(transform), transform)
    return free.scaled(1 / (float(np.linalg.norm([state.layout.norm(column), *misses])) or 1.0))
