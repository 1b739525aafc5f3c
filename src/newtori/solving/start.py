"""What the strategies of one formulation share: its first guess, and how their tries have gone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from newtori import profiling
from newtori.descent import Grids, Run, Solution, neutral
from newtori.equations import Closure, Equation, Problem, State, idle
from newtori.equations.closing import close
from newtori.errors import NoTorus, Undefined
from newtori.guesses.guess import Guess
from newtori.interruption import Interrupted
from newtori.log import activity
from newtori.solving import continuum

if TYPE_CHECKING:
    from newtori.solving.closings import Closing


class Formulation(NamedTuple):
    """An equation, what is asked of it, and the maker of its first state, which may sharpen the problem."""

    equation: Equation
    problem: Problem
    guess: Guess
    first: Callable[[Run, Any, Problem, Guess], tuple[State, Grids, Problem]]


@dataclass
class Target:
    """A closed equation with its first state, and what the latest try of it gave."""

    origin: State
    closure: Closure
    grids: Grids
    problem: Problem
    guess: Guess
    neutral: neutral.Directions | None = None  # in which the closure holds the torus
    failure: NoTorus | None = None
    solution: Solution | None = None  # which was found, but is not the one wanted
    misses_start: bool = False  # whether that lies beside guess.start, in a continuum


class Start:
    def __init__(self, run: Run, formulation: Formulation) -> None:
        self.run, self.formulation = run, formulation
        self.targets: dict[Closing, Target | None] = {}
        self.failure: NoTorus | None = None  # of the first guess, which ends the formulation
        self.is_surveyed = False  # whether neutral directions have been looked for
        self.neutral: neutral.Directions | None = None  # those that are left to be held

    @cached_property
    def plain(self) -> Target:
        """With the closure that the problem calls for. Making it also looks for neutral directions."""
        run, (equation, problem, guess, _) = self.run, self.formulation
        run.team = run.team.spreading(equation.is_large)
        problem.examine(equation)
        with _on_the_way():
            target = self._closed(guess)
            origin, closure, lacking = target.origin, target.closure, lacking_unknowns(target)
            # A flat guess is too rough to show a neutral direction, unless nothing else can close the equation.
            self.is_surveyed = (
                may_be_conservative(target)
                and not guess.is_flat
                and continuum.is_worth_a_survey(origin, self.run.solvers)
            )
            found = continuum.survey(origin, run.solvers) if self.is_surveyed else None
            if lacking and (not found or len(found.series) < lacking):
                found = continuum.presumed(origin, closure, run.solvers)
            if found and guess.start is not None:  # its orbit must be followed with more care
                target = self._closed(replace(guess, is_conservative=True))
                count = max(len(each.series) for each in (found, continuum.survey(target.origin, run.solvers)) if each)
                found = neutral.directions(target.origin, count, 1e-8, run.solvers)
        self.neutral = found
        return target

    def target(self, closing: Closing) -> Target | None:
        if closing not in self.targets:
            self.targets[closing] = None if self.failure else closing(self)
        return self.targets[closing]

    def fail(self, closing: Closing, failure: NoTorus) -> None:
        if target := self.targets.setdefault(closing, None):
            target.failure = failure
        elif "plain" not in vars(self):
            self.failure = failure

    def _closed(self, guess: Guess) -> Target:
        equation, problem, _, first = self.formulation
        with activity("making a first guess"), profiling.stage("guess"):
            origin, grids, problem = first(self.run, equation, problem, guess)
        if guess.is_orbit and not grids.fixed:
            origin = idle.narrowed(origin)
        found = origin.calibration
        # Without its energy, the return map of a Hamiltonian flow is a conservative map like any other.
        is_symplectic = bool(found.symplectic and (found.energy or not origin.equation.section))
        point = guess.periodic if guess.start is None else guess.start
        return Target(*close(origin, problem, self.run.transform(origin), is_symplectic, point), grids, problem, guess)


def may_be_conservative(target: Target) -> bool:
    """Whether the closure leaves room for conserved quantities that are not known."""
    return not target.closure.symplectic and len(target.closure.free) <= target.origin.internal_angles


def lacking_unknowns(target: Target) -> int:
    """How many more the closure would need if the system is dissipative."""
    return target.origin.internal_angles - len(target.closure.free) if may_be_conservative(target) else 0


@contextmanager
def _on_the_way() -> Iterator[None]:
    """Drops the iterate from a failure or an interruption, because it belongs to another problem."""
    try:
        yield
    except Undefined as reason:
        raise NoTorus("undefined", str(reason)) from None
    except NoTorus as failure:
        raise NoTorus(failure.status, failure.detail) from None
    except Interrupted as stop:
        stop.iterate = None
        raise
