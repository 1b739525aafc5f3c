"""The bifurcations on the last steps of a family. Everything here is collective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from newtori.equations.quantities import KernelCoordinate, Parameter, Shift
from newtori.families import kinds, predictor
from newtori.families.bracket import KEEP_OUT, Bracket, Point, Stencil
from newtori.families.crossings import Crossing
from newtori.families.readings import Reading, Readings
from newtori.families.turns import Turn
from newtori.spectrum import directions
from newtori.verdict import event
from newtori.verdict.event import Location

BESIDE = 1e-3  # steps from an event, at which the tori on its two sides are compared. Nearer events count as one
AT_TURN = 0.15  # share of its change across a turn, within which an exponent is zero there by interpolation
NO_SIGNS = "no exponent has a sign beside the turn, so it may be a branch point"
SAME_ANGLE = 1e-3  # difference of two new shifts, in their scale, within which Hopf points that coincide are one
NO_ZERO = "no exponent vanishes at the turn, so a step may have led back along the family; lower continuation.max_step"
_EVENTS = 32  # in one step


class Finding(NamedTuple):
    kind: str
    location: Location
    point: Point  # at the event, or as near as there is one
    angle: float | None = None


class Survey:
    """It collects `findings`, until each turn and each change of sign among the `readings` has one."""

    def __init__(self, readings: Readings) -> None:
        self.readings, self.bracket = readings, readings.bracket
        self.findings: list[Finding] = []
        self._explained: list[tuple[int, float]] = []  # the index of an exponent, and where it changes its sign
        track = self.bracket.track
        free, state = track.closure.free, self.bracket.family[-1].state
        fixes_shift = sum(isinstance(quantity, Shift) for quantity in free) < state.internal_angles
        frees_parameter = any(isinstance(quantity, Parameter) for quantity in free)
        # Whether the parameter can turn only where an exponent vanishes, and the other way round.
        self._is_natural = not (frees_parameter or fixes_shift or isinstance(track.quantity, Shift))

    def add_turn(self) -> None:
        """The event at which the parameter turns, within the last two steps.

        It is a fold if an exponent changes its sign there, and a branch point if that only touches zero, as it does on
        the bent branch of a pitchfork.
        """
        bracket, kind, doubt = self.bracket, "fold", ""
        turn = Turn(bracket, bracket, bracket.family[-3:])
        turn.approach(within=KEEP_OUT / 8)
        centre = turn.top.position
        # A coordinate along the kernel is not the invariant itself, so with that held the parameter may turn anywhere.
        is_critical = self._is_natural and KernelCoordinate(0) not in turn.top.state.constraints
        is_open = is_critical and turn.is_smooth and not self._is_plain_fold(centre)
        if is_open and (sides := self._sides(bracket, centre, KEEP_OUT)) and not self._is_plain_fold(centre):
            tori: Bracket | Stencil = bracket
            while tori.is_coarse and (stencil := Stencil.round(tori, turn.top.position)):
                turn = Turn(bracket, tori := stencil, stencil.nodes)
                turn.approach()
            nearer = self._sides(tori, turn.top.position, max(BESIDE, turn.width))
            if nearer and turn.width < KEEP_OUT / 4 and not self.readings.is_hamiltonian:
                doubt = "" if event.vanishes(*([each.exponents for each in x] for x in (sides, nearer))) else NO_ZERO
            zeros = min(each.exponents.zeros for each in sides)
            sides = nearer if nearer and all(each.exponents.zeros <= zeros for each in nearer) else sides
            before, after = (each.exponents for each in sides)
            if before.zeros != after.zeros and not self.readings.is_hamiltonian:
                doubt = NO_SIGNS
            elif (after.unstable - before.unstable) % 2 == 0:
                kind = "branch"
        location = turn.located()
        self.findings.append(Finding(kind, location._replace(detail=location.detail or doubt), turn.top))
        if kind == "fold":
            changes = [each for each in self.readings.sign_changes() if _spans(*each[1:], turn.top.position)]
            if changes and is_critical:
                index = min(changes, key=lambda each: abs(self._interpolated(each[0], turn.top.position)))[0]
                self._explained.append((index, turn.top.position))

    def add_sign_changes(self, old: Sequence[Reading]) -> None:
        """An event for each exponent, or complex pair, that changes its sign, unless the `old` readings showed that.

        The last torus may also show that something is hidden in the step before.
        """
        start = self.bracket.family[-3:][0].position
        self.readings.look_between(start, [each.point.position for each in self.findings])
        passed = {each.point.position for each in old}
        for _ in range(_EVENTS):
            for index, before, after in self.readings.sign_changes():
                is_old = after.point.position <= start or {before.point.position, after.point.position} <= passed
                if not (is_old or any(i == index and _spans(before, after, at) for i, at in self._explained)):
                    self._add_crossing(index, before, after)
                    break
            else:
                return

    def _add_crossing(self, index: int, before: Reading, after: Reading) -> None:
        readings = self.readings
        for is_rough in (True, False):  # a rough spectrum may not tell two events apart
            crossing = Crossing(readings, index, (before, after), is_rough)
            critical, location = crossing.located()
            (kind, angle), point, (low, high) = crossing.named(critical), critical.point, crossing.root.positions
            if kind == "branch":
                kind, location, point = self._real(crossing, location, point)
            near = (2 * low - high, 2 * high - low)
            if self._add_if_new(Finding(kind, location, point, angle), near):
                break
        else:  # the exponent is multiple, as under a symmetry, or events of several kinds coincide
            self._add_coincident(index, (before, after), Finding(kind, location, point), near)
        at = min(max(point.position, before.point.position), after.point.position)
        self._explained.append((index, at))
        if kind == "hopf":
            partner = readings.partner(critical, index)
            self._explained.append((partner, at))
            if not any(i == partner and _spans(a, b, at) for i, a, b in readings.sign_changes()):
                self._sides(self.bracket, at, max(BESIDE, high - low))  # another exponent has crossed the other way

    def _add_if_new(self, new: Finding, positions: tuple[float, float]) -> bool:
        """Unless there is one of its kind, and with its angle, between these positions."""
        allowed = SAME_ANGLE * new.point.state.left_side.frequency_scale
        others = (x for x in self.findings if x.kind == new.kind and positions[0] <= x.point.position <= positions[1])
        if is_new := all(abs((x.angle or 0) - (new.angle or 0)) > allowed for x in others):
            self.findings.append(new)
        return is_new

    def _add_coincident(self, index: int, ends: Sequence[Reading], at: Finding, positions: tuple[float, float]) -> None:
        """An event for each bundle that is critical there. They are told apart on the unstable side."""
        readings, solvers = self.readings, self.bracket.run.solvers
        indices = [index] + [i for i, position in self._explained if positions[0] <= position <= positions[1]]
        side = readings.complete(max(ends, key=lambda each: readings.sign(each, index)).point)
        for bundle in filter(None, (readings.bundle(side, i) for i in indices)):
            critical = bundle.is_complex and directions.tracked(bundle, at.point.state, solvers, is_deflated=True)
            kind, angle = kinds.of_bundle(critical or bundle)
            if (critical or kind != "hopf") and (kind, at.kind) != ("branch", "fold"):
                self._add_if_new(at._replace(kind=kind, angle=angle), positions)

    def _real(self, crossing: Crossing, location: Location, point: Point) -> tuple[str, Location, Point]:
        """Where a real exponent crosses: a fold if the parameter turns there, and else a branch point."""
        bracket, (low, high) = self.bracket, crossing.root.positions
        if bracket.may_turn:
            reach = max(BESIDE, high - low)
            before, after = crossing.tori.at(low - reach), crossing.tori.at(high + reach)
            if before and after and event.turns(*map(bracket.sample, (before, point, after))):
                turn = Turn(bracket, crossing.tori, (before, point, after))
                return "fold", turn.located(), turn.top
        if self._is_natural or self.readings.is_hamiltonian or not crossing.bundle:
            return "branch", location, point
        is_regular = kinds.is_regular(bracket.run, bracket.track.closure, point.state, crossing.bundle)
        return "fold" if is_regular else "branch", location, point

    def _sides(self, tori: Bracket | Stencil, centre: float, reach: float) -> list[Reading]:
        """New readings so far on either side, or none."""
        points = [point for way in (-1, 1) if (point := tori.at(centre + way * reach))]
        sides = [self.readings.complete(point) for point in points] if len(points) == 2 else []
        for reading in sides:
            self.readings.add(reading)
        return sides

    def _is_plain_fold(self, centre: float) -> bool:
        """Whether the readings at hand show one exponent that crosses at the turn, and no other near zero."""
        readings = self.readings
        changes = [each for each in readings.sign_changes() if _spans(*each[1:], centre)]
        if len(changes) != 1:
            return False
        index, *ends = changes[0]
        if readings.is_hamiltonian:  # a square root cannot be interpolated
            return ends[1].point.position - ends[0].point.position < 3 * KEEP_OUT
        first, last = (readings.exponent(each, index)[1] for each in ends)
        others = [i for i in (index - 1, index + 1) if 0 <= i < min(readings.length(each) for each in ends)]
        return abs(self._interpolated(index, centre)) < AT_TURN * abs(last - first) and all(
            2 * abs(self._interpolated(i, centre)) > max(abs(readings.exponent(each, i)[1]) for each in ends)
            for i in others
        )

    def _interpolated(self, index: int, position: float) -> float:
        """That exponent, from the three nearest readings."""
        near = sorted(self.readings.known, key=lambda each: abs(each.point.position - position))[:3]
        weights = predictor.weights([each.point.position for each in near], position)
        return float(np.dot(weights, [self.readings.exponent(each, index)[1] for each in near]))


def _spans(before: Reading, after: Reading, position: float) -> bool:
    return before.point.position <= position <= after.point.position
