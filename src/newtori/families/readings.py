"""The exponents of the tori in a bracket, and where their signs change. Everything here is collective."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from newtori.families.bracket import KEEP_OUT, Bracket, Point
from newtori.spectrum import directions, stability
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.found import Spectrum
from newtori.verdict.event import Exponents

_PROBES = 10  # in one step, for crossings that undo each other
_NEAREST = 4  # exponents to zero, whose bundles are tried
_OVERSHOOT = 1.1  # times the way to a root that only one side predicts, to get a reading on its other side


class Reading(NamedTuple):
    point: Point
    exponents: Exponents
    spectrum: Spectrum | None = None  # only the exponents are kept of the family's own tori


class Readings:
    """Those that are `known`, in the order of position.

    An exponent's index is its place among those that move: the `resting` ones are zero all along the family. If the
    spectrum `is_hamiltonian`, any of them may rest at zero until it collides with another.
    """

    def __init__(self, bracket: Bracket, known: Sequence[Reading], resting: int, is_hamiltonian: bool) -> None:
        self.bracket, self.known, self.is_hamiltonian = bracket, list(known), is_hamiltonian
        self._resting = 0 if is_hamiltonian else resting

    @property
    def count(self) -> int:
        """How many exponents matter: those that are anywhere positive or zero, and one more."""
        return (
            max(
                (len(each.exponents.values) - np.count_nonzero(each.exponents.signs < 0) for each in self.known),
                default=0,
            )
            + 1
        )

    def taken(self, point: Point, index: int, is_rough: bool) -> Reading:
        """The spectrum of that torus, at least up to this exponent."""
        count, solvers = index + self._resting + 2, self.bracket.run.solvers
        with np.errstate(invalid="ignore", over="ignore"):  # at a branch point the operator may be exactly singular
            spectrum = stability.analyse(point.state, count, solvers, self.bracket.closure, is_rough)
        assert spectrum.all_exponents
        return Reading(point, Exponents(*spectrum.all_exponents), spectrum)

    def complete(self, point: Point) -> Reading:
        return self.taken(point, self.count, is_rough=True)

    def add(self, reading: Reading) -> None:
        self.known = sorted([*self.known, reading], key=lambda each: each.point.position)

    def exponent(self, reading: Reading, index: int) -> tuple[int, float, float]:
        """Its place in the spectrum, its value and its error. For one beyond the last, those of the last."""
        (values, errors), moving = reading.exponents, reading.exponents.moving(self._resting)
        if not len(moving):
            return 0, 0.0, math.inf
        place = int(moving[min(index, len(moving) - 1)])
        is_unknown = index >= len(moving) and values[place] > errors[place]
        return place, float(values[place]), math.inf if is_unknown else float(errors[place])

    def bundle(self, reading: Reading, index: int) -> Bundle | None:
        """That of this exponent. If one very near it gets in the way, it is followed from where they are apart."""
        place, state, solvers = self.exponent(reading, index)[0], reading.point.state, self.bracket.run.solvers

        def of(at: Reading, place: int) -> Bundle | None:
            assert at.spectrum
            return directions.bundle_of(at.point.state, at.spectrum, place, solvers, is_deflated=True)

        def belongs(found: Bundle) -> bool:
            distances, errors = abs(reading.exponents.values - found.exponent.real), reading.exponents.uncertainties
            slack = 10 * found.error * found.state.calibration.frequency_scale
            return bool(distances[place] - errors[place] <= (distances + errors).min() + slack)

        if not (found := of(reading, place)) or belongs(found):
            return found
        far = self.complete(max(self.bracket.family[-2:], key=lambda each: abs(each.position - reading.point.position)))
        for other in np.argsort(abs(far.exponents.values), kind="stable")[:_NEAREST].tolist():
            there = of(far, other)
            if there and (found := directions.tracked(there, state, solvers, is_deflated=True)) and belongs(found):
                return found
        return None

    def length(self, reading: Reading) -> int:
        """How many exponents it has that move."""
        return len(reading.exponents.moving(self._resting))

    def partner(self, reading: Reading, index: int) -> int:
        """The index of the conjugate of this exponent, which is complex."""
        value = self.exponent(reading, index)[1]
        others = [i for i in (index + 1, index - 1) if 0 <= i < self.length(reading)]
        return min(others, key=lambda i: abs(self.exponent(reading, i)[1] - value), default=index + 1)

    def sign(self, reading: Reading, index: int) -> int:
        _, value, error = self.exponent(reading, index)
        return 1 if value > error else -1 if value < -error or self.is_hamiltonian else 0

    def is_nearest_zero(self, reading: Reading, index: int) -> bool:
        (values, errors), (_, value, error) = reading.exponents, self.exponent(reading, index)
        return bool(
            abs(value) - error <= (abs(values) + errors)[reading.exponents.moving(self._resting)].min(initial=math.inf)
        )

    def sign_changes(self) -> Iterator[tuple[int, Reading, Reading]]:
        """The index of each exponent that has opposite signs in two readings, with none in between, and those two."""
        for index in range(self.count):
            signed = [each for each in self.known if self.sign(each, index)]
            for before, after in itertools.pairwise(signed):
                if self.sign(before, index) != self.sign(after, index):
                    yield index, before, after

    def look_between(self, start: float, events: Sequence[float]) -> None:
        """Adds readings beyond this position where crossings may have undone each other, but not at the `events`."""
        for _ in range(0 if self.is_hamiltonian else _PROBES):
            suspects = (each for index in range(self.count) for each in self._suspects(index) if each[1] >= start)
            suspect = next((each for each in suspects if all(abs(each[0] - at) > KEEP_OUT for at in events)), None)
            if not suspect or not (point := self.bracket.between(*suspect)):
                return
            self.add(self.complete(point))

    def _suspects(self, index: int) -> Iterator[tuple[float, float, float]]:
        """Between two readings of one sign, where the secants from outside take this exponent through zero; and the
        positions of those two. Two exponents that cross opposite ways look like one that turns back at a corner."""
        known = [each for each in self.known if index < self.length(each)]
        for i, (first, last) in enumerate(itertools.pairwise(known)):
            if self.sign(first, index) * self.sign(last, index) <= 0:
                continue
            a, b = first.point.position, last.point.position
            ahead = self._to_zero(index, known[i - 1], first) if i else math.inf
            behind = self._to_zero(index, known[i + 2], last) if i + 2 < len(known) else math.inf
            if max(ahead, behind) < b - a:
                yield (a + ahead + b - behind) / 2, a, b
            elif (reach := _OVERSHOOT * min(ahead, behind)) < (b - a) / _OVERSHOOT:
                yield a + reach if ahead < behind else b - reach, a, b

    def _to_zero(self, index: int, outer: Reading, inner: Reading) -> float:
        """How far beyond the inner reading the secant through these two takes this exponent to zero."""
        (_, far, far_error), (_, near, near_error) = (self.exponent(each, index) for each in (outer, inner))
        fall = math.copysign(1, near) * (far - near) - far_error - near_error
        return abs(near * (inner.point.position - outer.point.position)) / fall if fall > 0 else math.inf
