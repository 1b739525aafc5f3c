"""Where, on a stretch of a family, the parameter turns or an exponent crosses zero. Everything here is collective."""

import math
from typing import NamedTuple

import numpy as np

from newtori.equations import State
from newtori.equations.quantities import KernelCoordinate
from newtori.families.bracket import Bracket
from newtori.spectrum import directions, stability
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.exponents import Cocycle
from newtori.spectrum.found import Spectrum
from newtori.verdict.spectrum import Estimate

AIM = 1e-10  # in the parameter, relative to its size if that is above 1
AGREES = 0.05  # share of an exponent's change along the stretch by which its bundle and its orbits may differ
_SOLVES = 12  # for a fold
_PROBES = 40  # for a crossing; enough to bisect
_RESONANT = "resonances leave no smooth torus nearer to it"
_NUDGES = (0.0, 0.1, -0.1, 0.3, -0.3)  # shares of the bracket by which a position without a torus is moved


class Located(NamedTuple):
    """The event lies in the `interval` of the parameter. The torus nearest to it is at the position `at`."""

    at: float
    value: float
    interval: tuple[float, float]
    reason: str = ""  # why it is no narrower


def has_hamiltonian_spectrum(state: State) -> bool:
    """Whether its exponents come in pairs ±λ, which rest at zero until they collide."""
    is_conservative = KernelCoordinate(0) in state.constraints and state.internal_angles > 0
    return bool(state.calibration.symplectic) or is_conservative


def kind_of(parity: directions.Parity | None) -> str:
    """The bifurcation at which a bundle of this parity is critical. A "branch" may yet be a fold."""
    return "hopf" if parity is None else "doubling" if parity.sign < 0 or parity.is_one_sided else "branch"


def exponent_at(exponents: Estimate, index: int, resting: int) -> tuple[int, float, float]:
    """The true index, value and margin of the exponent that has this `index` if `resting` zeros are left out."""
    others = np.sort(np.argsort(abs(exponents.values), kind="stable")[resting:])
    if index >= len(others):
        return len(exponents.values) - 1, -1.0, 0.0
    return int(others[index]), float(exponents.values[others[index]]), float(exponents.uncertainties[others[index]])


def turning_point(bracket: Bracket) -> Located:
    """Where the parameter is extreme between the ends, by parabolas through the three most extreme tori."""
    first, middle, _ = (bracket.value(at) for at in sorted(bracket.states))
    sign, before = math.copysign(1, middle - first), math.inf
    for _ in range(_SOLVES):
        known = sorted(bracket.states)
        top = int(np.clip(np.argmax([sign * bracket.value(at) for at in known]), 1, len(known) - 2))
        best, value = known[top], bracket.value(known[top])
        three = sorted(known, key=lambda at: abs(at - best))[:3]
        curvature, slope, _ = np.polyfit(np.subtract(three, best), [bracket.value(at) - value for at in three], 2)
        low, high = known[top - 1], known[top + 1]
        goal = best - slope / (2 * curvature) if sign * curvature < 0 else (low + high) / 2
        gain = abs(slope**2 / (4 * curvature)) if sign * curvature < 0 else math.inf
        if gain < 10 * AIM and before < math.inf:
            break
        goal = goal if low < goal < high else (best + max(low, high, key=lambda end: abs(end - best))) / 2
        goal = goal if abs(goal - best) > 1e-6 else best + 1e-3 * (high - best)
        if _probe(bracket, goal, low, high) is None:
            far = value + sign * min(3 * gain, abs(middle - first))
            return Located(best, value, (min(value, far), max(value, far)), _RESONANT)
        before = gain
    uncertainty, value = gain + bracket.errors[best], value + sign * gain if gain < 10 * AIM else value
    return Located(best, value, (value - uncertainty, value + uncertainty))


class _Sample(NamedTuple):
    at: float
    exponent: float
    margin: float


class ExponentRoot:
    """The root of the exponent with this `index`, between tori whose `exponents` lie on either side of it.

    Exponents along orbits bring it near. Then its `bundle` is followed, which gives all the digits, if there is one.
    """

    def __init__(
        self, bracket: Bracket, exponents: tuple[Estimate, Estimate], index: int, resting: int, cocycle: Cocycle | None
    ) -> None:
        self.bracket, self.index, self.resting, self._cocycle = bracket, index, resting, cocycle
        self._is_hamiltonian = has_hamiltonian_spectrum(bracket.states[1.0])
        self.samples = [
            _Sample(at, *exponent_at(each, index, resting)[1:]) for at, each in zip((0.0, 1.0), exponents, strict=True)
        ]
        self.bundle: Bundle | None = None
        self.seen: tuple[State, Spectrum] | None = None  # the last torus whose whole spectrum was taken
        self._tries, self._tracks, self._has_tracked = 0, True, False

    def located(self) -> Located:
        """A bundle that is followed through a collision of exponents may come out as another. So the spectrum has the
        last word, and if it disagrees, each bundle is found afresh."""
        ends, found = self.samples[:], self._search()
        if self._has_tracked:
            exponent, margin = exponent_at(self._spectrum(found.at, is_rough=True)[1], self.index, self.resting)[1:]
            claimed = next(sample for sample in self.samples if sample.at == found.at)
            span = abs(ends[0].exponent - ends[1].exponent)
            if abs(exponent - claimed.exponent) > margin + claimed.margin + AGREES * span:
                self.samples, self.bundle, self._tries, self._tracks = ends, None, 0, False
                return self._search()
        return found

    def _search(self) -> Located:
        low, high = sorted(self.samples, key=lambda sample: sample.exponent)
        bracket = self.bracket
        for count in range(_PROBES):
            at, uncertainty = self._root(low, high)
            slope = abs(bracket.value(high.at) - bracket.value(low.at)) / abs(high.at - low.at)
            if self._is_hamiltonian:
                nearest, gap = min(self.samples, key=lambda each: abs(each.at - at)), abs(high.at - low.at)
            else:
                nearest = min(low, high, key=lambda sample: abs(sample.exponent))
                gap = abs(at - nearest.at)
            is_near = gap <= uncertainty or gap * max(slope, 1e-3) <= AIM * max(abs(bracket.value(nearest.at)), 1)
            if count and is_near and (self.bundle or self._tries > 2 or self._is_hamiltonian):
                break
            if self._is_hamiltonian:  # from the hyperbolic side, and at last across
                at += (0.01 if abs(high.at - at) * slope > AIM / 4 else -1) * (high.at - at)
            ends = sorted((low.at, high.at))
            if not ends[0] < at < ends[1]:
                inset = 1e-3 * (ends[1] - ends[0])
                at = min(max(at, ends[0] + inset), ends[1] - inset)
            if (found := _probe(bracket, at, *ends)) is None:
                return self._between(low, high, _RESONANT)
            self.samples.append(sample := self._measured(found))
            is_above = sample.exponent > (sample.margin if self._is_hamiltonian else 0)
            low, high = (low, sample) if is_above else (sample, high)
        else:
            return self._between(low, high, "the exponent jumps")
        if self._is_hamiltonian:
            return self._between(low, high, "")
        reason = "" if self.bundle else "its direction has no smooth bundle, so the exponent has few digits"
        value, width = bracket.value(nearest.at), (gap + uncertainty) * slope + bracket.errors[nearest.at]
        return Located(nearest.at, value, (value - width, value + width), reason)

    def _between(self, low: _Sample, high: _Sample, reason: str) -> Located:
        ends = sorted(self.bracket.value(sample.at) for sample in (low, high))
        nearest = high if self._is_hamiltonian else min(low, high, key=lambda sample: abs(sample.exponent))
        share = (self._root(low, high)[0] - low.at) / (high.at - low.at)
        value = self.bracket.value(low.at) * (1 - share) + self.bracket.value(high.at) * share
        return Located(nearest.at, value, (ends[0], ends[1]), reason)

    def _root(self, low: _Sample, high: _Sample) -> tuple[float, float]:
        """The root's position by a secant, or else by bisection, and the uncertainty that the margins give it."""
        usable = [each for each in self.samples if not self._is_hamiltonian or each.exponent > each.margin]
        closer, farther = sorted((low, high), key=lambda sample: abs(sample.exponent))
        best = sorted(usable, key=lambda sample: abs(sample.exponent))
        distinct = [
            each for each in best[1:] if abs(each.exponent - best[0].exponent) > 10 * (each.margin + best[0].margin)
        ]
        secants = [(best[0], other) for other in distinct[:1]]
        for a, b in secants if self._is_hamiltonian else [*secants, (low, high)]:
            # A pair ±λ leaves zero as a square root.
            heights = [each.exponent**2 if self._is_hamiltonian else each.exponent for each in (a, b)]
            slope = (heights[1] - heights[0]) / (b.at - a.at)
            at = a.at - heights[0] / slope if slope else math.nan
            share = (at - closer.at) / (farther.at - closer.at)
            if 0 <= share <= (1 if self._is_hamiltonian else 0.75):  # Brent's rule: the far end has been tried
                return at, 0.0 if self._is_hamiltonian else closer.margin / abs(slope)
        return (low.at + high.at) / 2, 0.0

    def _spectrum(self, at: float, is_rough: bool) -> tuple[Spectrum, Estimate]:
        state, count = self.bracket.states[at], self.index + self.resting + 2
        spectrum = stability.analyse(state, count, self.bracket.run.solvers, None, is_rough)
        assert spectrum.all_exponents
        return spectrum, spectrum.all_exponents

    def _measured(self, at: float) -> _Sample:
        """The exponent there: that of the bundle if it can be followed or found, and else that of the spectrum."""
        state, error, solvers = self.bracket.states[at], self.bracket.errors[at], self.bracket.run.solvers
        if self.bundle and not self._is_hamiltonian:
            self.bundle = directions.tracked(self.bundle, state, solvers, is_deflated=True) if self._tracks else None
            self._has_tracked |= self.bundle is not None
        if not self.bundle or self._is_hamiltonian:
            spectrum, found = self._spectrum(at, is_rough=not self._tries)
            index, exponent, margin = exponent_at(found, self.index, self.resting)
            if not self.bundle and (exponent > margin or not self._is_hamiltonian):
                self.seen, self._tries = (state, spectrum), self._tries + 1
                # Until it is the one nearest zero, another exponent may take over its index.
                is_nearest = abs(exponent) <= np.sort(abs(found.values))[self.resting] + 2 * found.uncertainties.max()
                if (is_nearest or self._is_hamiltonian) and (self._tries <= 4 or not self._tracks):
                    self.bundle = directions.bundle_of(state, spectrum, index, solvers, is_deflated=True)
            if not self.bundle or self._is_hamiltonian:
                return _Sample(at, exponent, margin)
        margin = state.calibration.frequency_scale * (self.bundle.error + self.bundle.tail**2 + error)
        return _Sample(at, self.bundle.exponent.real, margin)


def _probe(bracket: Bracket, at: float, low: float, high: float) -> float | None:
    """That position or one near it, between the others, at which there is a torus."""
    tries = (at + nudge * (high - low) for nudge in _NUDGES)
    return next((each for each in tries if low < each < high and bracket.solved(each)), None)
