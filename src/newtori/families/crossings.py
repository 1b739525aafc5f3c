"""Where one exponent of a family changes its sign. Everything here is collective."""

import math
from dataclasses import replace
from typing import NamedTuple

from newtori.equations.stepped import product_error
from newtori.families import kinds, roots
from newtori.families.bracket import KEEP_OUT, RESONANT, Bracket, Point, Stencil
from newtori.families.readings import Reading, Readings
from newtori.spectrum import directions
from newtori.spectrum.bundle import Bundle
from newtori.verdict import event
from newtori.verdict.event import Location, Sample, SignChange

AIM = 5e-10  # half the width of the interval, in the scales of the parameter and the torus
SAFETY = 10.0  # times the estimates of what the errors of a bundle and of a torus do to an exponent
NO_BUNDLE = "its direction has no smooth bundle, so the exponent has few digits, and the kind is only the likeliest"
UNFINISHED = "the exponent is too irregular for the search to close in on its root"
_PROBES = 60  # enough to bisect
_BUNDLES = 5  # that are sought on the way to a root
_PUSH = 1e-4  # along the bundle, in the scales, to see how the exponent depends on the torus


class _Probe(NamedTuple):
    point: Point
    sample: Sample
    reading: Reading | None  # unless the exponent is that of the bundle


class Crossing:
    """The root of the exponent with this `index`, between two readings in which it has opposite signs.

    Whole spectra bring it near. Then its `bundle` is followed, which costs less and gives more digits. That may be the
    bundle of an exponent which has another index at the root, so it is dropped as soon as a spectrum contradicts it.
    """

    def __init__(self, readings: Readings, index: int, ends: tuple[Reading, Reading], is_rough: bool) -> None:
        self._readings, self._index, self._is_collision = readings, index, readings.is_hamiltonian
        self.bracket, self._is_rough = readings.bracket, is_rough
        self.tori: Bracket | Stencil = self.bracket
        self.bundle: Bundle | None = None
        self._sensitivity = 0.0  # of the exponent to the torus
        self._ends = [self._of_reading(each) for each in ends]
        self._probes, (first, last) = self._ends[:], (each.sample for each in self._ends)
        self._way = math.copysign(1, last.exponent - first.exponent)  # in which the exponent rises
        if not self._is_collision:
            length = (last.position - first.position) * self.bracket.stride
            self._sensitivity = abs(last.exponent - first.exponent) / length
        self._bundles, self._has_room = 0, True  # how many have been sought, and whether there are tori for a stencil

    def located(self) -> tuple[Reading, Location]:
        """The torus at the event with its spectrum, and the verdict on it."""
        while True:
            obstacle = self._close_in()
            critical = self._critical()
            location = event.judge_sign_change(self._evidence(critical), self.bracket.track.scale, obstacle)
            if location.detail != event.NOT_ZERO or all(each.reading for each in self._probes):
                break
            self._drop_bundle()
            self._probes, self._is_rough = [*self._probes, critical], False
        assert critical.reading
        if not self.bundle and critical.reading.spectrum:
            self._seek_bundle(critical.reading)
        return critical.reading, location if self.bundle else location._replace(detail=location.detail or NO_BUNDLE)

    def named(self, critical: Reading) -> tuple[str, float | None]:
        """The kind, where a "branch" may yet be a fold; and at a Hopf point the new shift or frequency."""
        if self.bundle:
            return kinds.of_bundle(self.bundle)
        reading = critical if critical.spectrum else self._readings.complete(critical.point)
        assert reading.spectrum
        return kinds.likely(reading.point.state, reading.spectrum, self._readings.exponent(reading, self._index)[0])

    @property
    def root(self) -> roots.Root:
        """What the probes so far tell of it."""
        return roots.Root([each.sample for each in self._probes], self._way, self._is_collision)

    def _probe_of(self, sample: Sample) -> _Probe:
        return next(each for each in self._probes if each.sample is sample)

    # The search

    def _close_in(self) -> str:
        """Probes until the signs bracket the root as closely as they can. Returns what stopped that, if anything."""
        is_gaining, width = True, self.bracket.resolution(AIM)
        for _ in range(_PROBES):
            root = self.root
            position = root.next(width, may_interpolate=is_gaining)
            if end := self._unconfirmed(root, is_last=position is None):
                self._confirm(end)
            elif self._needs_stencil(root):
                self._centre(root.best.position if root.estimate is None else root.estimate)
            elif position is None:
                return ""
            elif point := self.tori.between(position, *root.positions):
                probe = self._measured(point, is_near=root.estimate is not None and root.distance < KEEP_OUT)
                is_gaining = (
                    not is_gaining or self._is_collision or 4 * abs(probe.sample.exponent) < abs(root.best.exponent)
                )
                self._probes.append(probe)
            else:
                return RESONANT
        return UNFINISHED

    def _unconfirmed(self, root: roots.Root, is_last: bool) -> _Probe | None:
        """An end of the interval whose sign is from a spectrum, if the bundle's exponent may not share it."""
        followed = [each.sample for each in self._probes if not each.reading]
        ends = [end for end in map(self._probe_of, (root.below, root.above)) if end.reading]
        is_doubtful = len(ends) == 1 and len(followed) > (1 if root.estimate is None else 3)
        return ends[0] if followed and ends and (is_last or is_doubtful) else None

    def _confirm(self, end: _Probe) -> None:
        probe = self._followed(end.point)
        if probe and probe.sample.sign != -end.sample.sign:
            self._replace([each for each in self._probes if each is not end] + [probe])
        if not probe or probe.sample.sign == -end.sample.sign or any(each is end for each in self._probes):
            self._drop_bundle()

    def _drop_bundle(self) -> None:
        self._probes = [*self._ends, *(each for each in self._probes if each.reading and not self._is_end(each))]
        self.tori, self.bundle = self.bracket, None

    def _is_end(self, probe: _Probe) -> bool:
        return any(probe is end for end in self._ends)

    def _replace(self, probes: list[_Probe]) -> None:
        """Takes these probes instead, and also the first two if it would else have no change of sign."""
        has_root = roots.has_root([each.sample for each in probes], self._way, self._is_collision)
        self._probes = probes if has_root else [*self._ends, *(each for each in probes if not self._is_end(each))]

    def _needs_stencil(self, root: roots.Root) -> bool:
        """Whether the exponent is real, so that another branch may cross, and the root is known well enough for one."""
        if not (self._has_room and self.bundle and kinds.of_bundle(self.bundle)[0] == "branch" and self.tori.is_coarse):
            return False
        return root.distance < (KEEP_OUT if self.tori is self.bracket else KEEP_OUT**2) / 4

    def _centre(self, centre: float) -> None:
        """Starts afresh in a stencil round the root. Tori that were solved for within it may be on either branch."""
        if (stencil := Stencil.round(self.tori, centre)) is None:
            self._has_room = False
            return
        if self.tori is self.bracket:
            self._sensitivity = max(self._sensitivity, self._measured_sensitivity(stencil.nodes[-1]))
        self.tori = stencil
        outer = [each for each in self._probes if abs(each.point.position - centre) > stencil.radius]
        self._replace(outer + [self._measured(node, is_near=True) for node in stencil.nodes[-2:]])

    # The exponent on one torus

    def _measured(self, point: Point, is_near: bool) -> _Probe:
        """By the bundle if that can be followed, and else by the whole spectrum, in which a bundle is then sought."""
        if self.bundle and not self._is_collision:
            if probe := self._followed(point):
                return probe
            self._drop_bundle()
        reading = self._readings.taken(point, self._index, self._is_rough)
        probe = self._of_reading(reading)
        if self._is_collision:  # where bundles merge, and so cannot be followed
            is_due = is_near and probe.sample.sign > 0
        else:  # until it is the one nearest zero, another exponent may take over its index
            is_due = self._readings.is_nearest_zero(reading, self._index)
        if is_due and not self.bundle and self._bundles < _BUNDLES:
            self._seek_bundle(reading)
        return self._of_bundle(point, self.bundle) if self.bundle and not self._is_collision else probe

    def _followed(self, point: Point) -> _Probe | None:
        found = self.bundle and directions.tracked(self.bundle, point.state, self.bracket.run.solvers, is_deflated=True)
        self.bundle = found or self.bundle
        return self._of_bundle(point, found) if found else None

    def _seek_bundle(self, reading: Reading) -> None:
        self.bundle = self._readings.bundle(reading, self._index)
        self._bundles += 1

    def _of_reading(self, reading: Reading) -> _Probe:
        _, exponent, error = self._readings.exponent(reading, self._index)
        error += SAFETY * self._sensitivity * reading.point.error
        return _Probe(reading.point, self.bracket.sample(reading.point, exponent, error), reading)

    def _of_bundle(self, point: Point, bundle: Bundle) -> _Probe:
        rate = point.state.calibration.frequency_scale
        error = rate * (SAFETY * (bundle.error + bundle.tail**2 + math.ulp(1.0)) + point.residual)
        error += SAFETY * (self._sensitivity * point.error + product_error(bundle.state.equation))
        return _Probe(point, self.bracket.sample(point, bundle.exponent.real, error), None)

    def _measured_sensitivity(self, point: Point) -> float:
        """How fast the exponent changes as the torus moves along its real bundle, where the errors of tori lie."""
        solvers = self.bracket.run.solvers
        if self._is_collision or not self.bundle or self.bundle.is_complex:
            return 0.0
        if not (here := directions.tracked(self.bundle, point.state, solvers, is_deflated=True)):
            return 0.0
        pushed = replace(here.state, coefficients=here.state.coefficients + _PUSH * here.state.scaled(here.flat, 1))
        there = directions.tracked(here, pushed, solvers, is_deflated=True)
        return abs(there.exponent.real - here.exponent.real) / _PUSH if there else 0.0

    # The evidence

    def _critical(self) -> _Probe:
        """The torus nearest the root, with the exponent of its whole spectrum. A collision's is a hyperbolic one."""
        root = self.root
        probe = self._probe_of(root.above if self._is_collision else root.nearest)
        if probe.reading:
            return probe
        is_between = root.estimate is not None and root.nearest.sign and root.distance < KEEP_OUT**2
        point = (is_between and root.estimate is not None and self.tori.at(root.estimate)) or probe.point
        return self._of_reading(self._readings.taken(point, self._index, self._is_rough))

    def _evidence(self, critical: _Probe) -> SignChange:
        root, bracket = self.root, self.bracket
        below, above = (self._probe_of(each).point for each in (root.below, root.above))
        apart = (bracket.distance(below.state, above.state) - below.error - above.error) / bracket.stride
        apart = math.inf if isinstance(self.tori, Stencil) and self.tori.is_broken else apart
        ends = self._ends[0].sample, self._ends[1].sample
        return SignChange(ends, root.below, root.above, critical.sample, apart, self._is_collision)
