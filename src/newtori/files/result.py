"""Result files. docs/result-file.md specifies the format. Everything here is collective."""

import json
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from newtori import profiling
from newtori.descent import Settings
from newtori.descent.run import Effort, Solution, Step
from newtori.equations import Closure, State
from newtori.equations.linearization import STORED_UP_TO
from newtori.equations.quantities import from_key
from newtori.equations.stepped import Calls
from newtori.errors import ADVICE, FOUND, InputError
from newtori.families.events import Facts
from newtori.files import hdf
from newtori.files.outline import from_outline, outline
from newtori.files.record import Birth, Record, Source
from newtori.grid import Layout, Team
from newtori.grid.memory import shortage
from newtori.manifolds.series import Series
from newtori.models.stepper import is_stepper
from newtori.spectrum.found import Spectrum

COUNTS = ("newton_steps", "gmres_iterations", "factorizations", "seconds", "ranks", "backend")
_ENTRIES = "family_entries"
_HISTORY = np.dtype([(name, int if name in ("iterations", "points") else float) for name in Step._fields])


def attributes(record: Record) -> dict[str, Any]:
    solution = record.solution
    model = solution.state.model
    version = 3 if model.drifts or model.is_complex else 1 + solution.state.equation.is_whole
    head = {"format_version": version, "status": solution.status, "error": solution.error}
    head["tolerance"] = record.tolerance.in_use(solution.state)
    head |= {"complex": True} if model.is_complex else {}
    head |= {"period": model.period} if is_stepper(model) else {}
    head |= {"calls": record.calls.solver, "guess_calls": record.calls.guess} if record.calls else {}
    head |= {"power": power} if (power := solution.state.model.power) > 1 else {}
    head |= {"forced_turns": covering.turns} if (covering := solution.state.equation.covering) else {}
    return head | {"case": record.source.text} | {name: getattr(solution.effort, name) for name in COUNTS}


@profiling.stage("writing")
def write(path: Path, record: Record, keep_as: Path | None = None, entries: Any = None) -> None:
    """`entries` are what the torus adds to the tables of its family, so that those can be rebuilt without it."""
    arrays: hdf.Arrays = {}
    for place, part in _parts(record):
        state, times = part.solution.state, part.solution.times
        arrays[f"{place}points"] = state, state.points(state.transform())
        arrays |= {} if times is None else {f"{place}return_time": (state, times)}
        arrays |= _additions(part, place)
    with hdf.editing(record.solution.state.layout.team, path, arrays, keep_as=keep_as) as file:
        for place, part in _parts(record) if file is not None else ():
            _describe(file.require_group(f"/{place}"), part, path)
            _describe_additions(file[f"/{place}"], part)
        if file is not None and entries:
            file[_ENTRIES] = json.dumps(entries, default=_plain)


def amend(path: Path, record: Record) -> None:
    """Puts the record's spectrum and manifolds into the file that it came from, and leaves the rest as it is."""
    arrays = {name: array for place, part in _parts(record) for name, array in _additions(part, place).items()}
    with hdf.editing(record.solution.state.layout.team, path, arrays, copy=True) as file:
        for place, part in _parts(record) if file is not None else ():
            _describe_additions(file[f"/{place}"], part)
            file.pop(_ENTRIES, None)  # which are out of date now


def _parts(record: Record, place: str = "") -> Iterator[tuple[str, Record]]:
    """The record and those inside it, each with the path of its HDF5 group."""
    yield place, record
    yield from _parts(record.whole, f"{place}whole/") if record.whole else ()
    yield from _parts(record.birth.neighbour, f"{place}neighbour/") if record.birth else ()


def _additions(record: Record, place: str) -> hdf.Arrays:
    """The large arrays that `stability` and `manifold` add to a result."""
    state, spectrum = record.solution.state, record.spectrum
    arrays = {} if spectrum is None or spectrum.bundles is None else {"bundles": spectrum.bundles}
    arrays |= {f"manifolds/{name}/coefficients": series.values for name, series in record.manifolds.items()}
    return {place + name: (state, array) for name, array in arrays.items()}


def _describe_additions(file: Any, record: Record) -> None:
    if spectrum := record.spectrum:
        words = {key: text for key, text in (("type", spectrum.type), ("advice", spectrum.advice)) if text}
        for name in ("multipliers", "exponents", "exponent_errors"):
            file.pop(name, None)
            if (values := getattr(spectrum, name)) is not None:
                file[name] = values
                file[name].attrs.update({} if name == "exponent_errors" else words)
    file.pop("manifolds", None)
    for name, series in record.manifolds.items():
        growth = "rate" if record.solution.state.equation.is_whole else "multiplier"
        one_sided = series.one_sided if series.one_sided.size else [False]  # the format gives a fixed point one entry
        facts = {growth: series.growth, "radius": series.radius, "error": series.error, "one_sided": one_sided}
        file.create_group(f"manifolds/{name}").attrs.update(facts | {"note": series.note})


def _describe(file: Any, record: Record, path: Path) -> None:
    solution, state, source = record.solution, record.solution.state, record.source
    file.attrs.update(attributes(record))
    file[state.left_side.shift_name], file["winding"] = state.shift, state.winding
    if state.model.drifts and not is_stepper(state.model):
        file["drifts"] = state.model.drifts
    file["history"] = np.array(list(solution.effort.history), _HISTORY)
    file.create_group("parameters", track_order=True).attrs.update(state.model.parameters)
    model = source.tables.get("system", {}).get("file")
    details = {
        "system": outline(state.equation) | {"is_point": not state.layout.axes},
        "strength": state.model.homotopy,
        "modes": state.layout.modes,
        "held": {quantity.key: value for quantity, value in state.constraints.items()},
        "free": [quantity.key for quantity in solution.closure.free],
        "unfolded": solution.closure.symplectic,
        "past_fold": solution.is_past_fold,
        "settings": vars(record.settings),
        "overrides": source.overrides,
        "tables": source.tables,
        "model": model and _relative(model, path.resolve().parent),
        "model_hash": source.model_hash,
        "imports_hash": source.imports_hash,
        "events": [vars(facts) for facts in record.events],
        "birth": record.birth and [vars(record.birth.facts), record.birth.parameter, record.birth.to],
    }
    file["details"] = json.dumps(details)


def _relative(path: str, folder: Path) -> str:
    try:
        return os.path.relpath(path, folder)
    except ValueError:  # Windows has no way from one drive to another
        return path


def read(path: Path, team: Team) -> Record:
    """Runs no code from the file or named by it."""
    with profiling.phase("io"):
        with team.agreement(), hdf.opened(path) as file:
            shape, sizes = file["points"].shape, list[int]()
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        needed = 32 * float(np.prod(shape, dtype=float)) + 2 * float(sum(sizes))
        if lack := shortage(team, needed, len(shape) == 2 and shape[0] <= STORED_UP_TO):
            raise InputError(f"{path} is too large to open: {lack}")
        with team.agreement(), hdf.opened(path) as file:
            record = _parse(file, path, team)
    return _transformed(record)


def family_entries(path: Path) -> Any:
    """The `entries` that it was written with, or None. On this rank alone."""
    with hdf.opened(path) as file:
        return json.loads(file[_ENTRIES][()]) if _ENTRIES in file else None


def kinds_of_events(path: Path) -> list[str]:
    """Of those that the family met on the way to this torus. On this rank alone."""
    with hdf.opened(path) as file:
        return [str(facts["kind"]) for facts in json.loads(file["details"][()]).get("events", ())]


def _transformed(record: Record) -> Record:
    """With Fourier coefficients in place of the points that `_parse` has left there."""
    state = record.solution.state
    values = state.layout.add_linear(state.coefficients, -state.slope)
    solution = replace(record.solution, state=replace(state, coefficients=state.transform().to_modes(values)))
    birth = record.birth and replace(record.birth, neighbour=_transformed(record.birth.neighbour))
    return replace(record, solution=solution, whole=record.whole and _transformed(record.whole), birth=birth)


def _parse(file: Any, path: Path, team: Team) -> Record:
    """With this rank's points in place of the coefficients."""
    details, points = json.loads(file["details"][()]), file["points"]
    parameters = {name: _plain(value) for name, value in file["parameters"].attrs.items()}
    equation = from_outline(details["system"], parameters, float(details["strength"]))
    winding, shift = file["winding"][()], file[equation.left_side.shift_name][()]
    # Version 0.2 gave a fixed point the modes of one angle.
    layout = Layout(team.spreading(equation.is_large), points.shape[1:], details["modes"] if points.ndim > 1 else ())
    if not winding.shape == (len(points), layout.axes) == (equation.dimension, len(shift)):
        raise ValueError("points, shift and winding disagree in shape")
    constraints: Any = {from_key(key): value for key, value in details["held"].items()}
    state = State(equation, layout, np.empty(0), winding, shift, constraints)
    state = replace(state, coefficients=np.array(hdf.slab(points, state), float))
    times = hdf.slab(file["return_time"], state) if "return_time" in file else None
    history = tuple(Step(*row) for row in file["history"][()].tolist())
    if (status := str(file.attrs["status"])) not in (*FOUND, *ADVICE):
        raise ValueError(f"its status is {status!r}")
    effort = Effort(**{name: _plain(file.attrs[name]) for name in COUNTS}, history=history)
    closure = Closure(tuple(map(from_key, details["free"])), details["unfolded"])
    solution = Solution(
        state, closure, status, float(file.attrs["error"]), times, effort, details.get("past_fold", False)
    )
    tables = details["tables"]
    if details["model"] and (beside := path.resolve().parent / details["model"]).is_file():
        tables["system"]["file"] = os.path.normpath(beside)  # the result has moved along with its model
    hashes = details["model_hash"], details.get("imports_hash")
    source = Source(str(file.attrs["case"]), tuple(details["overrides"]), tables, *hashes)
    whole, birth = _parse(file["whole"], path, team) if "whole" in file else None, details.get("birth")
    birth = birth and Birth(_facts(birth[0]), str(birth[1]), float(birth[2]), _parse(file["neighbour"], path, team))
    events = tuple(map(_facts, details.get("events", ())))
    manifolds = {name: _series(group, state) for name, group in file.get("manifolds", {}).items()}
    calls = Calls(int(file.attrs["calls"]), int(file.attrs["guess_calls"])) if "calls" in file.attrs else None
    settings, spectrum = Settings(**details["settings"]), _spectrum(file, state)
    return Record(solution, settings, source, spectrum, whole, events, birth, manifolds, calls)


def _facts(stored: dict[str, Any]) -> Facts:
    return replace(Facts(**stored), interval=tuple(stored["interval"]))


def _series(group: Any, state: State) -> Series:
    names = ("rate" if state.equation.is_whole else "multiplier", "radius", "error")
    growth, radius, error = (float(group.attrs[name]) for name in names)
    one_sided, note = group.attrs["one_sided"][: state.layout.axes], str(group.attrs["note"])
    return Series(hdf.slab(group["coefficients"], state), growth, one_sided, radius, error, note)


def _spectrum(file: Any, state: State) -> Spectrum | None:
    if "multipliers" not in file:
        return None
    exponents, errors = (file[name][()] if name in file else None for name in ("exponents", "exponent_errors"))
    words = file["multipliers"].attrs
    if errors is not None and (exponents is None or errors.shape != exponents.shape):  # an older release wrote those
        errors = None
    bundles = hdf.slab(file["bundles"], state) if "bundles" in file else None
    return Spectrum(words.get("type"), file["multipliers"][()], exponents, bundles, errors, words.get("advice", ""))


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
