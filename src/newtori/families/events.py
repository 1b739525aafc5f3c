"""Watching a family for bifurcations, and naming them. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from newtori.descent import Grids, Run, Solution, neutral
from newtori.equations import State, sampling
from newtori.equations.quantities import Parameter, Shift
from newtori.equations.residual import Residual
from newtori.families.bracket import Bracket
from newtori.families.locating import (
    ExponentRoot,
    Located,
    exponent_at,
    has_hamiltonian_spectrum,
    kind_of,
    turning_point,
)
from newtori.families.route import Track
from newtori.log import activity, log
from newtori.spectrum import directions, stability
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.exponents import Cocycle
from newtori.spectrum.found import Spectrum
from newtori.verdict.spectrum import Estimate

SHARP = 1e-8  # half the width of an interval, relative to a parameter above 1, up to which an event counts as a point
BESIDE = 0.05  # share of a stretch at which the tori on either side of an event are taken
TURNS = 0.05  # slope of the parameter along a stretch, over its curvature, below which it turns there
SINGULAR = 1e5  # response of the bordered operator to the critical bundle, from which another branch crosses
COUNT, FEW = 8, 3  # exponents that each torus gets; the second if they are expensive
_WAITING = 20  # tori in a row with an exponent too near zero to have a sign, after which it counts as resting there


def watched(state: State) -> int:
    """How many exponents each torus of a family gets."""
    is_expensive = state.equation.is_expensive and state.equation.jacobian_rank > 16
    return COUNT if stability.has_multipliers(state) and not is_expensive else FEW


@dataclass(frozen=True)
class Facts:
    """What is recorded of a bifurcation. The last torus before it is `back` tori before the one that showed it."""

    kind: str
    value: float
    interval: tuple[float, float]
    back: int
    detail: str = ""  # why it is blurred, if it is
    angle: float | None = None  # the new shift, or frequency, at a Hopf point


class Found(NamedTuple):
    facts: Facts
    solution: Solution  # at the event, or as near as there is one
    neighbour: State  # on the same family


class _Seen(NamedTuple):
    state: State
    exponents: Estimate

    @property
    def unstable(self) -> int:
        return int(np.count_nonzero(self.exponents.values > self.exponents.uncertainties))

    @property
    def zeros(self) -> int:
        return int(np.count_nonzero(abs(self.exponents.values) <= self.exponents.uncertainties))


class Watch:
    """It finds folds, and `with_stability` the other events too. `since_fold` counts the tori after the last known."""

    def __init__(self, run: Run, grids: Grids, track: Track, with_stability: bool, since_fold: int = 3) -> None:
        self.run, self.grids, self.track, self.with_stability = run, grids, track, with_stability
        self._states, self._since_fold = list(track.states)[-3:], since_fold
        self._cocycle: Cocycle | None = None
        self._seen: list[_Seen] = []  # from the last torus whose exponents all had their signs
        frees_parameter = any(isinstance(quantity, Parameter) for quantity in track.closure.free)
        fixes_shift = (
            sum(isinstance(quantity, Shift) for quantity in track.closure.free) < self._states[-1].internal_angles
        )
        # Whether the parameter can turn only where an exponent vanishes, and the other way round.
        self._is_natural = not (frees_parameter or fixes_shift) and not isinstance(track.route.quantity, Shift)

    def start(self, known: Sequence[State], spectrum: Spectrum | None) -> None:
        """With the last tori that have been passed, if any, and the spectrum that the very last may have."""
        self._states, tolerance = list(known[-3:]), self.track.route.tolerance
        for state in known[::-1] if self.with_stability else ():
            if state is not known[-1]:
                state = neutral.restored(sampling.calibrated(state, tolerance), self.run.solvers)
            exponents = spectrum.all_exponents if spectrum and not self._seen else None
            self._seen.insert(0, _Seen(state, exponents or self._exponents(state, tolerance.strictest(state))))
            if not self._seen[0].zeros or has_hamiltonian_spectrum(state):
                break

    def passed(self, solution: Solution) -> tuple[Spectrum | None, list[Found]]:
        """The spectrum of the family's next torus, and the events on the way to it."""
        state, spectrum, found = solution.state, None, list[Found]()
        self._states, self._since_fold = [*self._states[-2:], state], self._since_fold + 1
        if self.with_stability:
            with activity("finding the exponents"):
                spectrum = stability.analyse(state, watched(state), self.run.solvers, solution.closure, is_rough=True)
        has_turned, is_fold = self._has_turned() and self._since_fold > 2, False
        with activity("locating a bifurcation"):
            if spectrum and spectrum.all_exponents:
                now = _Seen(state, spectrum.all_exponents)
                if is_fold := has_turned and self._is_one_sign_change(now):  # the turn locates it, with no more spectra
                    self._seen = [now]
                else:
                    found = self._sign_changes(now)
            if has_turned and self._since_fold > 2:
                found = sorted([*self._turn(is_fold), *found], key=lambda each: -each.facts.back)
        for facts, *_ in found:
            where = "between {:.10g} and {:.10g}".format(*facts.interval) if facts.detail else f"at {facts.value:.10g}"
            log.info("%s point %s%s", facts.kind, where, f": {facts.detail}" if facts.detail else "")
        return spectrum and replace(spectrum, cocycle=None), found

    def _has_turned(self) -> bool:
        strides = np.diff([self.track.route.quantity.value(each) for each in self._states])
        return len(strides) == 2 and strides[0] * strides[1] < 0

    def _exponents(self, state: State, error: float, count: int = FEW) -> Estimate:
        exponents = stability.analyse(state, count, self.run.solvers, None, is_rough=True).all_exponents
        assert exponents
        return exponents

    def _is_one_sign_change(self, now: _Seen) -> bool:
        if not self._is_natural or len(self._seen) != 1 or has_hamiltonian_spectrum(now.state):
            return False
        return abs(now.unstable - self._seen[0].unstable) == 1 and not (now.zeros or self._seen[0].zeros)

    def _turn(self, is_fold: bool) -> list[Found]:
        """The event where the parameter turns, within the last three tori. `is_fold` if that is known already."""
        bracket, kind = Bracket(self.run, self.grids, self.track, self._states), "fold"
        middle = sorted(bracket.states)[1]
        if not 0 < middle < 1 or bracket.states[middle] is not self._states[1]:  # the last two, on either side
            bracket.states = dict(zip((0.0, 0.5, 1.0), self._states, strict=True))
            bracket.errors, middle = dict.fromkeys(bracket.states, max(bracket.errors.values())), 0.5
        located = turning_point(bracket)
        if self._is_natural and not (is_fold or located.reason or has_hamiltonian_spectrum(self._states[1])):
            sides = [bracket.beside(located.at, step) for step in (-BESIDE, BESIDE)]
            seen = [_Seen(side, self._exponents(side, bracket.errors[located.at], 2)) for side in sides if side]
            if len(seen) == 2 and seen[0].unstable == seen[1].unstable and not (seen[0].zeros or seen[1].zeros):
                kind = "branch"  # an exponent touches zero without crossing, as where a pitchfork closes
        back = 1 + (located.at < middle)
        self._since_fold = back
        return [self._found(bracket, located, kind, back)] if kind == "fold" or self.with_stability else []

    def _sign_changes(self, now: _Seen) -> list[Found]:
        """An event for each exponent, or complex pair, whose sign has changed since all last had one."""
        self._seen.append(now)
        anchor, is_hamiltonian = self._seen[0], has_hamiltonian_spectrum(now.state)
        if now.zeros > anchor.zeros and not is_hamiltonian and len(self._seen) < _WAITING:
            return []
        seen, self._seen, resting = self._seen, [now], 0 if is_hamiltonian else min(now.zeros, anchor.zeros)
        slack = 0 if is_hamiltonian else abs(now.zeros - anchor.zeros)  # these had no sign at one end
        unsure = anchor if anchor.zeros > now.zeros else now
        low, high = sorted((anchor, now), key=lambda each: each.unstable)
        indices, found = list(range(low.unstable + (slack if low is unsure else 0), high.unstable)), list[Found]()
        indices = indices if now is high else indices[::-1]
        while indices:
            index = indices.pop(0)
            is_above = [exponent_at(each.exponents, index, resting)[1] > 0 for each in seen]
            at = next((i for i in range(len(seen) - 1) if is_above[i] != is_above[i + 1]), len(seen) - 2)
            bracket = Bracket(self.run, self.grids, self.track, [seen[at].state, seen[at + 1].state])
            root = ExponentRoot(bracket, (seen[at].exponents, seen[at + 1].exponents), index, resting, self._cocycle)
            located, back = root.located(), len(seen) - 1 - at
            kind, angle = self._named(root, located, seen[at + 1 if now is high else at])
            indices = indices[1:] if kind == "hopf" else indices  # the conjugate has crossed too
            if all(each.facts.kind != kind or abs(each.facts.value - located.value) > 2 * SHARP for each in found):
                found.append(self._found(bracket, located, kind, back, angle))
            self._since_fold = back if kind == "fold" else self._since_fold
        return found

    def _named(self, root: ExponentRoot, located: Located, beyond: _Seen) -> tuple[str, float | None]:
        """The kind of the event, and at a Hopf point the new shift. `beyond` is a torus on its unstable side."""
        if bundle := root.bundle:
            parity, angle = directions.parity(bundle), abs(bundle.exponent.imag)
        else:
            state, spectrum = root.seen or (
                beyond.state,
                stability.analyse(beyond.state, COUNT, self.run.solvers, None),
            )
            assert spectrum.all_exponents
            index = exponent_at(spectrum.all_exponents, root.index, root.resting)[0]
            parity, angle = directions.likely_parity(state, spectrum, index)
        if (kind := kind_of(parity)) == "hopf":
            return kind, abs(float(beyond.state.left_side.reduced(angle)))
        return "fold" if kind == "branch" and self._is_fold(root.bracket, located.at, bundle) else kind, None

    def _is_fold(self, bracket: Bracket, at: float, bundle: Bundle | None) -> bool:
        """Whether a real exponent that vanishes there marks a saddle-node, and not a crossing of two families."""
        near = [each for each in (at - BESIDE, at + BESIDE) if bracket.solved(each)]
        positions = [at, *near] if len(near) == 2 else sorted({0.0, 1.0, at, *near})
        if len(positions) > 2:
            curvature, slope, _ = np.polyfit(np.subtract(positions, at), [bracket.value(each) for each in positions], 2)
            if abs(slope) < 2 * TURNS * abs(curvature):
                return True
        if bundle is None:
            return self._has_turned()
        if self._is_natural or bundle.parts.shape[1] > 1 or has_hamiltonian_spectrum(bundle.state):
            return False
        # With another parameter free, a family passes a saddle-node without turning, and stays regular there.
        state, transform = bracket.states[at], self.run.transform(bracket.states[at])
        operator = self.track.closure.linearize(Residual(state, transform), transform)[0]
        column = state.left_side.times_mass(bundle.on(state).flat) * state.left_side.transport(transform, state.shift)
        right = operator.join(column, np.zeros(operator.border.count))
        with self.run.solvers.for_analysis() as linear:
            response, relative_residual = linear.solve(operator, right, 1e-4)
            return relative_residual < 1e-2 and linear.norm(response) < SINGULAR

    def _found(self, bracket: Bracket, located: Located, kind: str, back: int, angle: float | None = None) -> Found:
        at, value, (low, high), reason = located
        unit = self.track.route.unit
        is_sharp = high - low <= 2 * SHARP * max(abs(value), 1)
        detail = "" if is_sharp else reason or "the tori there are not accurate enough to say more"
        apart = [each for each in bracket.states if abs(each - at) > BESIDE / 2]
        facts = Facts(kind, float(value / unit), (float(low / unit), float(high / unit)), int(back), detail, angle)
        return Found(facts, bracket.solution(at), bracket.states[min(apart, key=lambda each: abs(each - at))])
