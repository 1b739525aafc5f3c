"""Following a family of tori: how long each step is, and when to give up."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from newtori.descent import Grids, Run, Solution
from newtori.equations import Closure, State
from newtori.errors import NoTorus
from newtori.families import endings
from newtori.families.route import Route, Track
from newtori.families.stepper import LONGEST, BranchJump, Stepper

CREEP = 0.45  # the share of the distance to a blow-up that a step may cover
TO_COLLAPSE = 0.7  # the same for a collapse, whose place is known better
FAILURES = 8  # in a row, before the family ends
JUMPS = 12  # halvings of a step that keeps landing far from its prediction
# Near a branch point the two branches are closer than the predictor's error, and a step may end on either.
CLEAR = 20  # times that error, in steps, that a torus must keep from one; enough for branches that cross at 0.1 radians
NEGLIGIBLE, FURTHEST = 1e-4, 0.4  # such a distance that is not worth another step, and the most that is asked
SIDESTEP, SIDESTEPS = 0.6, 2  # the share of its length at which the step is tried again, and how often near one point
COSTLY = 3  # failures on the finest grids, less half the tori found since, before it ends
EXPENSIVE, HOPELESS = 2**13, 8  # points, from which a homotopy gives up if it would take over so many steps
LEAPS = 2  # over resonances, without a whole step between them
SHORTEST = 2**-20, 2**-7  # steps, as shares of the longest, for a fixed shift and for one that drifts


class Family:
    """Iterating yields each new torus, and raises NoTorus, with the last of them, if it ends early. Collective."""

    def __init__(self, run: Run, grids: Grids, closure: Closure, route: Route, known: Sequence[State]) -> None:
        self.run, self.grids, self.route = run, grids, route
        self.track = track = Track(route, closure, known)
        self.stepper = Stepper(run, grids, track)
        self.step = min(abs(track.values[-1] - track.values[-2]) if len(known) > 1 else route.step, route.max_step)
        self._longest = max([self.step, *abs(np.diff(track.values))])  # so far. A new branch starts with tiny steps
        self._costly, self._leaps, self._growth = 0.0, 0, 1.0
        self._is_closed, self._sidesteps = self.stepper.is_back(), 0
        # How far a new torus is, in steps, from where another branch may cross. Only its exponents can tell.
        self.clearance: Callable[[State], float] = lambda state: math.inf

    def __iter__(self) -> Iterator[Solution]:
        track, last = self.track, None
        while track.remaining:
            try:
                if self._is_closed:
                    raise NoTorus("closed", "the family has come back to its first torus")
                endings.check(track)
                last = self._advance()
                if closing := self.stepper.closing(last.state):
                    last, self._is_closed = closing, True
            except NoTorus as ending:
                critical = ending.breakup or (track.trend.critical() if ending.status == "budget" else None)
                raise NoTorus(ending.status, ending.detail, last, critical) from None
            was_turning = track.is_turning()
            track.add(last.state)
            if was_turning:
                stride = abs(track.values[-1] - track.values[-2]) or math.ulp(track.values[-1])
                self.step = stride * self._growth  # arclength goes by the last stride
            yield replace(last, is_past_fold=track.is_heading_away())

    def retract(self) -> None:
        """Takes back the last torus, which lies on another branch, and goes on with a shorter step."""
        self.step, self._is_closed = abs(self.track.values[-1] - self.track.values[-2]) / 4, False
        self.track.pop()

    def _advance(self) -> Solution:
        """The next torus, by a step that is halved until it succeeds. It also sets the length of the next step."""
        track, trend, longest = self.track, self.track.trend, self.route.max_step
        self.step = min(self.step, longest, CREEP * trend.to_blow_up(), TO_COLLAPSE * trend.to_collapse())
        self._longest = min(max(self._longest, 2 * self.step), longest)
        self._require_progress()
        if track.drifts and self.step < self._longest / 32 and trend.is_roughening():  # a resonance is near
            if leap := self._leap():
                return leap
            raise endings.explain(track, NoTorus("stalled", "the steps shrink while the grid grows"), is_costly=False)
        for failures in range(FAILURES):
            try:
                solution, before, has_jumped = self._without_jump(failures)
            except NoTorus as error:
                failure = error
                endings.check_collapse(track, has_failed=True)
                costly = self._costly + self._cost(failure)
                is_last = costly >= COSTLY or self._is_crawling()
                if track.drifts and (failures == 2 or is_last) and (leap := self._leap()):
                    return leap
                self._costly = costly
                if is_last:
                    break
                self.step /= 2
                self._require_progress()
                continue
            self._costly = max(self._costly - 0.5, 0.0)
            self._leaps = self._leaps if self.step < longest / 2 else 0
            self.stepper.miss, rows = self.run.history[before].residual, self.run.history[before + 1 :]
            steps = next((count for count, row in enumerate(rows) if row.step == 0), len(rows))
            self._growth = 1.0 if failures or has_jumped else 2.0 if steps <= 3 else 1.4 if steps <= 4 else 0.8
            self.step *= self._growth
            return solution
        raise endings.explain(track, failure, is_costly=self._costly >= COSTLY)

    def _without_jump(self, failures: int) -> tuple[Solution, int, bool]:
        """The next torus, where its rows of the history start, and whether the step had to be shortened for it."""
        stepper, earlier = self.stepper, self.stepper.deviation
        if not self.track.is_turning():  # at the tip of a pitchfork no step is clear, so there they count together
            self._sidesteps = 0
        for count in range(JUMPS):
            before = len(self.run.history)
            try:
                solution = stepper.step(self.step, failures)
            except BranchJump:
                self.step /= 2
                continue
            needed = min(CLEAR * max(stepper.deviation, earlier / 4**count), FURTHEST)
            is_clear = needed < NEGLIGIBLE or self.clearance(solution.state) > needed
            if is_clear or self._sidesteps >= SIDESTEPS:
                self._sidesteps = 0 if is_clear and not count else self._sidesteps
                return solution, before, count > 0
            self._sidesteps += 1
            self.step = SIDESTEP * min(self.step, self._stride())
        last = Solution(self.track.states[-1], self.track.closure, "diverged", np.inf)
        raise NoTorus("diverged", "every step jumps to another family", last)

    def _stride(self) -> float:
        """The longest that a step can be, whatever length it is given."""
        track = self.track
        return LONGEST * abs(track.values[-1] - track.values[-2]) if track.is_turning() else abs(track.remaining)

    def _require_progress(self) -> None:
        """On the way to another torus, a higher one's grid grows too fast for many short steps."""
        is_expensive = self.grids.axes > 1 and self.track.states[-1].layout.size >= EXPENSIVE
        is_slow = self.step < abs(self.track.remaining) / HOPELESS and not self.track.is_turning()
        if self.route.is_homotopy and is_expensive and is_slow:
            raise NoTorus("under-resolved", "the steps shrink while the grid grows, far short of the end")

    def _cost(self, failure: NoTorus) -> int:
        """A failure counts on the finest grids or at a resonance, and twice if little is left to learn of breakup."""
        track = self.track
        if 3 * failure.torus.state.layout.size <= self.grids.max_points:
            counts = endings.near_resonance(track) is not None if track.drifts else failure.status == "under-resolved"
            return int(counts)
        critical = track.trend.critical()
        return 2 if critical and abs(critical.value - track.values[-1]) < critical.uncertainty else 1

    def _is_crawling(self) -> bool:
        return not self.track.is_turning() and self.step < self._longest * SHORTEST[self.track.drifts]

    def _leap(self) -> Solution | None:
        """A torus beyond the resonance in the way, if that is narrow."""
        self._leaps += 1
        if self._leaps > LEAPS or self.track.is_heading_away():
            return None
        for length in (share * self.route.max_step for share in (1 / 16, 1 / 4, 1 / 2, 1, 2)):
            if length <= self.step:
                continue
            try:
                solution = self.stepper.leap(length)
            except NoTorus:
                if length >= abs(self.track.remaining):
                    break
                continue
            self.track.forget()
            self.step = length / 2
            return solution
        return None
