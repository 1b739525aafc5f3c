"""Between solutions, results and the systems that they belong to."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from newtori.descent.run import Run, Solution
from newtori.equations.quantities import Parameter, Shift
from newtori.errors import InputError
from newtori.files import result
from newtori.files.record import Record, Source
from newtori.grid.team import Team
from newtori.guesses.slicing import sliced
from newtori.systems.base import System
from newtori.systems.catalogue import outline
from newtori.systems.iterate import solver_form
from newtori.torus import Torus

PathLike = str | os.PathLike


def load(path: PathLike, *, system: System | None = None, comm: Any = None) -> Torus:
    """Opens a result file, which never runs code.

    A built-in system comes back with it. Pass your own as `system` in order to verify, continue or analyse the
    torus; it takes the parameters in the file.
    """
    record = result.read(Path(path), Team.of(comm))
    return Torus(record if system is None else with_system(record, system))


def with_system(record: Record, system: System) -> Record:
    state, given = record.solution.state, system
    system = system.given.with_parameters(state.system.parameters).replaced(power=state.system.given.power)
    system = solver_form(system, state.system.is_whole, state.system.covering, state.system.is_point).replaced(
        rate=state.system.rate
    )
    old, new = outline(state.system), outline(system)
    for key in ("dimension", "angle_periods", "section", "period", "forcing"):
        if old[key] != new[key]:
            raise InputError(f"the system's {key} is {new[key]}, but that of the result is {old[key]}")
    if not system.name:
        system = system.replaced(
            symplectic=state.system.symplectic, scale=state.system.scale, has_scale=state.system.has_scale
        )
    birth = record.birth and replace(record.birth, neighbour=with_system(record.birth.neighbour, given))
    solution = replace(record.solution, state=replace(state, system=system))
    return replace(record, solution=solution, whole=record.whole and with_system(record.whole, given), birth=birth)


def recorded(solution: Solution, run: Run, source: Source) -> Record:
    return Record(replace(solution, effort=run.effort()), run.settings, source)


def of_map(whole: Record, wanted: np.ndarray | None) -> Record:
    """The result of a flow's map, from that of its whole torus, with the shift near the one `wanted`."""
    solution = whole.solution
    state, times = sliced(solution.state, whole.tolerance.strictest(solution.state), wanted)
    free = (
        each
        for each in solution.closure.free
        if isinstance(each, Parameter) or each in [*map(Shift, range(state.internal_angles))]
    )
    cut = replace(solution, state=state, times=times, closure=replace(solution.closure, free=tuple(free)))
    settings = replace(whole.settings, tolerance=whole.tolerance.in_use(solution.state))
    return Record(cut, settings, whole.source, whole=whole, events=whole.events).with_spectrum(whole.spectrum)
