"""Where to look next for the root of an exponent that is known only to within errors. The root need not be simple."""

import math
from collections.abc import Sequence

from newtori.verdict.event import Sample

SHORT = 0.02  # share of the way to a collision that a probe leaves, to stay on the side where the exponent tells


def has_root(samples: Sequence[Sample], way: float, is_collision: bool) -> bool:
    """Whether, going this `way`, a sample below the root is followed by one above it."""
    below = [way * each.position for each in samples if each.sign < is_collision]
    return any(each.sign > 0 and way * each.position > min(below, default=math.inf) for each in samples)


class Root:
    """What some samples tell of the first root at which the exponent rises, going this `way` in position.

    It lies between the samples `below` and `above`. At a collision the exponent rests at zero and then rises as a
    square root, so only positive ones tell where. The `best` sample is the nearest to zero of those that tell.
    """

    def __init__(self, samples: Sequence[Sample], way: float, is_collision: bool) -> None:
        ordered, self._is_collision = sorted(samples, key=lambda each: way * each.position), is_collision
        lows = [i for i, each in enumerate(ordered) if each.sign < is_collision]
        high = next(i for i, each in enumerate(ordered) if each.sign > 0 and i > lows[0])
        low = max(i for i in lows if i < high)
        self.below, self.above = ordered[low], ordered[high]
        self.positions = min(self.below.position, self.above.position), max(self.below.position, self.above.position)
        self._unsigned = sorted(each.position for each in ordered[low + 1 : high])
        self.nearest = min(ordered[low : high + 1], key=lambda each: abs(each.exponent))
        self.best = best = self.above if is_collision else self.nearest
        others = sorted(
            (each for each in ordered if each.sign > 0 or not is_collision),
            key=lambda each: abs(each.position - best.position),
        )
        self._power, self._slope = 1 + is_collision, 0.0
        for other in others:
            if other.position != best.position and abs(other.exponent - best.exponent) > 4 * (other.error + best.error):
                self._slope = (other.exponent**self._power - best.exponent**self._power) / (
                    other.position - best.position
                )
                break

    @property
    def estimate(self) -> float | None:
        """By the secant from the best sample to its neighbour, if that stays between the signs."""
        root = self.best.position - self.best.exponent**self._power / self._slope if self._slope else math.nan
        return root if self.positions[0] <= root <= self.positions[1] else None

    @property
    def distance(self) -> float:
        """About how far it is from the best sample."""
        if not self.best.sign:
            return 0.0
        root = self.estimate
        return self.positions[1] - self.positions[0] if root is None else abs(root - self.best.position)

    def next(self, aim: float, may_interpolate: bool) -> float | None:
        """The position to probe for an interval of ± `aim`, or None if none would narrow it much."""
        (low, high), root = self.positions, self.estimate if may_interpolate else None
        width = max(aim, (2 * self.best.error) ** self._power / abs(self._slope) if self._slope else 0.0)
        if self._unsigned:  # step out of the zone without a sign, at first by a little
            first, last = self._unsigned[0], self._unsigned[-1]
            width = max(aim, min(width, (high - low) / 8), last - first)
            edge, room = (first, low - first) if first - low > high - last else (last, high - last)
            length = width if len(self._unsigned) == 1 else math.sqrt(width * abs(room))
            return edge + math.copysign(length, room) if abs(room) > 3 * width else None
        if high - low <= 3 * (aim if root is None else width):
            return None
        if root is None:
            return (low + high) / 2
        near, far = sorted((low, high), key=lambda end: abs(end - root))
        if abs(near - root) < width:  # across it
            return root + math.copysign(width, far - near)
        return root + SHORT * (self.best.position - root) if self._is_collision else root
