"""The source of every linear solver, so that `solver.preconditioner` holds in all of them."""

import copy
from collections.abc import Iterator
from contextlib import closing, contextmanager

from newtori.grid import Team
from newtori.linear.preconditioners.base import Experience
from newtori.linear.solver import LinearSolver


class Solvers:
    """For the tori of one system, with the user's `choice` of preconditioner. Every method is collective."""

    def __init__(self, team: Team, choice: str = "auto") -> None:
        self.team, self.choice, self.experience = team, choice, Experience()

    def for_newton(self) -> LinearSolver:
        """For the steps towards a torus. It uses the user's choice and no other."""
        return LinearSolver(self.team, self.choice, self.experience, insists=True)

    @contextmanager
    def for_analysis(self, suggested: str | None = None) -> Iterator[LinearSolver]:
        """For the verdict, bundles, events and manifolds, whose operators the user's choice was not made for.

        If that cannot be built, or misses the goal, the `suggested` kind and then the automatic ones take over. What
        such a solver learns does not bear on Newton's steps.
        """
        with closing(LinearSolver(self.team, self.choice, copy.deepcopy(self.experience), False, suggested)) as solver:
            yield solver
