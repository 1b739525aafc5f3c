"""What lasts from one step, grid and torus to the next."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from newtori import interruption, native, threads
from newtori.descent.settings import Settings
from newtori.equations import Closure, Equation, State
from newtori.equations.footprint import LARGE
from newtori.grid import Team, Transform
from newtori.linear.factory import Solvers
from newtori.locks import exclusive
from newtori.log import activity, muted


class Step(NamedTuple):
    """A row of the history. Each descent, on each grid, starts with a row whose `step` is 0."""

    tau: float
    step: float
    residual: float  # root mean square, on the grid
    iterations: int
    points: int


@dataclass(frozen=True)
class Effort:
    """The work that one torus took."""

    newton_steps: int = 0
    gmres_iterations: int = 0
    factorizations: int = 0
    seconds: float = 0.0
    ranks: int = 1
    backend: str = ""
    history: tuple[Step, ...] = ()


@dataclass(frozen=True, eq=False)
class Solution:
    """A state with its verdict."""

    state: State
    closure: Closure
    status: str
    error: float
    times: np.ndarray | None = None  # of return, at this rank's points
    effort: Effort = field(default_factory=Effort)
    is_past_fold: bool = False  # whether its family has turned away from its end, and is followed in arclength


class Run:
    """The settings, linear solver, FFT and history that all the descents of a call share. Collective."""

    def __init__(self, team: Team, settings: Settings, progress: Callable[[Step], None] | None = None) -> None:
        self.team, self.settings = team, settings
        self.solvers = Solvers(team, settings.preconditioner)
        self.linear = self.solvers.for_newton()
        self.history: list[Step] = []

        self._progress = progress
        self._transform: Transform | None = None
        self._started = time.perf_counter()

    def transform(self, state: State) -> Transform:
        layout, capacity, old = state.layout, state.model.dimension, self._transform
        if old is None or (old.layout.shape, old.layout.modes, old.capacity) != (layout.shape, layout.modes, capacity):
            self.linear.close()
            self._transform = old = None
            self._transform = old = Transform(layout, capacity)
        return old

    @contextmanager
    def under(self, **changes: Any) -> Iterator[None]:
        """With other settings, for a problem on the way."""
        before, self.settings = self.settings, replace(self.settings, stopping="off-grid", step=None, **changes)
        try:
            yield
        finally:
            self.settings = before

    def make_room(self, state: State) -> None:
        """Frees the factors and the Krylov basis of a large problem, for the verdict to have their memory."""
        if state.model.dimension * state.layout.size >= LARGE or state.equation.is_large:
            self.linear.close()

    def record(self, step: float, residual: float, iterations: int, points: int) -> None:
        tau = self.history[-1].tau + step if self.history else 0.0
        self.history.append(Step(tau, step, residual, iterations, points))
        if self._progress and self.team.leads:
            self._progress(self.history[-1])

    def effort(self) -> Effort:
        """The work since the last call."""
        linear, history = self.linear, tuple(self.history)
        seconds = self.team.broadcast(time.perf_counter() - self._started)
        steps = sum(row.step > 0 for row in history)
        counts = steps, linear.iterations, linear.factorizations
        self.history, linear.iterations, linear.factorizations = [], 0, 0
        return Effort(*counts, seconds, self.team.size, linear.krylov.name, history)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Starts the clock."""
        with quiet_threads(self.team, self.settings.preconditioner == "dense"):
            self._started = time.perf_counter()
            yield

    def close(self) -> None:
        self.linear.close()
        self._transform = None


@contextmanager
def quiet_threads(team: Team, is_dense: bool = False) -> Iterator[None]:
    """For collective work: only the leader logs, no rank stops alone, and no rank takes another's cores."""
    with (
        threads.limited(team.cores, is_dense),
        muted(not team.leads),
        interruption.locally(is_allowed=team.size == 1),
    ):
        yield


def load_code(team: Team, equation: Equation) -> None:
    """Collective. Two that fill numba's cache at once can corrupt it. So one rank of each kind compiles first, and
    takes turns with other jobs, as those of a task farm."""
    with activity("compiling"):
        caches = team.allgather(equation.uncompiled())
        is_first = not caches[team.rank] or caches.index(caches[team.rank]) == team.rank
        for is_turn in (is_first, not is_first):
            with team.agreement(), interruption.at_once():
                if is_turn:
                    with exclusive(native.folder() if is_first and caches[team.rank] else None):
                        equation.load()
