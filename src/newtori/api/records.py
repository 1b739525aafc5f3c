"""Between solutions, results and the systems that they belong to."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from newtori.descent import Run, Solution
from newtori.equations.forms import with_functions
from newtori.equations.quantities import Parameter, Shift
from newtori.equations.slicing import sliced
from newtori.equations.stepped import counted
from newtori.errors import InputError
from newtori.files import result
from newtori.files.outline import outline
from newtori.files.record import Record, Source
from newtori.grid import Team
from newtori.models import Model, System
from newtori.models.stepper import is_stepper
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
    """The record, with the functions of this system. Raises InputError if it is not the system of that torus."""
    state = record.solution.state
    equation = with_functions(state.equation, system.model)
    old, new = outline(state.equation), outline(equation)
    for key, given, stored in (
        ("stepper", is_stepper(system.model), is_stepper(state.model)),
        (
            "period" if is_stepper(system.model) else "symmetries",
            *(_drifting(each) for each in (system.model, state.model)),
        ),
        ("complex", system.complex, state.model.is_complex),
    ):
        if given != stored:
            raise InputError(f"system.{key} is {given} here, but {stored} in the result")
    for key in ("dimension", "angle_periods", "section", "period", "forcing"):
        if old[key] != new[key]:
            raise InputError(f"the system's {key} is {new[key]}, but that of the result is {old[key]}")

    birth = record.birth and replace(record.birth, neighbour=with_system(record.birth.neighbour, system))
    solution = replace(record.solution, state=replace(state, equation=equation))
    return replace(record, solution=solution, whole=record.whole and with_system(record.whole, system), birth=birth)


def _drifting(model: Model) -> int | str:
    return ("free" if model.drifts else "given") if is_stepper(model) else len(model.drifts)


def recorded(solution: Solution, run: Run, source: Source) -> Record:
    calls = counted(solution.state.equation, run.team)
    return Record(replace(solution, effort=run.effort()), run.settings, source, calls=calls)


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
