"""The functions that a script calls. All are collective, and raise the same exception on every rank."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from newtori import checks
from newtori.checks import real
from newtori.descent.grids import Grids
from newtori.descent.run import Run, Solution, Step, load_code
from newtori.descent.settings import Settings
from newtori.errors import FOUND, InputError, NoTorus
from newtori.families import varied
from newtori.families.family import Family
from newtori.families.finding import find
from newtori.families.route import Route
from newtori.files import arrays, result
from newtori.grid.team import Team
from newtori.guesses.guess import Guess
from newtori.guesses.points import transferred
from newtori.interruption import Interrupted
from newtori.invariance.names import Name
from newtori.invariance.problem import Problem
from newtori.systems.base import System
from newtori.systems.catalogue import outline
from newtori.systems.iterate import solver_form
from newtori.torus import Torus

PathLike = str | os.PathLike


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
    earlier = None if torus is None else (torus if isinstance(torus, Torus) else _guess_torus(torus, team))._state
    if earlier and earlier.layout.team.size != team.size:
        raise InputError("the torus lives on another communicator; save it, and pass its path")
    system = solver_form(system, bool(whole or not system.has_map)).replaced(memo={})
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
    listener = _Listener(team, progress)
    load_code(team, system)
    with closing(Run(team, settings, listener)) as run:
        try:
            with run.working(), listener.heard():
                return _wrapped(find(run, system, problem, guess), run, result.Source())
        except Interrupted:
            raise NoTorus("interrupted", "stopped by a signal before the first iterate") from None
        except NoTorus as failure:
            best = failure.torus and _wrapped(failure.torus, run, result.Source())
            raise NoTorus(failure.status, failure.detail, best) from None


def continuation(
    torus: Torus | Sequence[Torus],
    parameter: str,
    to: float,
    *,
    step: float | None = None,
    max_step: float | None = None,
    max_seconds: float = 3600.0,
    max_tori: int = 1000,
    max_points: int | None = None,
    progress: Callable[[Step], None] | None = None,
) -> Iterator[Torus]:
    """Yields the tori that follow `torus` as `parameter` goes to `to`, with the settings that found it.

    `parameter` is a name such as "K", "eps[0]", "shift", "rotation[1]", "energy" or "amplitude". To resume,
    pass the last tori of a family, oldest first. A family that ends early raises NoTorus, whose `torus` is the
    last one found, and whose `breakup` may estimate the critical value.
    """
    known = list(torus) if isinstance(torus, Sequence) else [torus]
    if not known or not all(isinstance(each, Torus) for each in known) or not isinstance(parameter, str):
        raise InputError('continuation needs a Torus, or several, and a name, as in continuation(torus, "K", to=1)')
    last = known[-1]
    if last.status not in FOUND:
        raise NoTorus(last.status, "a family cannot start from an iterate that is no torus", last)
    record, team = last._record, last._state.layout.team
    settings = replace(record.settings, max_points=max_points or record.settings.max_points, step=None)
    states = [each._state for each in known[:-1]] + [last._ready]
    name = Name.read(parameter, last._state.system)
    prepared = [varied.prepared(state, record.solution.closure, name) for state in states]
    (state, closure, quantity), states, unit = prepared[-1], [each[0] for each in prepared], name.unit
    end = unit * real("continuation.to", to)
    values = [quantity.value(each) for each in states]
    strides = np.diff(values) * (end - values[-1])
    if (strides < 0).all() and not record.solution.is_past_fold:  # the user, and not the family, has turned round
        states = states[-1:]
    step = None if step is None else _positive("step", step)
    max_step = None if max_step is None else _positive("max_step", max_step)
    max_seconds = _positive("max_seconds", max_seconds)
    span = abs(end - quantity.value(states[0]))
    longest = unit * max_step if max_step else max(span / 10, unit * (step or 0))
    route = Route(quantity, end, unit * step if step else longest / 2, longest, record.tolerance)
    count, grids = (
        checks.whole("continuation.max_tori", max_tori),
        Grids(team, state.system, len(state.shift), settings),
    )

    def follow() -> Iterator[Torus]:
        latest, listener = last, _Listener(team, progress)
        with closing(Run(team, settings, listener)) as run:
            run.deadline = time.monotonic() + max_seconds
            family = iter(Family(run, grids, closure, route, states))
            for _ in range(count):
                try:
                    with run.working(), listener.heard():
                        solution = next(family, None)
                except NoTorus as ending:
                    raise NoTorus(ending.status, ending.detail, latest, ending.breakup) from None
                if solution is None:
                    return
                yield (latest := _wrapped(solution, run, record.source))
        if quantity.value(latest._state) != end:
            raise NoTorus("budget", f"continuation.max_tori = {count} tori have been found", latest)

    return follow()


def load(path: PathLike, *, system: System | None = None, comm: Any = None) -> Torus:
    """Opens a result file, which never runs code.

    A built-in system comes back with it. Pass your own as `system` in order to verify, continue or analyse the
    torus; it takes the parameters in the file.
    """
    record = result.read(Path(path), Team.of(comm))
    return Torus(record if system is None else with_system(record, system))


def with_system(record: result.Record, system: System) -> result.Record:
    state = record.solution.state
    system = system.given.with_parameters(state.system.parameters).replaced(power=state.system.given.power)
    system = solver_form(system, state.system.is_whole, state.system.covers).replaced(rate=state.system.rate)
    old, new = outline(state.system), outline(system)
    for key in ("dimension", "angle_periods", "section", "period", "forcing"):
        if old[key] != new[key]:
            raise InputError(f"the system's {key} is {new[key]}, but that of the result is {old[key]}")
    if not system.name:
        system = system.replaced(
            symplectic=state.system.symplectic, scale=state.system.scale, has_scale=state.system.has_scale
        )
    return replace(record, solution=replace(record.solution, state=replace(state, system=system)))


def _wrapped(solution: Solution, run: Run, source: result.Source) -> Torus:
    return Torus(result.Record(replace(solution, effort=run.effort()), run.settings, source))


class _Listener:
    """The user's `progress`. Only the leader calls it, so its exception must wait until all ranks can raise it."""

    def __init__(self, team: Team, progress: Callable[[Step], None] | None) -> None:
        self._team, self._progress = team, progress
        self._failure: Exception | None = None

    def __call__(self, row: Step) -> None:
        try:
            if self._progress and not self._failure:
                self._progress(row)
        except Exception as error:
            if self._team.size == 1:
                raise
            self._failure = error

    @contextmanager
    def heard(self) -> Iterator[None]:
        try:
            yield
        except NoTorus:
            self._share()
            raise
        self._share()

    def _share(self) -> None:
        with self._team.agreement():
            if self._failure:
                raise self._failure


def _positive(key: str, value: Any) -> float:
    if (number := real(f"continuation.{key}", value)) <= 0:
        raise InputError(f"continuation.{key} must be positive; continuation.to gives the direction")
    return number


def _guess_torus(path: Any, team: Team) -> Torus:
    if not isinstance(path, str | os.PathLike):
        raise InputError("guess.torus must be a Torus, or the path of a result")
    try:
        return Torus(result.read(Path(path), team))
    except InputError as error:
        raise InputError(f"guess.torus: {error}") from None
