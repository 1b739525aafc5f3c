"""The tori of a family near one of its steps, by position, each with an estimate of its error. Collective."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from newtori.descent import Attempt, Grids, Run, Solution
from newtori.equations import Residual, State, sampling
from newtori.equations.residual import units
from newtori.equations.tolerance import DEFAULT, Tolerance
from newtori.errors import NoTorus, Undefined
from newtori.families import predictor
from newtori.families.route import Track
from newtori.families.stepper import GROWTH, JUMP
from newtori.verdict.event import Sample
from newtori.verdict.judge import judge

EXACT = 1e-12  # error of a torus, in its scales, that needs no further step of Newton's method
KEEP_OUT = 0.05  # steps from a branch point, within which no torus is solved for
RESONANT = "resonances leave no smooth torus nearer to it"
_APART = 1e-4  # steps. Nodes nearer than this to each other would only add noise to an interpolation
_UNPOLISHED = 100  # times the tolerance, which is taken for the error of the family's own tori
# Of the linear solve that estimates an error, for a small and a large system. Stiff directions hide the slow ones.
_ACCURACY = 1e-8, 1e-3
_SHRINKS = 6  # the ratio of a stencil's radius to that of the next
_ROUGH = 0.01  # error at a stencil's centre, over the distance of its inner nodes, that no smooth curve has
_NUDGES = (0.0, 0.1, -0.1, 0.3, -0.3)  # shares of an interval by which a position without a torus is moved


class Point(NamedTuple):
    position: float
    state: State
    error: float  # its distance from the family, in the scales
    residual: float  # its invariance error, without units


class Bracket:
    """Of the `known` tori, the last is at the position 1, and the one before it at 0.

    Positions go along the chord of the last `span` steps, within which the family may turn; or if that is 0, by the
    parameter. `family` has the known tori as far back as they are in order, and `nodes` also those solved for since.
    """

    is_coarse = True  # near a branch point, where a `Stencil` does better

    def __init__(self, run: Run, grids: Grids, track: Track, known: Sequence[State], span: int) -> None:
        self.run, self.grids, self.track = run, grids, track
        self._ends, self.may_turn = (known[-2], known[-1]), span > 0
        self.stride = self.distance(*self._ends)
        self.closure = track.arc(known[-1 - min(span, len(known) - 1)], known[-1]) if span else track.closure
        coordinates = self._coordinates(known)
        self._origin, self._length, self.family = coordinates[-2], coordinates[-1] - coordinates[-2], list[Point]()
        for state, coordinate in zip(known[::-1], coordinates[::-1], strict=True):
            position, tolerance = (coordinate - self._origin) / self._length, track.route.tolerance.strictest(state)
            if self.family and position >= self.family[0].position:
                break
            self.family.insert(0, Point(position, state, _UNPOLISHED * tolerance, tolerance))
        self.nodes = self.family[:]

    def distance(self, a: State, b: State) -> float:
        """Between two tori and their parameters, less any sliding along themselves."""
        return predictor.distance(predictor.projected(a, b) if b.internal_angles else a, b, self.track.moving)

    def sample(self, point: Point, exponent: float = 0.0, error: float = math.inf) -> Sample:
        value = self.track.quantity.value(point.state)
        spread = math.ulp(value) + (point.error * self.track.scale if self.may_turn else 0.0)
        return Sample(point.position, value, spread, exponent, error)

    def placed(self, point: Point) -> Point:
        """With the position that its torus has here."""
        return point._replace(position=(self._coordinates([point.state])[0] - self._origin) / self._length)

    def resolution(self, change: float) -> float:
        """The positions over which the family moves by this much in its scales, as far as the parameter has digits."""
        rounding = 4 * math.ulp(self.track.quantity.value(self._ends[1])) / self.track.scale
        return max(change, rounding) / self.stride

    def at(self, position: float) -> Point | None:
        """The torus there, or very near. None if there is no smooth one."""
        near: list[Point] = []
        for node in sorted(self.nodes, key=lambda node: abs(node.position - position)):
            if len(near) < 4 and all(abs(node.position - each.position) > _APART for each in near):
                near.append(node)
        guess = self.interpolated(near, position)
        if guess.error <= EXACT:
            return guess
        self.run.linear.drift += predictor.distance(near[0].state, guess.state)
        if (solved := self._solved(guess.state)) is None:
            return None
        if self.distance(guess.state, solved.state) > JUMP * self.stride + guess.error:  # on another part of the family
            return None
        if solved.error > guess.error:  # as near a singular point
            return guess
        self.nodes.append(solved)
        return solved

    def between(self, position: float, low: float, high: float) -> Point | None:
        """The torus at that position, or else at another between these two."""
        tries = (position + nudge * (high - low) for nudge in _NUDGES)
        return next((point for each in tries if low < each < high and (point := self.at(each))), None)

    def interpolated(self, nodes: Sequence[Point], position: float) -> Point:
        """The polynomial through these nodes, nearest first. Its error is theirs, and what the last of them changes."""
        layout = max((node.state.layout for node in nodes), key=lambda each: each.size)
        states, positions = [node.state for node in nodes[::-1]], [node.position for node in nodes[::-1]]
        state, rougher = (
            predictor.extrapolate(states[skip:], positions[skip:], position, self.track.moving, layout)
            for skip in (0, 1)
        )
        weights, change = abs(predictor.weights(positions, position))[::-1], self.distance(rougher, state)
        error = change + float(weights @ [node.error for node in nodes])
        return Point(position, state, error, change + float(weights @ [node.residual for node in nodes]))

    def solution(self, point: Point) -> Solution:
        """The torus with its verdict. At a singular point that may well be "unverified"."""
        closure, transform = self.track.closure, self.run.transform(point.state)
        verdict = judge(point.state, closure, self.track.route.tolerance, transform, self.run.solvers)
        times = Residual(verdict.state, transform).times if point.state.equation.section else None
        return Solution(verdict.state, closure, "unverified" if verdict.doubt else "converged", verdict.error, times)

    def _coordinates(self, states: Sequence[State]) -> list[float]:
        if self.closure.chord:
            return predictor.coordinates(states, self.closure)
        return [self.track.quantity.change(self._ends[1], state) for state in states]

    def _solved(self, guess: State) -> Point | None:
        """To the default tolerance if the family's is looser, and then as far as its grid allows."""
        wanted = self.track.route.tolerance
        for tolerance in dict.fromkeys((Tolerance() if wanted.strictest(guess) > DEFAULT else wanted, wanted)):
            attempt = Attempt(
                self.run,
                self.grids,
                self.closure,
                tolerance,
                shortest=1 / 8,
                growth=GROWTH,
                settles=False,
                is_judged=False,
                judged_under=self.track.closure,
            )
            with contextlib.suppress(NoTorus, Undefined):
                found = attempt.solve(sampling.calibrated(guess, tolerance))
                state, error, residual = self._polished(found.state)
                if state.layout.axes:  # the error between the points remains
                    residual = min(found.error / units(state).max(), tolerance.strictest(state))
                return self.placed(Point(0.0, state, error, residual))
        return None

    def _polished(self, state: State) -> tuple[State, float, float]:
        """The state after more Newton steps, its error, and its residual on the grid.

        Near an event a small residual does not make a small error. That is estimated by the next step's length.
        """
        transform, linear = self.run.transform(state), self.run.linear
        residual, operator, best = Residual(state, transform), None, (state, math.inf, math.inf)
        while residual.norm > 0:
            operator = operator or self.closure.linearize(residual, transform)[0]
            right = self.closure.right_side(operator, residual)
            step, left = linear.solve(operator, right, _ACCURACY[state.equation.is_large] * linear.norm(right))
            series, extras = operator.split(step)
            extras = self.run.team.broadcast(extras)
            slip = abs(extras[-1]) * (self.closure.free[-1].scale or 1.0) / self.track.scale if self.may_turn else 0.0
            now = state, max(linear.norm(step), slip, left * residual.norm), residual.norm
            if now[1] <= EXACT or not now[1] < best[1] / 4:  # a stiff residual may rise as the error falls
                return now if now[1] < best[1] else best
            best, state = now, self.closure.moved(state, series, extras, 1.0)
            try:
                residual = Residual(state, transform)
            except Undefined:
                return best
        return (state, 0.0, 0.0) if residual.norm == 0 else best


class Stencil:
    """The tori near a point at which another branch may cross, from a polynomial through six at a safe distance.

    Nearer to it Newton's method magnifies rounding errors without bound, and may land on the other branch. The `nodes`
    lie at one, two and three times the `radius`. Beyond them the `outer` tori serve.
    """

    def __init__(self, outer: Bracket | Stencil, centre: float, radius: float, nodes: list[Point]) -> None:
        self.outer, self.centre, self.radius, self.nodes = outer, centre, radius, nodes
        self.bracket: Bracket = outer.bracket if isinstance(outer, Stencil) else outer

    @classmethod
    def round(cls, outer: Bracket | Stencil, centre: float) -> Stencil | None:
        """None if one of the six cannot be had. The bracket forgets what it had solved for nearer to the centre."""
        bracket, radius = (outer.bracket, outer.radius / _SHRINKS) if isinstance(outer, Stencil) else (outer, KEEP_OUT)
        kept = [node for node in bracket.nodes if abs(node.position - centre) > radius / 2]
        bracket.nodes, nodes = kept if len(kept) > 1 else bracket.nodes, []
        for multiple in (3, -3, 2, -2, 1, -1):
            if (node := bracket.at(centre + multiple * radius)) is None:
                return None
            nodes.append(node)
        return cls(outer, centre, radius, nodes)

    @cached_property
    def is_coarse(self) -> bool:
        """Whether a smaller one would be more accurate, although the errors of its nodes would be larger."""
        error = self.bracket.interpolated(self._nearest(self.centre), self.centre).error
        floor = max(10 * EXACT, 3 * _SHRINKS * max(node.error for node in self.nodes))
        return error > floor and self.radius > KEEP_OUT / _SHRINKS**1.5

    @property
    def is_broken(self) -> bool:
        """Whether the nodes lie on no smooth curve, as when some belong to the other branch."""
        error = self.bracket.interpolated(self._nearest(self.centre), self.centre).error
        length = self.bracket.distance(self.nodes[-2].state, self.nodes[-1].state)
        return error - 10 * max(node.error for node in self.nodes) > _ROUGH * length

    def at(self, position: float) -> Point | None:
        if abs(position - self.centre) > 3 * self.radius:
            return self.outer.at(position)
        return self.bracket.interpolated(self._nearest(position), position)

    def between(self, position: float, low: float, high: float) -> Point | None:
        return self.at(position)

    def _nearest(self, position: float) -> list[Point]:
        return sorted(self.nodes, key=lambda node: abs(node.position - position))
