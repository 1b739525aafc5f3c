"""Watching a family for bifurcations, and naming them. Everything here is collective."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from newtori.descent import neutral
from newtori.descent.grids import Grids
from newtori.descent.run import Run, Solution
from newtori.equations import sampling
from newtori.equations.quantities import Parameter, Shift
from newtori.equations.residual import Residual, units
from newtori.equations.state import State
from newtori.families import locating
from newtori.families.bracket import Bracket
from newtori.families.facts import Facts
from newtori.families.locating import Crossing, Located
from newtori.families.route import Track
from newtori.log import activity, log
from newtori.spectrum import directions, stability
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.exponents import Cocycle, Estimate
from newtori.spectrum.found import Spectrum

SHARP = 1e-8  # half the width of an interval, relative to a parameter above 1, up to which an event counts as a point
BESIDE = 0.05  # share of a stretch at which the tori on either side of an event are taken
TURNS = 0.05  # slope of the parameter along a stretch, over its curvature, below which it turns there
SINGULAR = 1e5  # response of the bordered operator to the critical bundle, from which another branch crosses
COUNT, FEW = 8, 3  # exponents that each torus gets; the second if they are dear
_WAITING = 20  # tori in a row with an exponent too near zero to have a sign, after which it counts as resting there


def watched(state: State) -> int:
    """How many exponents each torus of a family gets."""
    is_dear = state.equation.is_expensive and state.equation.jacobian_rank > 16
    return COUNT if stability.has_multipliers(state) and not is_dear else FEW


class Found(NamedTuple):
    facts: Facts
    solution: Solution  # at the event, or as near as there is one
    neighbour: State  # on the same family


class _Seen(NamedTuple):
    state: State
    levels: Estimate

    @property
    def unstable(self) -> int:
        return int(np.count_nonzero(self.levels.values > self.levels.uncertainties))

    @property
    def zeros(self) -> int:
        return int(np.count_nonzero(abs(self.levels.values) <= self.levels.uncertainties))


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
            state = (
                neutral.restored(sampling.calibrated(state, tolerance), self.run.solvers)
                if state is not known[-1]
                else state
            )
            levels = spectrum.all_exponents if spectrum and not self._seen else None
            self._seen.insert(0, _Seen(state, levels or self._levels(state, tolerance.strictest(state))))
            if not self._seen[0].zeros or locating.has_hamiltonian_spectrum(state):
                break

    def passed(self, solution: Solution) -> tuple[Spectrum | None, list[Found]]:
        """The spectrum of the family's next torus, and the events on the way to it."""
        state, spectrum, found = solution.state, None, list[Found]()
        self._states, self._since_fold = [*self._states[-2:], state], self._since_fold + 1
        if self.with_stability:
            with activity("finding the exponents"):
                count = watched(state)
                spectrum = stability.analyse(
                    state,
                    count,
                    solution.error / units(state).max(),
                    self.run.solvers,
                    is_rough=True,
                    earlier=self._cocycle,
                )
                self._cocycle = None if stability.has_multipliers(state) else spectrum.cocycle
        strides = np.diff([self.track.route.quantity.value(each) for each in self._states])
        has_turned, is_fold = len(strides) == 2 and strides[0] * strides[1] < 0 and self._since_fold > 2, False
        with activity("locating a bifurcation"):
            if spectrum and spectrum.all_exponents:
                now = _Seen(state, spectrum.all_exponents)
                if is_fold := has_turned and self._is_one_crossing(now):  # the turn places it, with no more spectra
                    self._seen = [now]
                else:
                    found = self._crossings(now)
            if has_turned and self._since_fold > 2:
                found = sorted([*self._turn(is_fold), *found], key=lambda each: -each.facts.back)
        for facts, *_ in found:
            where = "between {:.10g} and {:.10g}".format(*facts.interval) if facts.detail else f"at {facts.value:.10g}"
            log.info("%s point %s%s", facts.kind, where, f": {facts.detail}" * bool(facts.detail))
        return spectrum and replace(spectrum, cocycle=None), found

    def _levels(self, state: State, error: float, count: int = FEW) -> Estimate:
        levels = stability.analyse(state, count, error, self.run.solvers, is_rough=True).all_exponents
        assert levels
        return levels

    def _is_one_crossing(self, now: _Seen) -> bool:
        if not self._is_natural or len(self._seen) != 1 or locating.has_hamiltonian_spectrum(now.state):
            return False
        return abs(now.unstable - self._seen[0].unstable) == 1 and not (now.zeros or self._seen[0].zeros)

    def _turn(self, is_fold: bool) -> list[Found]:
        bracket, kind = Bracket(self.run, self.grids, self.track, self._states), "fold"
        middle = sorted(bracket.states)[1]
        if not 0 < middle < 1 or bracket.states[middle] is not self._states[1]:  # the last two, on either side
            bracket.states = dict(zip((0.0, 0.5, 1.0), self._states, strict=True))
            bracket.errors, middle = dict.fromkeys(bracket.states, max(bracket.errors.values())), 0.5
        located = locating.turning_point(bracket)
        if self._is_natural and not (is_fold or located.reason or locating.has_hamiltonian_spectrum(self._states[1])):
            sides = [bracket.beside(located.place, step) for step in (-BESIDE, BESIDE)]
            seen = [_Seen(side, self._levels(side, bracket.errors[located.place], 2)) for side in sides if side]
            if len(seen) == 2 and seen[0].unstable == seen[1].unstable and not (seen[0].zeros or seen[1].zeros):
                kind = "branch"  # an exponent touches zero without crossing, as where a pitchfork closes
        back = 1 + (located.place < middle)
        self._since_fold = back
        return [self._found(bracket, located, kind, back)] if kind == "fold" or self.with_stability else []

    def _crossings(self, now: _Seen) -> list[Found]:
        self._seen.append(now)
        anchor, has_hamiltonian_spectrum = self._seen[0], locating.has_hamiltonian_spectrum(now.state)
        if now.zeros > anchor.zeros and not has_hamiltonian_spectrum and len(self._seen) < _WAITING:
            return []
        seen, self._seen, resting = self._seen, [now], 0 if has_hamiltonian_spectrum else min(now.zeros, anchor.zeros)
        slack = 0 if has_hamiltonian_spectrum else abs(now.zeros - anchor.zeros)  # these had no sign at one end
        unsure = anchor if anchor.zeros > now.zeros else now
        low, high = sorted((anchor, now), key=lambda each: each.unstable)
        indices, found = list(range(low.unstable + slack * (low is unsure), high.unstable)), list[Found]()
        indices = indices if now is high else indices[::-1]
        while indices:
            index = indices.pop(0)
            is_above = [locating.level(each.levels, index, resting)[1] > 0 for each in seen]
            at = next((i for i in range(len(seen) - 1) if is_above[i] != is_above[i + 1]), len(seen) - 2)
            bracket = Bracket(self.run, self.grids, self.track, [seen[at].state, seen[at + 1].state])
            crossing = Crossing(bracket, (seen[at].levels, seen[at + 1].levels), index, resting, self._cocycle)
            located, back = crossing.located(), len(seen) - 1 - at
            kind, angle = self._named(crossing, located, seen[at + (now is high)])
            indices = indices[kind == "hopf" :]
            if not any(
                each.facts.kind == kind and abs(each.facts.value - located.value) <= 2 * SHARP for each in found
            ):
                found.append(self._found(bracket, located, kind, back, angle))
            self._since_fold = back if kind == "fold" else self._since_fold
        return found

    def _named(self, crossing: Crossing, located: Located, beyond: _Seen) -> tuple[str, float | None]:
        bundle = crossing.bundle
        if bundle:
            parity, angle = directions.parity(bundle), abs(bundle.exponent.imag)
        else:
            state, spectrum = crossing.seen or (
                beyond.state,
                stability.analyse(beyond.state, COUNT, 0.0, self.run.solvers),
            )
            assert spectrum.all_exponents
            parity, angle = directions.likely_parity(
                state, spectrum, locating.level(spectrum.all_exponents, crossing.index, crossing.resting)[0]
            )
        if parity is None:
            return "hopf", abs(float(beyond.state.left_side.reduced(angle)))
        if parity.sign < 0 or parity.is_one_sided:
            return "doubling", None
        return "fold" if self._is_fold(crossing.bracket, located.place, bundle) else "branch", None

    def _is_fold(self, bracket: Bracket, place: float, bundle: Bundle | None) -> bool:
        near = [each for each in (place - BESIDE, place + BESIDE) if bracket.solved(each)]
        places = [place, *near] if len(near) == 2 else sorted({0.0, 1.0, place, *near})
        if len(places) > 2:
            bend, slope, _ = np.polyfit(np.subtract(places, place), [bracket.value(each) for each in places], 2)
            if abs(slope) < 2 * TURNS * abs(bend):
                return True
        strides = np.diff([self.track.route.quantity.value(each) for each in self._states])
        if (
            bundle is None
            or self._is_natural
            or bundle.parts.shape[1] > 1
            or locating.has_hamiltonian_spectrum(bundle.state)
        ):
            return bundle is None and len(strides) == 2 and strides[0] * strides[1] < 0
        # With another parameter free, a family passes a saddle-node without turning, and stays regular there.
        state, transform = bracket.states[place], self.run.transform(bracket.states[place])
        operator = self.track.closure.linearize(Residual(state, transform), transform)[0]
        column = state.left_side.times_mass(bundle.on(state).flat) * state.left_side.transport(transform, state.shift)
        with self.run.solvers.for_analysis() as linear:
            response, left = linear.solve(operator, operator.join(column, np.zeros(operator.border.count)), 1e-4)
            return left < 1e-2 and linear.norm(response) < SINGULAR

    def _found(self, bracket: Bracket, located: Located, kind: str, back: int, angle: float | None = None) -> Found:
        place, value, (low, high), reason = located
        unit = self.track.route.unit
        is_sharp = high - low <= 2 * SHARP * max(abs(value), 1)
        detail = "" if is_sharp else reason or "the tori there are not accurate enough to say more"
        beside = min(
            (each for each in bracket.states if abs(each - place) > BESIDE / 2), key=lambda each: abs(each - place)
        )
        return Found(
            Facts(kind, float(value / unit), (float(low / unit), float(high / unit)), int(back), detail, angle),
            bracket.solution(place),
            bracket.states[beside],
        )
