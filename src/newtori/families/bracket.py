"""The tori between two of a family, by their position along the chord. Collective."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from newtori.descent import Attempt, Grids, Run, Solution
from newtori.equations import State, sampling
from newtori.equations.tolerance import DEFAULT, Tolerance
from newtori.errors import NoTorus, Undefined
from newtori.families import predictor
from newtori.families.route import Track
from newtori.families.stepper import GROWTH
from newtori.verdict.judge import judge

_APART = 1e-4  # along nearer than this would only add noise to an interpolation


class Bracket:
    """The first of the `known` tori is at the position 0, and the last at 1. `states` and `errors` are by position."""

    def __init__(self, run: Run, grids: Grids, track: Track, known: Sequence[State]) -> None:
        self.run, self.grids, self.quantity = run, grids, track.route.quantity
        self._closure, self._tolerance = track.closure, track.route.tolerance
        chord = track.aligned(known[0], known[-1]), known[-1]
        self._arc = replace(self._closure, free=(*self._closure.free, self.quantity), chord=chord)
        along = np.array(predictor.coordinates(known, self._arc))
        self.states = dict(zip(((along - along[0]) / (along[-1] - along[0])).tolist(), known, strict=True))
        self.errors = dict.fromkeys(self.states, self._tolerance.strictest(known[-1]))
        self._solutions: dict[float, Solution] = {}

    def value(self, position: float) -> float:
        return self.quantity.value(self.states[position])

    def solved(self, position: float) -> State | None:
        """The torus there, to the default tolerance if the family's is looser. None if there is no smooth one."""
        if position in self._solutions:
            return self._solutions[position].state
        near: list[float] = []
        for other in sorted(self.states, key=lambda other: abs(other - position)):
            if len(near) < 4 and all(abs(other - each) > _APART for each in near):
                near.insert(0, other)
        states = [self.states[each] for each in near]
        guess = predictor.extrapolate(states, near, position, self._arc.free, states[-1].layout)
        self.run.linear.drift += predictor.distance(states[-1], guess)
        tight = Tolerance() if self._tolerance.strictest(guess) > DEFAULT else self._tolerance
        for tolerance in dict.fromkeys((tight, self._tolerance)):
            attempt = Attempt(
                self.run,
                self.grids,
                self._arc,
                tolerance,
                shortest=1 / 8,
                growth=GROWTH,
                settles=False,
                is_judged=False,
                judged_under=self._closure,
            )
            with contextlib.suppress(NoTorus, Undefined):
                found = self._solutions[position] = attempt.solve(sampling.calibrated(guess, tolerance))
                self.states[position], self.errors[position] = found.state, min(found.error, tolerance.strictest(guess))
                return found.state
        return None

    def beside(self, position: float, step: float) -> State | None:
        """A torus about so far from the position; one that is known already, if there is one."""
        known = [each for each in self._solutions if 0.05 < (each - position) / step < 5]
        return self.solved(min(known, key=lambda each: abs(each - position - step), default=position + step))

    def solution(self, position: float) -> Solution:
        """The torus there, with its verdict. At a singular point that may well be "unverified"."""
        state = self.states[position]
        verdict = judge(state, self._closure, self._tolerance, self.run.transform(state), self.run.solvers)
        times = self._solutions[position].times if position in self._solutions else None
        status = "unverified" if verdict.doubt else "converged"
        return Solution(verdict.state, self._closure, status, verdict.error, times)
