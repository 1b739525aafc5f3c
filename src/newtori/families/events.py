"""Watching a family for bifurcations. Everything here is collective."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from newtori.descent import Grids, Run, Solution, neutral
from newtori.equations import State, sampling
from newtori.families import predictor
from newtori.families.bracket import KEEP_OUT, Bracket
from newtori.families.family import Family
from newtori.families.readings import Reading, Readings
from newtori.families.route import Track
from newtori.families.stepper import BranchJump
from newtori.families.survey import Finding, Survey
from newtori.log import activity, log
from newtori.spectrum import stability
from newtori.spectrum.found import Spectrum
from newtori.verdict import event
from newtori.verdict.event import Exponents

COUNT, FEW = 8, 3  # exponents that each torus gets; the second if they are expensive
_REFUSALS = 4  # of one step, after which a jump to another branch is reported instead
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


class Passed(NamedTuple):
    solution: Solution
    spectrum: Spectrum | None
    found: list[Found]  # on the way to it


class _Seen(NamedTuple):
    state: State
    exponents: Exponents | None
    is_steepening: bool  # whether the family was so on the way to it
    before: Sequence[Reading] = ()  # that were taken within the step to it


class Watch:
    """It finds folds, and `with_stability` the other events too.

    Those that have been `reported` count their `back` from the last torus that has been passed.
    """

    def __init__(self, run: Run, grids: Grids, track: Track, with_stability: bool, reported: Sequence[Facts]) -> None:
        self.run, self.grids, self.track, self.with_stability = run, grids, track, with_stability
        self._reported = list(reported)
        self._seen: list[_Seen] = []  # the last four tori, or more to reach one whose exponents all had their signs
        self._latest: tuple[State, Spectrum] | None = None
        self._zeros: list[int] = []  # how many exponents had no sign, on each of the last tori

    def start(self, known: Sequence[State], spectrum: Spectrum | None) -> None:
        """With the last tori that have been passed, if any, and the spectrum that the very last may have."""
        tolerance, is_steepening = self.track.route.tolerance, self.track.is_steepening()
        for age, state in enumerate(known[::-1]):
            state, exponents = (
                neutral.restored(sampling.calibrated(state, tolerance), self.run.solvers) if age else state,
                None,
            )
            if self.with_stability and (age < 2 or min(self._zeros) > 0):
                if age or not (spectrum and spectrum.all_exponents):
                    spectrum = self._spectrum(state)
                assert spectrum
                exponents = _exponents(spectrum)
                self._zeros.insert(0, exponents.zeros)
            self._seen.insert(0, _Seen(state, exponents, is_steepening))

    def _clearance(self, state: State) -> float:
        """How far this next torus is from the root of a real exponent, in steps as long as that to it."""
        seen = [each for each in self._seen[-2:] if each.exponents]
        if not seen or state.calibration.symplectic:
            return math.inf
        first, last = (predictor.distance(seen[-1].state, each, self.track.moving) for each in (seen[0].state, state))
        exponents = [each.exponents for each in seen if each.exponents] + [_exponents(self._spectrum(state))]
        return event.clearance(exponents, last / (first or math.inf), min(self._zeros))

    def follow(self, family: Family, first: Sequence[Solution]) -> Iterator[Passed]:
        """The `first` tori, which the family has already, then its new ones. It takes back any that has jumped."""
        family.clearance, refusals = self._clearance, 0
        yield from (self._passed(solution, may_refuse=False) for solution in first)
        for solution in family:
            try:
                passed = self._passed(solution, may_refuse=refusals < _REFUSALS and len(self.track.states) > 1)
            except BranchJump:
                family.retract()
                refusals += 1
            else:
                refusals = 0
                yield passed

    def _passed(self, solution: Solution, may_refuse: bool) -> Passed:
        """If it `may_refuse`, a torus that turns out to lie on another branch raises BranchJump, and is forgotten."""
        solution = replace(solution, effort=self.run.effort())
        state, spectrum, exponents = solution.state, None, None
        before = self._seen, self._zeros, self._reported
        if self.with_stability:
            spectrum = self._spectrum(state)
            exponents = _exponents(spectrum)
            self._zeros = [*self._zeros[1 - _WAITING :], exponents.zeros]
        self._seen = [*self._seen[-max(3, self._waited() + 1) :], _Seen(state, exponents, self.track.is_steepening())]
        self._reported = [replace(facts, back=facts.back + 1) for facts in self._reported if facts.back < _WAITING]
        with activity("locating a bifurcation"):
            found = self._events()
        if may_refuse and any(facts.detail == event.ANOTHER_BRANCH and facts.back == 1 for facts, *_ in found):
            self._seen, self._zeros, self._reported = before
            raise BranchJump
        for facts, *_ in found:
            self._reported.append(facts)
            where = "between {:.10g} and {:.10g}".format(*facts.interval) if facts.detail else f"at {facts.value:.10g}"
            log.info("%s point %s%s", facts.kind, where, f": {facts.detail}" if facts.detail else "")
        return Passed(solution, spectrum and replace(spectrum, cocycle=None, bundles=None), found)

    def _spectrum(self, state: State) -> Spectrum:
        if not self._latest or self._latest[0] is not state:
            with activity("finding the exponents"):
                closure = self.track.closure
                self._latest = state, stability.analyse(state, watched(state), self.run.solvers, closure, is_rough=True)
        return self._latest[1]

    def _waited(self) -> int:
        """On how many tori in a row, before the last, more exponents had no sign than rest at zero."""
        return next(
            (age for age, zeros in enumerate(self._zeros[-2::-1]) if zeros == min(self._zeros)), len(self._zeros)
        )

    def _has_turned(self) -> bool:
        """Whether the parameter turns within the last two steps, other than at a fold that has been reported."""
        values = [self.track.quantity.value(each.state) for each in self._seen[-3:]]
        if len(values) < 3 or (values[1] > values[0]) == (values[2] > values[1]):
            return False
        return not any(facts.kind == "fold" and facts.back <= 2 for facts in self._reported)

    def _events(self) -> list[Found]:
        seen, has_turned = self._seen, self._has_turned()
        if len(seen) < 2 or not (has_turned or self.with_stability):
            return []
        values = [self.track.quantity.value(each.state) for each in seen[-3:]]
        is_reversed = len(values) == 3 and (values[1] > values[0]) != (values[2] > values[1])
        span = 2 if has_turned else int(is_reversed or any(each.is_steepening for each in seen[-4:]))
        bracket = Bracket(self.run, self.grids, self.track, [each.state for each in seen], span)
        if has_turned and len(bracket.family) < 3:
            log.warning(
                "the family turns too abruptly near %.10g to locate a fold; lower continuation.max_step",
                values[1] / self.track.route.unit,
            )
            has_turned = False
        known = self._known(bracket)
        is_paired = len(known) > 1 and all(each.exponents.are_paired for each in known)
        is_hamiltonian = bool(seen[-1].state.calibration.symplectic) or is_paired
        survey = Survey(Readings(bracket, known, min(self._zeros, default=0), is_hamiltonian))
        if has_turned:
            survey.add_turn()
        if self.with_stability:
            survey.add_sign_changes(known[:-1])
            self._keep(bracket, survey.readings.known)
        findings = sorted(survey.findings, key=lambda each: each.point.position)
        found, unmatched = [], self._reported[:]
        for finding in findings:
            facts = self._facts(bracket, finding)
            if old := next((old for old in unmatched if self._is_same(old, facts)), None):
                unmatched.remove(old)
            elif self.with_stability or facts.kind == "fold":
                found.append(_found(bracket, finding, facts))
        return found

    def _known(self, bracket: Bracket) -> list[Reading]:
        """The readings so far, at their positions in this bracket."""
        known, start = [], math.inf
        for point, seen in zip(bracket.family, self._seen[-len(bracket.family) :], strict=True):
            moved = (each._replace(point=bracket.placed(each.point)) for each in seen.before)
            known += [each for each in moved if start < each.point.position < point.position]
            known += [Reading(point, seen.exponents)] if seen.exponents else []
            start = point.position
        return sorted(known, key=lambda each: each.point.position)

    def _keep(self, bracket: Bracket, readings: Sequence[Reading]) -> None:
        """Those between the family's own tori, for the next steps."""
        for age, (end, start) in enumerate(itertools.pairwise(bracket.family[::-1]), 1):
            inner = (each for each in readings if start.position < each.point.position < end.position)
            self._seen[-age] = self._seen[-age]._replace(before=[each._replace(spectrum=None) for each in inner])

    def _facts(self, bracket: Bracket, finding: Finding) -> Facts:
        (value, (low, high), detail), unit = finding.location, self.track.route.unit
        back = max(sum(point.position > finding.point.position for point in bracket.family[1:]), 1)
        return Facts(
            finding.kind, float(value / unit), (float(low / unit), float(high / unit)), back, detail, finding.angle
        )

    def _is_same(self, old: Facts, new: Facts) -> bool:
        """Whether they may be one event. A family that turns meets the same values again, on other steps."""
        if old.kind != new.kind or old.interval[0] > new.interval[1] or new.interval[0] > old.interval[1]:
            return False
        if new.detail == event.ANOTHER_BRANCH and old.back != new.back:  # its wide interval may hold a true event
            return False
        low, high = min(old.interval[0], new.interval[0]), max(old.interval[1], new.interval[1])
        between = self._seen[-max(old.back, new.back) : -min(old.back, new.back)]
        return all(low <= self.track.quantity.value(each.state) / self.track.route.unit <= high for each in between)


def _exponents(spectrum: Spectrum) -> Exponents:
    assert spectrum.all_exponents
    return Exponents(*spectrum.all_exponents)


def _found(bracket: Bracket, finding: Finding, facts: Facts) -> Found:
    """With the torus's verdict, and its nearest neighbour that is far enough to show the family's direction."""
    at = finding.point.position
    apart = [node for node in (*bracket.nodes, *bracket.family) if abs(node.position - at) > KEEP_OUT / 2]
    return Found(facts, bracket.solution(finding.point), min(apart, key=lambda node: abs(node.position - at)).state)
