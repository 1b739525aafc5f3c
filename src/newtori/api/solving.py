"""Finding one torus."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from newtori.api.listener import Listener
from newtori.api.records import PathLike, of_map, recorded
from newtori.descent.run import Run, Solution, Step, load_code
from newtori.descent.settings import Settings
from newtori.equations.problem import Problem
from newtori.errors import InputError, NoTorus
from newtori.families import forms
from newtori.families.finding import find
from newtori.files import arrays, result
from newtori.files.record import Source
from newtori.grid.team import Team
from newtori.guesses.guess import Guess
from newtori.guesses.points import transferred
from newtori.interruption import Interrupted
from newtori.systems.base import System
from newtori.systems.covering import ONCE
from newtori.systems.iterate import solver_form
from newtori.torus import Torus


def solve(
    system: System,
    *,
    rotation: Any = None,
    shift: Any = None,
    free: str | Sequence[str] | None = None,
    energy: float | None = None,
    winding: Any = None,
    whole: bool | None = None,
    dimension: int | None = None,
    frequencies: Any = None,
    grid: int | Sequence[int] | None = None,
    modes: int | Sequence[int] | None = None,
    mean: Any = None,
    start: Any = None,
    periodic: Any = None,
    orbit: Any = None,
    torus: Torus | PathLike | None = None,
    transfer: Callable[[np.ndarray], np.ndarray] | None = None,
    points: Any = None,
    guess_frequencies: Any = None,
    period: float | None = None,
    amplitude: float | None = None,
    transient: int | None = None,
    iterates: int | None = None,
    tolerance: float | None = None,
    preconditioner: str = Settings.preconditioner,
    max_points: int | None = None,
    max_steps: int = Settings.max_steps,
    step: float | None = None,
    stopping: str = Settings.stopping,
    comm: Any = None,
    progress: Callable[[Step], None] | None = None,
) -> Torus:
    """Finds an invariant torus, or raises NoTorus with the cause, advice and the best iterate.

    The keywords are the keys of a case file's [torus], [guess] and [solver]; `guess_frequencies` is
    guess.frequencies. `orbit` and `points` may also be arrays, and `torus` a Torus. `transfer` takes
    states (d, n) of that torus to those of this system, as from a coarser mesh in space. `comm` is an mpi4py
    communicator, by default the world's. The leading rank calls `progress` with each row of the history.
    """
    if not isinstance(system, System):
        raise InputError("solve needs a system; wrap a function as in newtori.systems.Map(function, dimension)")
    if whole is not None and not isinstance(whole, bool | np.bool_):
        raise InputError("torus.whole must be true or false")
    if whole is False and not system.has_map:
        raise InputError("a field needs system.period or system.section to have a map; or else leave out torus.whole")
    team = torus._state.layout.team if isinstance(torus, Torus) and comm is None else Team.of(comm)
    settings = Settings(tolerance, preconditioner, grid, modes, max_points, max_steps, step, stopping)  # type: ignore[arg-type]
    given_torus = None if torus is None else torus if isinstance(torus, Torus) else _guess_torus(torus, team)
    earlier = (given_torus._solved if whole is not False else given_torus)._state if given_torus else None
    if earlier and earlier.layout.team.size != team.size:
        raise InputError("the torus lives on another communicator; save it, and pass its path")
    system = _form(system, bool(whole or not system.has_map), dimension, earlier.system if earlier else None)
    team, d = team.spreading(system.is_large), system.dimension
    if transfer is not None:
        if earlier is None or not callable(transfer):
            raise InputError("transfer must be a function, and needs a torus to carry over")
        earlier = transferred(earlier, system, transfer, team)
    problem = Problem.checked(system, rotation, shift, free, energy, winding, frequencies, dimension)
    given = {"mean": mean, "start": start, "periodic": periodic}
    with team.agreement():
        given = {key: arrays.point(key, value, d) for key, value in given.items()}
        given["points"] = None if points is None else arrays.grid(points, d)
    given["orbit"] = None if orbit is None else team.lead(lambda: arrays.table("orbit", orbit, d))
    counts = {"transient": transient, "iterates": iterates, "amplitude": amplitude, "period": period}
    guess = Guess(**given, **counts, torus=earlier, frequencies=guess_frequencies).checked(system)  # type: ignore[arg-type]
    listener = Listener(team, progress)
    with closing(Run(team, settings, listener)) as run:
        wanted = (
            problem.shift if problem.shift is not None or not given_torus or given_torus.whole else given_torus.shift
        )

        def result_of(solution: Solution) -> Torus:
            record = recorded(solution, run, Source())
            return Torus(of_map(record, wanted) if solution.state.system.is_whole > system.is_whole else record)

        try:
            load_code(team, system)
            with run.working(), listener.heard():
                found = forms.found_whole(run, system, problem, guess) if whole is None else None
                return result_of(found or find(run, system, problem, guess))
        except Interrupted:
            raise NoTorus("interrupted", "stopped by a signal before the first iterate") from None
        except NoTorus as failure:
            best = None
            with suppress(NoTorus):
                best = failure.torus and result_of(failure.torus)
            raise NoTorus(failure.status, failure.detail, best) from None


def _form(system: System, is_whole: bool, dimension: Any, earlier: System | None) -> System:
    """The torus of a chain, or a doubled one, passes its form on as a guess."""
    is_alike = earlier is not None and earlier.is_whole == is_whole
    if earlier is not None and system.power == 1:
        system = system.replaced(power=earlier.given.power)
    covering = earlier.covering if earlier is not None and is_alike and earlier.given.power == system.power else ONCE
    return solver_form(system, is_whole, covering, forms.is_point(system, is_whole, dimension, earlier)).replaced(
        memo={}
    )


def _guess_torus(path: Any, team: Team) -> Torus:
    if not isinstance(path, str | os.PathLike):
        raise InputError("guess.torus must be a Torus, or the path of a result")
    try:
        return Torus(result.read(Path(path), team))
    except InputError as error:
        raise InputError(f"guess.torus: {error}") from None
