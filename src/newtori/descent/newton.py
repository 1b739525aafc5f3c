"""Newton descent, dF/dτ = −F, on one grid.

Lan, Chandre and Cvitanović, "Variational method for locating invariant tori" (2006). The watchdog is that of
Chamberlain, Powell, Lemaréchal and Pedersen, Math. Program. Study 16 (1982).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from newtori import interruption
from newtori.descent.run import Run
from newtori.equations import Closure, Linearization, Residual, State
from newtori.errors import Undefined

LAGS = 0.02  # after a step that leaves less of the residual, an expensive Jacobian is lagged: the next reuses it
WATCHDOG = 3  # steps in which a residual that was let rise must fall again
AT_REST = 1e-6  # share of the largest residual, below which a row has none
SOLVED = 0.03  # share of it that a whole step may leave in the others, if those are as good as linear

ONLY_ROUNDING = 1e-12  # below this residual, a failure to descend is no divergence
NO_PROGRESS = 0.5  # relative residual of GMRES from which it, and not the step, is to blame
UNFOLDS = 0.5, 2.0  # an unfolding term within these factors of the residual is what remains of it


class Stuck(ArithmeticError):
    """The descent cannot go on. The arguments are a status and the detail."""


@dataclass
class StepControl:
    """How the caller steers a descent between its steps, and what it learns back."""

    shortest: float  # δτ below which the descent is stuck
    floor: float = 0.0  # below which no linear system is solved
    brief: bool = False  # whether to spend only a few iterations on it
    relative_residual: float = 0.0  # of the last linear solve


def descend(state: State, closure: Closure, run: Run, control: StepControl) -> Iterator[Residual]:
    """Yields the residual of the state, and of each better one, until the caller is content. Collective."""
    fixed = run.settings.step
    residual, step, accuracy = Residual(state, run.transform(state)), fixed or 1.0, 1e-3
    run.record(0.0, residual.norm, 0, state.layout.size)
    lagged, at_rest = None, np.ones(state.model.dimension, bool)
    for _ in range(run.settings.max_steps):
        yield residual
        interruption.check_together(run.team)
        direction = _Direction(residual, closure, run, accuracy, control, lagged)
        at_rest &= residual.largest <= AT_REST * residual.largest.max()
        while True:
            trial = direction.attempt(step)
            if trial and trial.norm <= (1 - step / 4) * residual.norm:
                break
            if trial and step == 1 and _passes_on(residual, trial, at_rest):
                break
            if lagged:
                direction = _Direction(residual, closure, run, accuracy, control, lagged := None)
                continue
            if step == 1 and not fixed and (trial := direction.watchdog(trial)):
                break
            step /= 2
            if fixed or step < control.shortest or direction.is_hopeless:
                raise direction.diagnosis()
        direction.record(step, trial)
        ratio, residual = trial.norm / residual.norm, trial
        accuracy = min(max(ratio**2, 1e-5), 1e-2)
        if not fixed and ratio <= 1 - step / 2:
            step = min(1.0, 2 * step)
        lagged = direction.lagged if ratio < LAGS else None
        del direction
    yield residual
    raise Stuck("stalled", f"the residual is still {residual.norm:.1e} after solver.max_steps steps")


def _passes_on(before: Residual, after: Residual, at_rest: np.ndarray) -> bool:
    """Whether a step has solved the rows that had a residual, and set others going that have so far been at rest.

    Their scales were measured on no motion, so they cannot weigh the step. Down a cascade, each row does that once.
    """
    return bool(after.largest[~at_rest].max(initial=0) < SOLVED * before.largest.max() < after.norm < np.inf)


class _Direction:
    """The solution of the linear system at one state."""

    def __init__(
        self,
        residual: Residual,
        closure: Closure,
        run: Run,
        accuracy: float,
        control: StepControl,
        lagged: tuple[Linearization, dict] | None = None,
    ) -> None:
        self._state, self._norm, self._closure = residual.state, residual.norm, closure
        self._run, self._transform, linear = run, run.transform(residual.state), run.linear
        jacobian, columns = lagged or (None, {})
        operator, right = closure.linearize(residual, self._transform, jacobian, columns)
        self.lagged = (operator.jacobian, columns) if self._state.equation.is_expensive else None
        size, before = linear.norm(right), linear.iterations
        if size == 0:
            raise Stuck("stalled", "the residual on the grid is zero")
        goal = min(max(accuracy * size, control.floor), 0.2 * size)
        solution, control.relative_residual = linear.solve(operator, right, goal, control.brief)
        self._relative_residual, self._shortage = control.relative_residual, linear.shortage
        self._iterations, self._length = linear.iterations - before, linear.norm(solution)
        self._series, extras = operator.split(solution)
        self._extras = run.team.broadcast(extras)  # the ranks' copies may differ in the last bit
        terms = abs(self._extras * operator.border.sizes())[: closure.unfoldings(self._state)]
        self._unfolding = terms.max(initial=0.0)
        self._highest = self._state.left_side.highest_residual(self._norm)
        self._undefined, self._rounding = "", max(ONLY_ROUNDING, 10 * self._state.equation.noise)
        self.is_hopeless = (
            self._relative_residual > 0.75 or self._unfolding > 0.9 * self._norm or self._norm < self._rounding
        )

    def attempt(self, step: float) -> Residual | None:
        try:
            with np.errstate(all="ignore"):
                return Residual(self._closure.moved(self._state, self._series, self._extras, step), self._transform)
        except Undefined as reason:
            self._undefined = f"; further on, {reason}"
            return None

    def record(self, step: float, reached: Residual) -> None:
        self._run.linear.drift += step * self._length
        self._run.record(step, reached.norm, self._iterations, self._state.layout.size)

    def watchdog(self, overshot: Residual | None) -> Residual | None:
        """A lower residual by way of the higher one that the whole step reached, if Newton's method finds it.

        Small divisors make some steps so long that their square exceeds the residual, although they are right.
        No shorter step helps then, but the excess is not resonant, and the next steps remove it.
        """
        if (
            overshot is None
            or self._relative_residual > NO_PROGRESS
            or not ONLY_ROUNDING / 100 < overshot.norm < min(self._highest, 1e4 * self._length**2)
        ):
            return None
        last = self
        for _ in range(WATCHDOG):
            self._run.linear.drift = np.inf
            following = _Direction(
                overshot, self._closure, self._run, 0.1 * self._norm / overshot.norm, StepControl(1.0)
            )
            reached = following.attempt(1.0)
            if reached is None or reached.norm > overshot.norm / 3:
                break
            last.record(1.0, overshot)
            last, overshot = following, reached
            if reached.norm <= 0.75 * self._norm:
                self._length, self._iterations = last._length, last._iterations
                return reached
        return None

    def diagnosis(self) -> Stuck:
        at = f"at a residual of {self._norm:.1e} on {self._state.layout} points"
        if self._norm < self._rounding:
            return Stuck("stalled", f"rounding errors stop the descent {at}")
        if self._relative_residual > NO_PROGRESS:
            lack = f", since its preconditioner does not fit: {self._shortage}" if self._shortage else ""
            return Stuck("stalled", f"GMRES makes no progress {at}{lack}")
        if UNFOLDS[0] * self._norm < self._unfolding < UNFOLDS[1] * self._norm:
            return Stuck("unfolding", f"an unfolding term of {self._unfolding:.1e} does not vanish")
        return Stuck("diverged", f"no step lowers the residual {at}{self._undefined}")
