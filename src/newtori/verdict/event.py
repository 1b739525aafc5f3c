"""The verdict on a bifurcation: where it surely lies, and what stays in doubt. Nothing here is collective.

The evidence is a few tori of one family. Each has a position along it, in steps of the family, a value of the
parameter, and exponents. Every number comes with its error, and has a sign only beyond that.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from newtori.verdict.spectrum import Estimate

SHARP = 1e-8  # half the width of an interval, relative to the parameter or its scale, up to which an event is a point
OFFSET = 100.0  # times its scale, beyond which the size of a parameter is a mere offset, and does not count for that
STEEPEST = 1e4  # times its mean slope over a step, beyond which an exponent or a torus is taken to jump
ANOTHER_BRANCH = "the tori on its two sides lie on different branches; lower continuation.max_step"
NOT_ZERO = "an exponent changes its sign within the interval, but was nowhere found to be zero"
UNCERTAIN = "the exponent is within its error of zero over most of the interval"
INACCURATE = "the tori there are not accurate enough to say more"


class Exponents(Estimate):
    """The leading exponents of one torus of a family."""

    @property
    def unstable(self) -> int:
        return int(np.count_nonzero(self.signs > 0))

    @property
    def zeros(self) -> int:
        return int(np.count_nonzero(self.signs == 0))

    @property
    def are_paired(self) -> bool:
        """Whether they may be the start of a spectrum of pairs ±λ, which rest at zero until they collide."""
        values, errors = self.values[self.signs != 0], self.uncertainties[self.signs != 0]
        if self.unstable == len(self.values):
            return False
        return bool((abs(values[:, None] + values) <= errors[:, None] + errors).any(axis=1)[values < 0].all())

    @property
    def are_multiple(self) -> np.ndarray:
        """For each, whether it equals another within their errors, as the two of a complex pair do."""
        return ((self.lows[:, None] <= self.highs) & (self.lows <= self.highs[:, None])).sum(axis=1) > 1

    def moving(self, resting: int) -> np.ndarray:
        """The indices of all but the `resting` ones nearest zero, which a symmetry or an invariant keeps there."""
        return np.sort(np.argsort(abs(self.values), kind="stable")[resting:])


class Sample(NamedTuple):
    """One torus. Its parameter has the `value`, to within the `spread`. At a turn the `exponent` plays no part."""

    position: float
    value: float
    spread: float
    exponent: float = 0.0
    error: float = math.inf

    @property
    def sign(self) -> int:
        return int(math.copysign(1, self.exponent)) if abs(self.exponent) > self.error else 0


class Location(NamedTuple):
    """The event lies in the `interval`. There is a `detail` unless that is sharp and nothing is in doubt."""

    value: float
    interval: tuple[float, float]
    detail: str


class SignChange(NamedTuple):
    """The evidence for a root of one exponent."""

    ends: tuple[Sample, Sample]  # the tori of the family that showed it
    below: Sample  # the nearest torus with a negative exponent; at a collision, with none that is positive
    above: Sample  # and with a positive one
    critical: Sample  # between those two, with the exponent of its whole spectrum
    apart: float  # the distance between the tori `below` and `above`, beyond their errors, over that of one step
    is_collision: bool  # whether a pair ±λ leaves zero there, as a square root


def judge_sign_change(evidence: SignChange, scale: float, obstacle: str = "") -> Location:
    """The interval is narrow only if it holds the change of sign, on one branch, with the exponent zero within it.

    `scale` is the parameter's. The `obstacle` is what stopped the search, if anything did.
    """
    ends, below, above, critical, apart, is_collision = evidence
    reach = STEEPEST * abs(above.position - below.position)
    share = reach / min(abs(ends[1].position - ends[0].position), 1.0)
    allowed = abs(ends[1].exponent - ends[0].exponent) * (math.sqrt(share) if is_collision else share)
    largest = max(abs(each.exponent) + each.error for each in (below, above))
    if jumps(apart, above.position - below.position):
        return on_two_branches(critical, ends)
    is_continuous = (above.exponent - above.error) - (below.exponent + below.error) <= allowed
    is_zero = is_continuous and abs(critical.exponent) <= critical.error + min(largest, allowed)
    if not (above.sign > 0 and below.sign < is_collision and is_zero):
        return Location(critical.value, _hull([*ends, below, above]), NOT_ZERO)
    if is_collision:  # an exponent within its error may have left zero already
        far = max(ends, key=lambda each: each.exponent)
        hidden = min(4 * ((max(below.exponent, 0) + below.error) / far.exponent) ** 2, 1.0)
        below = below._replace(spread=below.spread + hidden * abs(far.value - below.value))
    return _located(critical.value, _hull([below, critical, above]), scale, obstacle or UNCERTAIN)


def jumps(apart: float, positions: float) -> bool:
    """Whether two tori that are so far `apart`, in steps, lie on different branches if their positions differ so."""
    return apart > STEEPEST * abs(positions)


def on_two_branches(nearest: Sample, ends: Sequence[Sample]) -> Location:
    """After a jump between these tori. The branches may cross beyond either end."""
    low, high = _hull([nearest, *ends])
    return Location(nearest.value, (2 * low - high, 2 * high - low), ANOTHER_BRANCH)


def clearance(last: Sequence[Exponents], ratio: float, resting: int) -> float:
    """How many steps it is from the last of two or three tori to the nearest root of a real exponent, forward or back.

    It is 0 if one was heading for a root on the last step, which is `ratio` times the one before, and has turned away:
    that is how a change of branch looks.
    """
    if all(each.are_paired for each in last):
        return math.inf
    places = [each.moving(resting) for each in last]
    rows = [(each, at[: min(map(len, places))]) for each, at in zip(last, places, strict=True)]
    values, errors = np.array([(each.values[at], each.uncertainties[at]) for each, at in rows]).swapaxes(0, 1)
    is_real = ~np.all([each.are_multiple[at] for each, at in rows[-2:]], axis=0)
    changes = np.maximum(abs(np.diff(values, axis=0)) - errors[1:] - errors[:-1], 0) * is_real
    signs = np.sign(values)
    is_falling = signs[-2] * (values[0] - values[-2]) > 0
    if (is_falling & (ratio * changes[0] > abs(values[-2])) & (signs[-1] == signs[-2])).any():
        return 0.0
    moves = changes[-1] > 0
    return float((abs(values[-1, moves]) / changes[-1, moves]).min(initial=math.inf))


def turns(before: Sample, top: Sample, after: Sample) -> bool:
    """Whether the parameter is extreme between the outer two of these tori."""
    return (top.value - before.value) * (top.value - after.value) > 0


def vanishes(outer: Sequence[Exponents], inner: Sequence[Exponents]) -> bool:
    """Whether some exponent is at most half as large on the `inner` tori, right beside a turn, as on the `outer`."""
    count = min(len(each.values) for each in (*outer, *inner))
    far = np.max([np.sort(abs(each.values) + each.uncertainties)[:count] for each in outer], axis=0)
    near = np.max([np.sort(abs(each.values) - each.uncertainties)[:count] for each in inner], axis=0)
    return bool((near <= far / 2).any())


def beyond(before: Sample, top: Sample, after: Sample) -> float:
    """How much further than at `top` the parameter may go between the other two: as far as their secants lead."""
    lengths = top.position - before.position, after.position - top.position
    rises = [abs(top.value - each.value) for each in (before, after)]
    return max(rises[0] * lengths[1] / lengths[0], rises[1] * lengths[0] / lengths[1])


def judge_turn(before: Sample, top: Sample, after: Sample, scale: float, obstacle: str = "") -> Location:
    """Where the parameter is extreme. It goes at least as far as at `top`, the most extreme of these three tori."""
    way = math.copysign(1, 2 * top.value - before.value - after.value)
    far = top._replace(value=top.value + way * beyond(before, top, after))
    far = far._replace(spread=max(each.spread for each in (before, top, after)))
    return _located(top.value, _hull([top, far]), scale, obstacle or INACCURATE)


def _hull(samples: Sequence[Sample]) -> tuple[float, float]:
    return min(each.value - each.spread for each in samples), max(each.value + each.spread for each in samples)


def _located(value: float, interval: tuple[float, float], scale: float, reason: str) -> Location:
    is_sharp = interval[1] - interval[0] <= 2 * SHARP * min(max(abs(value), scale), OFFSET * scale)
    return Location(value, interval, "" if is_sharp else reason)
