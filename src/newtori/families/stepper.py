"""One step along a family: predict, and correct.

Steps are taken in the quantity while that is a good coordinate. Where the family turns they are taken in Keller's
pseudo-arclength ("Numerical solution of bifurcation and nonlinear eigenvalue problems", 1977).
"""

import math
from contextlib import suppress

import numpy as np

from newtori.descent import Grids, Run, Solution
from newtori.descent.attempt import HASTY, PATIENT, Attempt
from newtori.equations import Closure, Decay, State, sampling
from newtori.errors import NoTorus, Undefined
from newtori.families import predictor
from newtori.families.route import Track
from newtori.models.function import NotFinite

GROWTH = 16  # by which one step may enlarge the grid
# A torus that lies further from its prediction than this share of the step may belong to another family. Unless it is
# so near, in each coordinate's scale, that a shorter step would not tell; or for a first step, which predicts nothing.
JUMP, NEAR, FIRST = 0.5, 0.01, 0.3
LONGEST = 1.5  # times the last, that a step in arclength can be
WILD = 2.5  # times the length of such a step, beyond which a polynomial's change of the quantity is not believed
PAST_FOLD = 0.3  # share of a step that may lie beyond a fold, if the quantity has not yet come back
SAME = 1e-3  # share of a step within which a family has come back to its first torus


class BranchJump(Exception):
    """The step must be shorter, although it has found a torus."""


class Stepper:
    """Each step gives a torus or raises NoTorus. Collective."""

    def __init__(self, run: Run, grids: Grids, track: Track) -> None:
        self.run, self.grids, self.track = run, grids, track
        self.miss = 1e-3  # the residual of the last prediction
        self.deviation = 0.0  # of the last torus from its prediction, over the length of its step

    def step(self, length: float, failures: int) -> Solution:
        """The torus about `length` further in the quantity. After `failures`, the guess keeps fewer modes."""
        track, route = self.track, self.track.route
        quantity, states = route.quantity, list(track.states)
        # A step from a large residual leaves noise in a 2-torus's high resonant modes, which no later step notices
        # and each extrapolation magnifies. So modes well below the predictor's error wait for the finer grids.
        faintest = max(route.tolerance.strictest(states[-1]) / 10, self.miss / 100 * (self.grids.axes > 1))
        layout = self.grids.fitted(Decay(states[-1]), min(faintest * 100**failures, 1e-5))
        moving = track.moving
        if not track.is_turning():
            value = track.values[-1] + math.copysign(length, track.remaining)
            is_last = abs(track.remaining) <= 1.2 * length
            value = route.end if is_last else round(value, 5 - math.floor(math.log10(length)))
            count = track.smooth_count()
            guess = predictor.extrapolate(states[-count:], track.values[-count:], value, moving, layout)
            return self._followed(quantity.changed(guess, value), track.closure, is_predicted=count > 1)

        arc = track.arc(states[-2], states[-1])
        along = predictor.positions_along(states, arc, track.aligned)
        stride = min(length / (abs(track.values[-1] - track.values[-2]) or math.ulp(track.values[-1])), LONGEST)
        goal = along[-1] + stride * (along[-1] - along[-2])
        guess = predictor.extrapolate(states[-len(along) :], along, goal, moving, layout)
        reach = predictor.distance(states[-2], states[-1], moving)
        if abs(track.quantity.change(states[-1], guess)) > WILD * stride * reach:
            guess = predictor.extrapolate(states[-2:], along[-2:], goal, moving, layout)
        solution = self._followed(guess, arc)
        value = quantity.value(solution.state)
        if _may_hide_fold([*along[-2:], goal], [*track.values[-2:], value]):
            ends, place = [*states[-2:], solution.state], goal - PAST_FOLD * (goal - along[-1])
            solution = self._nearer_fold(
                predictor.extrapolate(ends, [*along[-2:], goal], place, moving, layout), arc, solution
            )
            value = quantity.value(solution.state)
        if (route.end - value) * track.remaining > 0:
            return solution
        ends, values = [states[-1], solution.state], [track.values[-1], value]
        guess = predictor.extrapolate(ends, values, route.end, moving, solution.state.layout)
        return self._correct(quantity.changed(guess, route.end), track.closure)

    def _nearer_fold(self, guess: State, arc: Closure, reached: Solution) -> Solution:
        """The torus of this guess within the step, if the quantity is further on there; or else the one reached.

        The family may end before another step could show that fold.
        """
        value, deviation = self.track.quantity.value(reached.state), self.deviation
        with suppress(NoTorus, BranchJump):
            nearer = self._followed(guess, arc)
            if (self.track.quantity.value(nearer.state) - value) * (value - self.track.values[-1]) > 0:
                return nearer
        self.deviation = deviation
        return reached

    def closing(self, reached: State) -> Solution | None:
        """The first torus of the family, if the step to `reached` has passed through it again."""
        track, quantity = self.track, self.track.route.quantity
        start, values = track.values[0], [track.values[-1], quantity.value(reached)]
        has_passed = (values[0] - start) * (values[1] - start) <= 0 and values[0] != start
        if len(track.values) < 4 or not has_passed or not track.states:  # a leap passes through no tori
            return None
        last = track.states[-1]
        guess = predictor.extrapolate([last, reached], values, start, track.moving, reached.layout)
        if predictor.distance_up_to_phase(track.first, guess) > (stride := predictor.distance(last, reached)):
            return None
        try:
            found = self._correct(quantity.changed(guess, start), track.closure, PATIENT)
        except NoTorus:
            return None
        return found if predictor.distance_up_to_phase(track.first, found.state) < SAME * stride else None

    def is_back(self) -> bool:
        """Whether the last torus is the first again."""
        track = self.track
        if len(track.values) < 4 or track.values[-1] != track.values[0]:
            return False
        before, last = track.states[-2], track.states[-1]
        return predictor.distance_up_to_phase(track.first, last) < 10 * SAME * predictor.distance(before, last)

    def leap(self, length: float) -> Solution:
        """Across a resonance. The tori nearest it are distorted, so this starts from an older one, on few modes."""
        track = self.track
        value = track.values[-1] + math.copysign(length, track.remaining)
        value = track.route.end if length >= abs(track.remaining) else value
        guess = track.on_secant(track.states[0].on(self.grids.first()), value)
        return self._correct(guess, track.closure, PATIENT)

    def _followed(self, guess: State, closure: Closure, is_predicted: bool = True) -> Solution:
        """The corrected guess. Raises BranchJump if it has moved too far."""
        last = self.track.states[-1]
        solution = self._correct(guess := predictor.in_phase(guess, last), closure, HASTY if is_predicted else 1 / 8)
        near = math.sqrt(guess.model.dimension) * (NEAR if is_predicted else FIRST)
        found, free = solution.state, self.track.free
        allowed = max(JUMP * predictor.distance(last, guess, free), near)
        distance = predictor.distance(found, guess, free)
        distance = min(distance, predictor.distance(self.track.aligned(guess, found), found, free))
        slip = abs(self.track.quantity.change(guess, found))  # which a step in arclength may hardly weigh
        if distance > allowed or slip > max(JUMP * predictor.distance(last, guess, self.track.moving), NEAR):
            raise BranchJump
        self.deviation = distance / (predictor.distance(last, found, self.track.moving) or math.inf)
        return solution

    def _correct(self, guess: State, closure: Closure, shortest: float = HASTY) -> Solution:
        route = self.track.route
        attempt = Attempt(
            self.run,
            self.grids,
            closure,
            route.tolerance,
            shortest=shortest,
            growth=math.inf if route.is_homotopy else GROWTH,
            settles=not route.is_homotopy,
            is_judged=route.is_judged,
            judged_under=self.track.closure,
        )
        self.run.linear.drift += predictor.distance(self.track.states[-1], guess)
        try:
            is_new = guess.model.parameters is not self.track.states[-1].model.parameters
            if is_new or guess.equation.follows_torus:  # what held there may not here
                guess = sampling.calibrated(guess, route.tolerance)
            return attempt.solve(guess)
        except (Undefined, NotFinite) as reason:
            raise NoTorus("undefined", str(reason), Solution(guess, closure, "undefined", math.inf)) from None


def _may_hide_fold(positions: list[float], values: list[float]) -> bool:
    """Whether three values go one way, though the parabola through them has turned well before the last."""
    (a, b, c), (first, second) = positions, np.diff(values) / np.diff(positions)
    late = second + (second - first) / (c - a) * (c - b) * (1 - PAST_FOLD)  # the parabola's slope there
    return bool(first * second > 0 > second * late)
