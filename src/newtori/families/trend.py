"""How the tori of a family change along it, and so where it is heading."""

import math

import numpy as np

from newtori.equations import State
from newtori.equations.quantities import AMPLITUDE, Quantity
from newtori.families import breakup
from newtori.verdict import shape

STEADY = 0.25  # share of the last step by which a predicted singular point may move. That of an exponential moves by 1


class Trend:
    """If the shift `drifts`, norms grow at every resonance, and so tell nothing of breakup."""

    def __init__(self, quantity: Quantity, drifts: bool) -> None:
        self.quantity, self.drifts = quantity, drifts
        self.values: list[float] = []
        self._norms: list[np.ndarray] = []
        self._thickness: list[float] = []
        self._sizes: list[float] = []
        self._scale: np.ndarray | None = None
        self._has_divisors = True

    def add(self, state: State) -> None:
        """Collective."""
        # Scales follow the tori, so all are measured in those of the first.
        self._scale = state.equation.scale if self._scale is None else self._scale
        state = state.under(state.equation.recalibrated(scale=self._scale))
        self.values.append(self.quantity.value(state))
        self._norms.append(breakup.roughness(state))
        self._thickness.append(math.inf if self.quantity == AMPLITUDE else shape.thickness(state))
        self._sizes.append(max(state.layout.norm(state.scaled(state.coefficients)), 1.0))
        self._has_divisors = state.internal_angles > 0

    @property
    def radius(self) -> float:
        """Of the last torus, in the user's units."""
        return math.inf if self._scale is None else self._thickness[-1] * self._scale.max()

    def pop(self) -> None:
        """Forgets the last torus."""
        for each in (self.values, self._norms, self._thickness, self._sizes):
            each.pop()

    def to_blow_up(self) -> float:
        """How far it is to the pole of the last few norms or sizes, which is good enough to limit a step."""
        poles = [None if self.drifts else breakup.recent_pole(self.values, [norms[-1] for norms in self._norms], 3)]
        poles.append(self.escape_point())
        return min((abs(pole - self.values[-1]) for pole in poles if pole is not None), default=math.inf)

    def to_collapse(self) -> float:
        """How far it is to where a shrinking torus vanishes, if its radius goes as a square root."""
        if len(self.values) < 2 or not self._thickness[-1] < self._thickness[-2] < math.inf:
            return math.inf
        return abs(self.values[-1] - self.values[-2]) / ((self._thickness[-2] / self._thickness[-1]) ** 2 - 1)

    def vanishing_point(self) -> float | None:
        """Where the thickness goes to zero as some power, if successive tori agree on that."""
        if self.to_collapse() == math.inf or (where := self._steady_pole([1 / x for x in self._thickness])) is None:
            return None
        by_root = self.values[-1] + math.copysign(self.to_collapse(), self.values[-1] - self.values[-2])
        return by_root if abs(by_root - where) < 0.1 * self.to_collapse() else where

    def escape_point(self) -> float | None:
        """The same for the size and infinity."""
        return self._steady_pole(self._sizes) if self.growth() > 2 else None

    def shrinkage(self) -> float:
        return self._thickness[-1] / max(self._thickness) if self._thickness[-1] < math.inf else 1.0

    def growth(self) -> float:
        return self._sizes[-1] / min(self._sizes)

    def critical(self, at_end: bool = False) -> breakup.Breakup | None:
        """Where the family breaks up, if its norms show that. `at_end`, this is a claim and not a limit for steps.

        A rough estimate, made only then, rests on what small divisors do, so it needs an internal angle.
        """
        if self.drifts or (at_end and self._norms[-1][-1] < breakup.SMOOTH):
            return None
        fitted = breakup.estimate(self.values, self._norms)
        rough = breakup.rough_estimate(self.values, self._norms) if at_end and self._has_divisors else None
        return rough if not fitted or (rough and fitted.uncertainty > 5 * rough.uncertainty) else fitted

    def is_roughening(self) -> bool:
        return bool(self._norms[-1][0] > 15 * np.median([norms[0] for norms in self._norms[-30:]]))

    def _steady_pole(self, heights: list[float]) -> float | None:
        if len(heights) < 4 or not 0 < heights[-4] < heights[-3] < heights[-2] < heights[-1]:
            return None
        values, recent = np.array(self.values[-4:]), np.array(heights[-4:])
        before, now = breakup.pole(values[:3], recent[:3]), breakup.pole(values[1:], recent[1:])
        if before is None or now is None or abs(now - before) > STEADY * abs(values[-1] - values[-2]):
            return None
        return now
