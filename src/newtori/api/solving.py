"""Finding one torus."""

import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from newtori import interruption
from newtori.api.listener import Listener
from newtori.api.records import PathLike, of_map, recorded
from newtori.checks import real
from newtori.descent import Settings
from newtori.descent.run import Run, Solution, Step, load_code
from newtori.equations import Problem
from newtori.equations.forms import asked_for
from newtori.equations.points import transferred
from newtori.errors import InputError, NoTorus
from newtori.files import arrays, result
from newtori.files.complex_input import as_parts
from newtori.files.record import Source
from newtori.grid import Team
from newtori.guesses.guess import Guess
from newtori.interruption import Interrupted
from newtori.models import System
from newtori.solving.formulations import formulations
from newtori.solving.strategies import find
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
    series: Any = None,
    torus: Torus | PathLike | None = None,
    transfer: Callable[[np.ndarray], np.ndarray] | None = None,
    points: Any = None,
    guess_frequencies: Any = None,
    period: float | None = None,
    drifts: Any = None,
    amplitude: float | None = None,
    transient: int | None = None,
    iterates: int | None = None,
    tolerance: float | None = None,
    preconditioner: str = Settings.preconditioner,
    max_points: int | None = None,
    max_steps: int = Settings.max_steps,
    max_seconds: float | None = None,
    step: float | None = None,
    stopping: str = Settings.stopping,
    comm: Any = None,
    progress: Callable[[Step], None] | None = None,
) -> Torus:
    """Finds an invariant torus, or raises NoTorus with the cause, advice and the best iterate.

    The keywords are the keys of a case file's [torus], [guess] and [solver]; `guess_frequencies` is
    guess.frequencies. `orbit`, `series` and `points` may also be arrays, `series` the pair (t, x) of `solve_ivp`,
    and `torus` a Torus. `transfer` takes states (d, n) of that torus to those of this system, as from a coarser mesh
    in space. `max_seconds` limits all the tries together, and ends them with the status "budget". `comm` is an mpi4py
    communicator, by default the world's. The leading rank calls `progress` with each row of the history.
    """
    deadline = math.inf if max_seconds is None else time.monotonic() + _seconds(max_seconds)
    if not isinstance(system, System):
        raise InputError("solve needs a system; wrap a function as in newtori.systems.Map(function, dimension)")
    if whole is not None and not isinstance(whole, bool | np.bool_):
        raise InputError("torus.whole must be true or false")
    if whole is False and not system.model.has_map:
        raise InputError("a field needs system.period or system.section to have a map; or else leave out torus.whole")
    team = torus._state.layout.team if isinstance(torus, Torus) and comm is None else Team.of(comm)
    settings = Settings(tolerance, preconditioner, grid, modes, max_points, max_steps, step, stopping)  # type: ignore[arg-type]
    given_torus = None if torus is None else torus if isinstance(torus, Torus) else _guess_torus(torus, team)
    earlier = (given_torus._solved if whole is not False else given_torus)._state if given_torus else None
    if earlier and earlier.layout.team.size != team.size:
        raise InputError("the torus lives on another communicator; save it, and pass its path")
    if system.model.symmetries:
        if whole is False:
            raise InputError("with system.symmetries the whole torus is found, so leave out torus.whole")
        whole = True
    whole = None if whole is None and system.model.has_map else bool(whole is None or whole)
    equation = asked_for(system.model, bool(whole), earlier.equation if earlier else None)
    if earlier and not (earlier.layout.axes or len(equation.forcing)) and dimension not in (None, 0):
        raise InputError("guess.torus is a fixed point; give it as guess.periodic, or use `branch`")
    team, d = team.spreading(equation.is_large), system.model.dimension
    if transfer is not None:
        if earlier is None or not callable(transfer):
            raise InputError("transfer must be a function, and needs a torus to carry over")
        earlier = transferred(earlier, equation, transfer, team)
    problem = Problem.checked(equation, rotation, shift, free, energy, winding, frequencies, dimension)
    given = {"mean": mean, "start": start, "periodic": periodic}
    with team.agreement():
        given = {key: arrays.point(key, as_parts(key, value, system.model), d) for key, value in given.items()}
        given["points"] = None if points is None else arrays.grid(as_parts("points", points, system.model), d)
    if orbit is not None:
        given["orbit"] = team.lead(lambda: arrays.table("orbit", as_parts("orbit", orbit, system.model), d))
    given["series"] = None if series is None else team.lead(lambda: _series(series, system))
    given["picks_torus"] = start is not None and all(key is None for key in (problem.shift, frequencies, energy, free))
    counts = {"transient": transient, "iterates": iterates, "amplitude": amplitude, "period": period, "drifts": drifts}
    guess = Guess(**given, **counts, torus=earlier, frequencies=guess_frequencies).checked(system.model)  # type: ignore[arg-type]
    listener = Listener(team, progress)
    with closing(Run(team, settings, listener)) as run:
        inherits_shift = problem.shift is None and given_torus and not given_torus.whole
        wanted = given_torus.shift if given_torus and inherits_shift else problem.shift

        def result_of(solution: Solution) -> Torus:
            record = recorded(solution, run, Source())
            return Torus(of_map(record, wanted) if record.holds_whole_torus and not whole else record)

        try:
            load_code(team, equation)
            with run.working(), listener.sharing_errors(), interruption.until(deadline, "solver.max_seconds"):
                solution = find(run, formulations(run, equation, problem, guess, whole))
            return result_of(solution)
        except Interrupted as stop:
            status, best = stop.status, stop.iterate
            detail = stop.detail if best else f"{stop.detail} before the first iterate"
        except NoTorus as failure:
            status, detail, best = failure.status, failure.detail, failure.torus
        iterate = None
        with suppress(NoTorus):  # the section may not cut it
            iterate = best and result_of(best)
        raise NoTorus(status, detail, iterate)


def _series(value: Any, system: System) -> tuple[np.ndarray, np.ndarray]:
    from newtori.files.series import series  # here, since most solves read no table

    return series(value, system.model)


def _seconds(value: Any) -> float:
    if (seconds := real("solver.max_seconds", value)) <= 0:
        raise InputError("solver.max_seconds must be positive")
    return seconds


def _guess_torus(path: Any, team: Team) -> Torus:
    if not isinstance(path, str | os.PathLike):
        raise InputError("guess.torus must be a Torus, or the path of a result")
    try:
        return Torus(result.read(Path(path), team))
    except InputError as error:
        raise InputError(f"guess.torus: {error}") from None
