"""Where, on a stretch of a family, the parameter turns or an exponent crosses zero. Everything here is collective."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from newtori.equations.quantities import KernelCoordinate
from newtori.equations.state import State
from newtori.families.bracket import Bracket
from newtori.spectrum import directions, stability
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.exponents import Cocycle, Estimate
from newtori.spectrum.found import Spectrum

AIM = 1e-10  # in the parameter, relative to its size if that is above 1
AGREES = 0.05  # share of an exponent's change along the stretch by which its bundle and its orbits may differ
_SOLVES = 12  # for a fold
_CUTS = 40  # for a crossing; enough to bisect
_NUDGES = (0.0, 0.1, -0.1, 0.3, -0.3)  # shares of the bracket by which a place without a torus is moved


class Located(NamedTuple):
    """The event lies in the `interval` of the parameter. The torus nearest to it is at this `place`."""

    place: float
    value: float
    interval: tuple[float, float]
    reason: str = ""  # why it is no narrower


def has_hamiltonian_spectrum(state: State) -> bool:
    """Whether its exponents come in pairs ±λ, which rest at zero until they collide."""
    return bool(state.calibration.symplectic) or (
        KernelCoordinate(0) in state.constraints and state.internal_angles > 0
    )


def level(levels: Estimate, index: int, resting: int) -> tuple[int, float, float]:
    """The exponent with this index, not counting so many that rest at zero: its own index, its value and its margin."""
    others = np.sort(np.argsort(abs(levels.values), kind="stable")[resting:])
    if index >= len(others):
        return len(levels.values) - 1, -1.0, 0.0
    return int(others[index]), float(levels.values[others[index]]), float(levels.uncertainties[others[index]])


def turning_point(bracket: Bracket) -> Located:
    """By parabolas through the three most extreme tori."""
    first, middle, _ = (bracket.value(place) for place in sorted(bracket.states))
    sign, before = math.copysign(1, middle - first), math.inf
    for _ in range(_SOLVES):
        places = sorted(bracket.states)
        top = int(np.clip(np.argmax([sign * bracket.value(place) for place in places]), 1, len(places) - 2))
        best, value = places[top], bracket.value(places[top])
        three = sorted(places, key=lambda place: abs(place - best))[:3]
        bend, slope, _ = np.polyfit(np.subtract(three, best), [bracket.value(place) - value for place in three], 2)
        low, high = places[top - 1], places[top + 1]
        goal = best - slope / (2 * bend) if sign * bend < 0 else (low + high) / 2
        gain = abs(slope**2 / (4 * bend)) if sign * bend < 0 else math.inf
        if gain < 10 * AIM and before < math.inf:
            break
        goal = goal if low < goal < high else (best + max(low, high, key=lambda end: abs(end - best))) / 2
        goal = goal if abs(goal - best) > 1e-6 else best + 1e-3 * (high - best)
        if _probe(bracket, goal, low, high) is None:
            far = value + sign * min(3 * gain, abs(middle - first))
            return Located(
                best, value, (min(value, far), max(value, far)), "resonances leave no smooth torus nearer to it"
            )
        before = gain
    doubt, value = gain + bracket.errors[best], value + sign * gain * (gain < 10 * AIM)
    return Located(best, value, (value - doubt, value + doubt))


@dataclass
class _Sample:
    place: float
    exponent: float
    margin: float


class Crossing:
    """The root of the exponent with this `index`, between tori whose `levels` lie on either side of it.

    Exponents along orbits bring it near. Then its `bundle` is followed, which gives all the digits, if there is one.
    """

    def __init__(
        self, bracket: Bracket, levels: tuple[Estimate, Estimate], index: int, resting: int, cocycle: Cocycle | None
    ) -> None:
        self.bracket, self.index, self.resting, self._cocycle = bracket, index, resting, cocycle
        self._is_hamiltonian = has_hamiltonian_spectrum(bracket.states[1.0])
        self.samples = [
            _Sample(place, *level(each, index, resting)[1:]) for place, each in zip((0.0, 1.0), levels, strict=True)
        ]
        self.bundle: Bundle | None = None
        self.seen: tuple[State, Spectrum] | None = None  # the last torus whose whole spectrum was taken
        self._tries, self._tracks, self._has_tracked = 0, True, False

    def located(self) -> Located:
        """A bundle that is followed through a collision of exponents may come out as another. So the spectrum has the
        last word, and if it disagrees, each bundle is found afresh."""
        ends, found = self.samples[:], self._search()
        if self._has_tracked:
            exponent, margin = level(self._spectrum(found.place, True).all_exponents, self.index, self.resting)[1:]
            claimed = next(sample for sample in self.samples if sample.place == found.place)
            span = abs(ends[0].exponent - ends[1].exponent)
            if abs(exponent - claimed.exponent) > margin + claimed.margin + AGREES * span:
                self.samples, self.bundle, self._tries, self._tracks = ends, None, 0, False
                return self._search()
        return found

    def _search(self) -> Located:
        low, high = sorted(self.samples, key=lambda sample: sample.exponent)
        reason, bracket = "", self.bracket
        for count in range(_CUTS):
            place, doubt = self._root(low, high)
            slope = abs(bracket.value(high.place) - bracket.value(low.place)) / abs(high.place - low.place)
            nearest = min(self.samples, key=lambda sample: abs(sample.place - place))
            nearest = nearest if self._is_hamiltonian else min(low, high, key=lambda sample: abs(sample.exponent))
            gap = abs(place - nearest.place) if not self._is_hamiltonian else abs(high.place - low.place)
            is_near = gap <= doubt or gap * max(slope, 1e-3) <= AIM * max(abs(bracket.value(nearest.place)), 1)
            if count and is_near and (self.bundle or self._tries > 2 or self._is_hamiltonian):
                break
            if self._is_hamiltonian:  # from the hyperbolic side, and at last across
                place += (0.01 if abs(high.place - place) * slope > AIM / 4 else -1) * (high.place - place)
            ends = sorted((low.place, high.place))
            if not ends[0] < place < ends[1]:
                place = float(np.clip(place, *(np.array(ends) + np.array([1e-3, -1e-3]) * (ends[1] - ends[0]))))
            if (found := _probe(bracket, place, *ends)) is None:
                return self._between(low, high, "resonances leave no smooth torus nearer to it")
            self.samples.append(sample := self._measured(found))
            is_above = sample.exponent > sample.margin * self._is_hamiltonian
            low, high = (low, sample) if is_above else (sample, high)
        else:
            return self._between(low, high, "the exponent jumps")
        if self._is_hamiltonian:
            return self._between(low, high, "")
        if not self.bundle:
            reason = "its direction has no smooth bundle, so the exponent has few digits"
        value, width = bracket.value(nearest.place), (gap + doubt) * slope + bracket.errors[nearest.place]
        return Located(nearest.place, value, (value - width, value + width), reason)

    def _between(self, low: _Sample, high: _Sample, reason: str) -> Located:
        ends = sorted(self.bracket.value(sample.place) for sample in (low, high))
        nearest = high if self._is_hamiltonian else min(low, high, key=lambda sample: abs(sample.exponent))
        share = (self._root(low, high)[0] - low.place) / (high.place - low.place)
        value = self.bracket.value(low.place) * (1 - share) + self.bracket.value(high.place) * share
        return Located(nearest.place, value, (ends[0], ends[1]), reason)

    def _root(self, low: _Sample, high: _Sample) -> tuple[float, float]:
        """By the secant, if that stays in the bracket; and how far the margins leave it open."""
        usable = [each for each in self.samples if not self._is_hamiltonian or each.exponent > each.margin]
        closer, farther = sorted((low, high), key=lambda sample: abs(sample.exponent))
        best = sorted(usable, key=lambda sample: abs(sample.exponent))
        other = next(
            (each for each in best[1:] if abs(each.exponent - best[0].exponent) > 10 * (each.margin + best[0].margin)),
            None,
        )
        for a, b in [(best[0], other)] * bool(other) + [(low, high)] * (not self._is_hamiltonian):
            assert b
            heights = [each.exponent ** (1 + self._is_hamiltonian) for each in (a, b)]
            slope = (heights[1] - heights[0]) / (b.place - a.place)
            place = a.place - heights[0] / slope if slope else math.nan
            share = (place - closer.place) / (farther.place - closer.place)
            if 0 <= share <= (1 if self._is_hamiltonian else 0.75):  # Brent's rule: the far end has been tried
                return place, 0.0 if self._is_hamiltonian else closer.margin / abs(slope)
        return (low.place + high.place) / 2, 0.0

    def _spectrum(self, place: float, is_rough: bool) -> Any:
        state, error = self.bracket.states[place], self.bracket.errors[place]
        return stability.analyse(
            state, self.index + self.resting + 2, error, self.bracket.run.solvers, is_rough, self._cocycle
        )

    def _measured(self, place: float) -> _Sample:
        state, error = self.bracket.states[place], self.bracket.errors[place]
        if self.bundle and not self._is_hamiltonian:
            self.bundle = (
                directions.tracked(self.bundle, state, self.bracket.run.solvers, is_deflated=True)
                if self._tracks
                else None
            )
            self._has_tracked |= self.bundle is not None
        if not self.bundle or self._is_hamiltonian:
            spectrum = self._spectrum(place, not self._tries)
            assert spectrum.all_exponents
            own, exponent, margin = level(spectrum.all_exponents, self.index, self.resting)
            values, margins = spectrum.all_exponents
            if not self._is_hamiltonian or (exponent > margin and not self.bundle):
                self.seen, self._tries = (state, spectrum), self._tries + 1
                # Until it is the one nearest zero, another exponent may take over its index.
                is_clear = (
                    abs(exponent) <= np.sort(abs(values))[self.resting] + 2 * margins.max() or self._is_hamiltonian
                )
                is_worth = is_clear and (self._tries <= 4 or not self._tracks)
                self.bundle = (
                    directions.bundle_of(state, spectrum, own, self.bracket.run.solvers, is_deflated=True)
                    if is_worth
                    else None
                )
            if not self.bundle or self._is_hamiltonian:
                return _Sample(place, exponent, margin)
        return _Sample(
            place,
            self.bundle.exponent.real,
            state.calibration.frequency_scale * (self.bundle.error + self.bundle.tail**2 + error),
        )


def _probe(bracket: Bracket, place: float, low: float, high: float) -> float | None:
    """That place or one near it, between the others, at which there is a torus."""
    tries = (place + nudge * (high - low) for nudge in _NUDGES)
    return next((each for each in tries if low < each < high and bracket.solved(each)), None)
