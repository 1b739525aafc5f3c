"""Where the parameter of a family is extreme. Everything here is collective."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from newtori.families.bracket import RESONANT, Bracket, Point, Stencil
from newtori.verdict import event
from newtori.verdict.event import Location, Sample

AIM = 1e-10  # width of the interval, in the parameter's scale
_PROBES = 30
_GOLDEN = 0.382


class Turn:
    """A search by parabolas, among `points` of which an inner one has the most extreme parameter."""

    def __init__(self, bracket: Bracket, tori: Bracket | Stencil, points: Sequence[Point]) -> None:
        self.bracket, self._tori, self._obstacle = bracket, tori, ""
        self._points = sorted(points, key=lambda point: point.position)
        values = [bracket.sample(point).value for point in self._points]
        self._way = 1 if max(values[1:-1]) - max(values[0], values[-1]) > 0 else -1

    @property
    def top(self) -> Point:
        return self._three()[1]

    @property
    def width(self) -> float:
        """Of the positions that hold the turn."""
        before, _, after = self._three()
        return after.position - before.position

    @property
    def is_smooth(self) -> bool:
        """Whether there was a torus wherever one was sought."""
        return not self._obstacle

    def approach(self, within: float = 0.0) -> None:
        """Until the `top` is so near the turn in position, or its parameter is as near as it is sought."""
        bracket, moves = self.bracket, [math.inf] * 2
        aim = bracket.resolution(AIM) * bracket.stride * bracket.track.scale
        for count in range(_PROBES):
            before, top, after = three = [bracket.sample(point) for point in self._three()]
            goal = max(aim, min(map(self._spread, self._points)))
            if self._obstacle or event.beyond(*three) <= goal:
                return
            move, curvature = self._vertex(top)
            if count and abs(move) < within:
                return
            room = max(before.position - top.position, after.position - top.position, key=abs)
            least = min(math.sqrt(goal / curvature) / 2, abs(room) / 2) if curvature > 0 else 0.0
            if abs(move) < least:  # only the far side keeps the interval wide
                move = math.copysign(least, room)
            elif not (before.position < top.position + move < after.position and abs(move) < moves[-2] / 2):
                move = _GOLDEN * room
            moves.append(abs(move))
            if point := self._tori.between(top.position + move, before.position, after.position):
                self._points = sorted([*self._points, point], key=lambda each: each.position)
            else:
                self._obstacle = RESONANT

    def located(self) -> Location:
        self.approach()
        rough = [each for each in self._three() if any(each is known for known in self.bracket.family)]
        for each in () if self._obstacle else rough:  # the family's own tori have larger errors
            self._points = [self._tori.at(x.position) or x if x is each else x for x in self._points]
            self.approach()
        bracket, three = self.bracket, self._three()
        before, top, after = map(bracket.sample, three)
        for a, b in itertools.pairwise(three):
            apart = (bracket.distance(a.state, b.state) - a.error - b.error) / bracket.stride
            if event.jumps(apart, b.position - a.position):
                return event.on_two_branches(top, [bracket.sample(each) for each in bracket.family[-3:]])
        return event.judge_turn(before, top, after, bracket.track.scale, self._obstacle)

    def _spread(self, point: Point) -> float:
        return self.bracket.sample(point).spread

    def _three(self) -> list[Point]:
        best = 1 + int(np.argmax([self._way * self.bracket.sample(point).value for point in self._points[1:-1]]))
        return self._points[best - 1 : best + 2]

    def _vertex(self, top: Sample) -> tuple[float, float]:
        """From the top to the vertex of the parabola through it and the two nearest tori, and its curvature."""
        nearest = sorted(map(self.bracket.sample, self._points), key=lambda each: abs(each.position - top.position))
        a, b = (each.position - top.position for each in nearest[1:3])
        if not a * b * (a - b):
            return math.inf, 0.0
        slopes = (nearest[1].value - top.value) / a, (nearest[2].value - top.value) / b
        bend = (slopes[1] - slopes[0]) / (b - a)
        return ((a - slopes[0] / bend) / 2, abs(bend)) if self._way * bend < 0 else (math.inf, 0.0)
