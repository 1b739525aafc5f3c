"""The linear solve of a step: which preconditioner, and when to factor it again."""

import logging
import math

import numpy as np

from newtori import interruption, profiling
from newtori.equations import Operator, footprint
from newtori.errors import InputError
from newtori.grid import Team, memory, series
from newtori.linear import backend
from newtori.linear.backend import Action
from newtori.linear.preconditioners import frame, kinds
from newtori.linear.preconditioners.base import Experience, Preconditioner, TooLarge, Unsuitable
from newtori.log import log

MAX_ITERATIONS = 40  # with a fresh factorization
BRIEF = 5
BEFORE_FALLBACK = (12, 20)  # the frame's iterations, where the orbit LU is cheap and where it is not
ORBIT_IS_CHEAP = 2**14  # points
ORBIT_IS_EXPENSIVE = 2**18  # entries of J

SUFFICIENT = 1e-6  # share of its residual that the user's choice may leave, where another could take over
STALL = 0.5  # a solve that leaves this share of its residual has stalled

LEFT_AIM, LEFT_ITERATIONS = 0.02, 12  # of one round of iterative refinement, which rounding errors may keep from more
WORTH_KEEPING = 0.1  # share of the residual below which the next level goes on from a solution
BEFORE_ENLARGING = 25  # iterations of a preconditioner that has a higher level of effort


class LinearSolver:
    """Keeps a factorization from one operator to the next while that pays. Every method is collective.

    Unless it `insists` on the user's `choice`, it goes on to the automatic kinds once that has failed.
    """

    def __init__(
        self, team: Team, choice: str, experience: Experience, insists: bool, suggested: str | None = None
    ) -> None:
        self.team, self.choice, self._experience = team, choice, experience
        self._insists, self._suggested = insists and choice != "auto", suggested
        self.krylov = backend.choose(team)
        self.iterations = self.factorizations = 0
        self.kind = ""  # of the current factorization
        self.shortage = ""  # why a factorization of the last solve did not fit in memory, if one did not
        self.drift = 0.0  # how far the torus has moved since
        self.lag = 0.0  # iterations that lagged factors may waste, beyond the usual cost of new ones
        self._factors: Preconditioner | None = None
        self._fits: tuple = ()
        self._has_room: bool | None = None  # for a longer basis on this grid, once that is asked
        self._fresh_slowness = self._wasted = 0.0  # iterations a digit when it was new, and those lost since

    def solve(
        self, operator: Operator, right: np.ndarray, goal: float, brief: bool = False
    ) -> tuple[np.ndarray, float]:
        """A solution whose residual is about `goal` if possible, and that residual relative to the right-hand side.

        If `brief`, the frame gets a few iterations and no fallback, because a finer grid is the better cure.
        """
        self.shortage = ""
        found = self._solve(operator, right, goal, brief)
        if operator.jacobian.is_matrix_free:
            with self.team.agreement():
                operator.jacobian.raise_failure()
        return found

    def _solve(self, operator: Operator, right: np.ndarray, goal: float, brief: bool) -> tuple[np.ndarray, float]:
        fits = (operator.transform, operator.border.count, operator.dimension)
        if fits != self._fits:
            self.close()
            self._fits = fits
        start, is_small = self.norm(right), operator.layout.size <= ORBIT_IS_CHEAP
        if self._factors and self.drift <= self._factors.reach and self._wasted <= self._factors.cost + self.lag:
            expected = self._fresh_slowness * math.log10(start / goal)
            limit = math.ceil(expected + self._factors.cost + self.lag)
            # New factors would be the same, so only a finer grid can do better.
            is_final = brief and operator.jacobian.is_matrix_free and self.drift < self._factors.reach / 100
            solution, count, residual = self._iterate(
                operator, right, goal, min(limit, _briefly(BEFORE_ENLARGING, self._factors.work)) if is_final else limit
            )
            self._wasted += max(0.0, count - expected - 1)
            if residual <= 2 * goal or (is_final and residual < start):
                return solution, residual / start
        best, lowest = None, start
        for kind in self._candidates(operator):
            if not self._factor(kind, operator):
                self._give_up(kind)
                continue
            is_brief = brief and kind == "frame"
            has_fallback = kind == "frame" and not self._insists
            limit = BRIEF if is_brief else BEFORE_FALLBACK[not is_small] if has_fallback else MAX_ITERATIONS
            solution, count, residual = self._enlarging(kind, operator, right, goal, limit, brief)
            self._fresh_slowness = min(count / math.log10(start / np.clip(residual, 1e-300, 0.8 * start)), 3.0)
            if residual < lowest:
                best, lowest = solution, residual
            if residual > max(2 * goal, SUFFICIENT * start) and self._give_up(kind):
                continue
            if is_brief or lowest <= max(2 * goal, (0.1 if is_small else STALL) * start):
                break
            if kind == "frame" and operator.layout.size * operator.dimension**2 > ORBIT_IS_EXPENSIVE:
                break
        return np.zeros_like(right) if best is None else best, lowest / start

    def _enlarging(
        self, kind: str, operator: Operator, right: np.ndarray, goal: float, limit: int, brief: bool
    ) -> tuple[np.ndarray, int, float]:
        """The solution, the iterations and the residual, by fresh factors of this kind.

        Where those are slow it factors again at another level of effort, for as long as that may help.
        """
        known, start, tried = self._experience, self.norm(right), set()
        best, lowest = np.zeros_like(right), start
        while True:
            factors = self._factors
            assert factors
            level, levels, cost, slow = factors.level, factors.levels, math.ceil(factors.cost), factors.slow
            worth_more, work = max(cost, factors.cost_of_next_level), factors.work
            can_change = level + 1 < levels or (brief and levels > 1)
            allowed = min(limit, max(BEFORE_ENLARGING, 0 if brief else cost)) if can_change else limit
            allowed = _briefly(allowed, work) if brief else max(allowed, factors.most_iterations)
            del factors
            # What has hardly lowered the residual is no start: it may be large along nearly singular directions.
            goes_on = lowest < WORTH_KEEPING * start
            rest, before = (self._defect(operator, right, best), lowest) if goes_on else (right, start)
            solution, count, residual = self._iterate(operator, rest, goal, allowed)
            if residual < lowest:
                best, lowest = np.add(solution, best, out=solution) if goes_on else solution, residual
            del solution, rest
            if brief or count < 2 * slow or (residual > 2 * goal and _stalls_at_cut(operator, best, lowest, start)):
                break
            digits = math.log10(before / np.clip(residual, 1e-300, 0.99 * before))
            known.slowness[kind, level] = work * count / digits
            tried.add(level)
            is_done = residual <= 2 * goal
            if known.slowness[kind, level] <= slow or (is_done and count < worth_more):
                break
            known.levels[kind] = other = known.better_level(kind, level, levels, not is_done)
            if other != level:
                self._wasted = math.inf
            if is_done or other in tried:
                break
            if not self._factor(kind, operator):
                known.slowness[kind, other], known.levels[kind] = math.inf, level
                break
        return best, count, lowest

    def _give_up(self, kind: str) -> bool:
        """Drops the user's choice, if it is this kind and others may take over."""
        if self._insists or kind != self.choice:
            return False
        log.debug("solver.preconditioner = %r does not serve for this operator, so it is chosen automatically", kind)
        self.choice = "auto"
        return True

    def rehearse(self, operator: Operator, right: np.ndarray, iterations: int) -> int:
        """For benchmarks: runs this many iterations, and returns how many ran. The first call factors."""
        if not (self._factors or any(self._factor(kind, operator) for kind in self._candidates(operator))):
            raise InputError(f"no preconditioner can serve on {operator.layout} points")
        return self._iterate(operator, right, 0.0, iterations, checked=False)[1]

    def norm(self, vector: np.ndarray) -> float:
        return math.sqrt(self.team.sum(vector @ vector))

    def close(self) -> None:
        self.krylov.close()
        self._drop_factors()
        self._fits, self._has_room = (), None

    def _drop_factors(self) -> None:
        were_sparse, self._factors = self._factors and self.kind == "two-level", None
        if were_sparse:
            memory.give_back()

    def _candidates(self, operator: Operator) -> list[str]:
        # A fixed point may be only a step on the way to a torus, and has no frame.
        others = [] if self._insists and operator.layout.axes else kinds.automatic(operator, self._suggested)
        return others if self.choice == "auto" else [self.choice, *(kind for kind in others if kind != self.choice)]

    def _factor(self, kind: str, operator: Operator) -> bool:
        self._drop_factors()  # before the new ones take their memory
        factors = kinds.of_kind(kind, operator)(self._experience.levels.get(kind, 0), self._experience)
        try:
            with profiling.stage("factorization"), profiling.phase("preconditioner"), np.errstate(all="ignore"):
                factors.factor(operator)
        except Unsuitable as reason:
            message = f"solver.preconditioner = {kind!r} cannot serve here: {reason}"
            if self._insists and kind == "frame" and operator.layout.axes and not frame.applies(operator):
                raise InputError(f"{message}. Use 'auto'") from None
            log.log(logging.WARNING if self._insists else logging.DEBUG, message)
            self.shortage = str(reason) if isinstance(reason, TooLarge) else self.shortage
            return False
        self._factors, self.kind = factors, kind
        self.factorizations += 1
        self.drift = self._wasted = 0.0
        return True

    def _iterate(
        self, operator: Operator, right: np.ndarray, goal: float, limit: int, checked: bool = True
    ) -> tuple[np.ndarray, int, float]:
        factors = self._factors
        assert factors

        def precondition(vector: np.ndarray, result: np.ndarray) -> None:
            interruption.check_together(self.team)
            with profiling.phase("preconditioner"):
                operator.set_extras(result, factors.apply(*operator.split(vector), operator.split(result)[0]))

        factors.operator, basis = (
            operator,
            footprint.basis(
                operator.dimension * operator.layout.size, operator.jacobian.is_matrix_free, self._is_roomy(operator)
            ),
        )
        with profiling.stage("gmres"), profiling.phase("orthogonalisation"), np.errstate(all="ignore"):
            if factors.acts_from_left and checked:
                solution, count, residual = self._from_left(operator, precondition, right, goal, limit, basis[0])
            else:
                solution, count, residual = self.krylov.solve(operator.apply, precondition, right, goal, limit, *basis)
                # GMRES's own estimate drifts from the truth, and a singular preconditioner makes it vanish.
                if checked and residual < math.inf and (count > 4 or residual < 1e-6 * goal):
                    residual = self.norm(self._defect(operator, right, solution))
        has_stalled = count >= 3 * basis[0] and residual > 2 * goal
        if checked and has_stalled and basis[0] < footprint.ROOMY:
            self.krylov.close()
            self._experience.needs_long_basis = True
        self.iterations, factors.operator = self.iterations + count, None
        return solution, count, residual if residual < math.inf else math.inf

    def _from_left(
        self, operator: Operator, precondition: Action, right: np.ndarray, goal: float, limit: int, restart: int
    ) -> tuple[np.ndarray, int, float]:
        """Iterative refinement by left-preconditioned GMRES, for as long as that lowers the error.

        The rounding errors of a very stiff J are rough, and the preconditioner smooths them before GMRES sees them.
        """
        image, start = np.empty_like(right), np.empty_like(right)

        def product(vector: np.ndarray, result: np.ndarray) -> None:
            operator.apply(vector, image)
            precondition(image, result)

        def identity(vector: np.ndarray, result: np.ndarray) -> None:
            result[:] = vector

        solution, count, rest, error = np.zeros_like(right), 0, right, math.inf
        best, lowest = solution, self.norm(right)
        while lowest > 2 * goal and count < limit:
            precondition(rest, start)
            if not (size := self.norm(start)) < STALL * error:
                break
            most = min(limit - count, LEFT_ITERATIONS)
            more, steps, _ = self.krylov.solve(product, identity, start, LEFT_AIM * size, most, restart, False)
            solution, count, error = solution + more, count + max(steps, 1), size
            if (residual := self.norm(rest := self._defect(operator, right, solution))) < lowest:
                best, lowest = solution, residual
        return best, count, lowest

    def _is_roomy(self, operator: Operator) -> bool:
        """Whether GMRES gets a longer basis than a large grid usually does."""
        if self._experience.needs_long_basis and self._has_room is None:
            unknowns = operator.dimension * operator.layout.size
            self._has_room = not memory.shortage(self.team, 3 * 16.0 * footprint.ROOMY * unknowns)
        return bool(self._has_room)

    def _defect(self, operator: Operator, right: np.ndarray, solution: np.ndarray) -> np.ndarray:
        image = np.empty_like(right)
        operator.apply(solution, image)
        return np.subtract(right, image, out=image)


def _briefly(iterations: int, work: float) -> int:
    """As many iterations, each of which takes this `work`, as cost about the same as so many plain ones."""
    return max(round(iterations / work), min(iterations, BRIEF))


def _stalls_at_cut(operator: Operator, solution: np.ndarray, residual: float, start: float) -> bool:
    """Whether what is left after good progress is no more than the solution's last modes account for. Collective.

    Where J varies strongly, the operator cut off at those modes can be nearly singular, though the whole one is not.
    No preconditioner helps then, and a finer grid does.
    """
    if residual > WORTH_KEEPING * start:
        return False
    profiles = series.profiles(operator.layout, series.power(operator.split(solution)[0]))
    return any(residual < 100 * math.sqrt(profile[-2:].sum()) for profile in profiles)
