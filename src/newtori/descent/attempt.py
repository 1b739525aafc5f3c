"""One attempt at a torus: refine, ask for the verdict, and work on whatever it doubts."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from newtori import profiling
from newtori.descent.grids import Grids
from newtori.descent.newton import StepControl, Stuck, descend
from newtori.descent.refinement import Refinement
from newtori.descent.run import Run, Solution
from newtori.equations import Closure, State, sampling
from newtori.equations.residual import units
from newtori.equations.tolerance import Tolerance, floor_note
from newtori.errors import NoTorus, Undefined
from newtori.interruption import Interrupted
from newtori.log import activity
from newtori.verdict import accuracy, shape
from newtori.verdict.judge import Verdict, judge

PATIENT, HASTY = 2**-8, 2**-1  # the shortest δτ from a rough guess, and from a prediction
PROGRESS = 10  # by which the error must fall before a doubt is put to the verdict again
OUT_OF_REACH = 1.5  # times the root-mean-square rounding error, which the largest on any grid exceeds

ROUNDS = 20  # of that; enough to go from any tolerance to the rounding errors


@dataclass(frozen=True)
class Attempt:
    """One try at a torus, on no grid finer than `growth` times the one it starts from. Collective.

    With `settles`, it ends on the fixed grid, if there is one. Unless `is_judged`, it ends once the error is small,
    with the status "unverified": that serves for a step on the way to another torus.
    """

    run: Run
    grids: Grids
    closure: Closure
    tolerance: Tolerance
    shortest: float = PATIENT
    growth: float = math.inf
    settles: bool = True
    is_judged: bool = True
    judged_under: Closure | None = None  # if that is not the closure which it is solved under
    has_other_way: bool = False

    def solve(self, state: State) -> Solution:
        """The torus, or NoTorus with the best iterate."""
        refinement = Refinement(
            self.run, self.grids, self.closure, self.shortest, self.growth * state.layout.size, self.has_other_way
        )
        refinement.state = state
        try:
            if self.run.settings.stopping == "paper":
                return self._as_published(refinement)
            with activity("solving"):
                return self._judged(refinement)
        except Stuck as stuck:
            (status, detail), state = stuck.args, refinement.state
            is_at_floor = self.tolerance.strictest(state) < 30 * state.calibration.floor
            detail += floor_note(state) if status == "stalled" and "floor" not in detail and is_at_floor else ""
        except Undefined as reason:
            status, detail = "undefined", str(reason)
        except Interrupted as stop:
            stop.iterate = self._solution(refinement, stop.status)
            raise
        if status != "undefined":
            with contextlib.suppress(Undefined):
                self._measure(refinement)
        raise NoTorus(status, detail, self._solution(refinement, status))

    def _judged(self, refinement: Refinement) -> Solution:
        aim = self.tolerance
        self._require_above_floor(refinement)
        self._reach(refinement, refinement.state, aim)
        if not self.is_judged:
            return self._solution(refinement, "unverified")
        stuck = None
        self._rescale(refinement)
        for _ in range(ROUNDS):
            verdict = self._judge(refinement)
            if not (doubt := verdict.doubt):
                return replace(self._solution(refinement, verdict.status), state=verdict.state, error=verdict.error)
            if doubt.is_final:
                raise Stuck(doubt.status, doubt.detail)
            if stuck:
                break
            best = refinement.state, refinement.times, refinement.accuracy
            state = verdict.state
            try:
                state, aim = self._answer(verdict, refinement, aim)
                self._reach(refinement, state, aim)
            except Stuck as failure:
                if not verdict.is_accurate or failure.args[0] == shape.COLLAPSED.status:
                    raise
                stuck = failure
                is_new = refinement.state.coefficients is not best[0].coefficients
                if not (is_new and self._measure(refinement).excess(self.tolerance.bounds(state)) <= 1):
                    refinement.state, refinement.times, refinement.accuracy = best
                    break
        assert doubt
        reason = f"; going further, {stuck.args[1]}" if stuck else ""
        raise Stuck(doubt.status, f"the error is {verdict.error:.1e}, but {doubt.detail}{reason}")

    def _require_above_floor(self, refinement: Refinement) -> None:
        """Below the rounding errors of a stiff field, goes as far as they allow, and says so."""
        state = refinement.state
        if self.tolerance.strictest(state) < OUT_OF_REACH * state.calibration.floor:
            refinement.reach(state, Tolerance())
            raise Stuck("stalled", f"the tolerance {self.tolerance.in_use(state):g} is out of reach{floor_note(state)}")

    def _answer(self, verdict: Verdict, refinement: Refinement, aim: Tolerance) -> tuple[State, Tolerance]:
        """From where to go on, and how far, to lift a doubt."""
        state, wanted = verdict.state, verdict.doubt and verdict.doubt.modes
        if wanted and any(np.greater(wanted, state.layout.modes)):
            finer = self.grids.holding(state.layout, wanted)
            if isinstance(finer, str):
                raise Stuck("under-resolved", finer)
            if finer.size > refinement.most_points:
                raise Stuck("diverged", "it needs far more points than the last torus")
            state = state.on(finer)
        if verdict.is_accurate:
            aim = aim.below(max(float(self._measure(refinement).largest.max()) / PROGRESS, 1e-17))
        return sampling.calibrated(state, aim), aim

    def _reach(self, refinement: Refinement, state: State, aim: Tolerance) -> None:
        refinement.reach(state, aim)
        if self.settles and self.grids.fixed and refinement.state.layout.shape != self.grids.fixed:
            refinement.reach(refinement.state.on(self.grids.layout(self.grids.fixed)), aim)

    def _rescale(self, refinement: Refinement) -> None:
        """The scales came from a guess. Those of the torus may ask for more."""
        state = refinement.state
        if state.calibration.has_scale and state.layout.axes:  # which has no size but its guess's
            rescaled = sampling.rescaled(state, self._measure(refinement).largest * units(state))
            if not np.array_equal(rescaled.equation.scale, state.equation.scale):
                self._reach(refinement, sampling.calibrated(rescaled, self.tolerance), self.tolerance)

    def _judge(self, refinement: Refinement) -> Verdict:
        state = refinement.state
        self.run.make_room(state)
        with activity("checking the torus"), profiling.stage("verdict"):
            closure, run = self.judged_under or self.closure, self.run
            return judge(state, closure, self.tolerance, run.transform(state), run.solvers, refinement.accuracy)

    def _measure(self, refinement: Refinement) -> accuracy.Accuracy:
        state = refinement.state
        if refinement.accuracy is None:
            refinement.accuracy = accuracy.measure(state, self.run.transform(state), self.tolerance.bounds(state))
        return refinement.accuracy

    def _solution(self, refinement: Refinement, status: str) -> Solution:
        error = refinement.accuracy.error if refinement.accuracy else math.inf
        return Solution(refinement.state, self.judged_under or self.closure, status, error, refinement.times)

    def _as_published(self, refinement: Refinement) -> Solution:
        """The paper's test: no Fourier coefficient of F on the fixed grid exceeds the tolerance."""
        state = refinement.state.on(self.grids.layout(self.grids.fixed or ()))
        bounds = self.tolerance.bounds(state)
        for residual in descend(state, self.closure, self.run, StepControl(PATIENT, bounds.min() / 100)):
            refinement.state, refinement.times = residual.state, residual.times
            if (self.run.team.max(abs(residual.coefficients).max(axis=(1, 2), initial=0)) <= bounds).all():
                break
        self._measure(refinement)
        return self._solution(refinement, "unverified")
