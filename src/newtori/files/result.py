"""Result files. docs/result-file.md specifies the format. Everything here is collective."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from newtori import profiling
from newtori.descent.run import Effort, Solution, Step
from newtori.descent.settings import Settings
from newtori.errors import ADVICE, FOUND, InputError
from newtori.files.atomic import replacing
from newtori.grid.layout import Layout
from newtori.grid.memory import shortage
from newtori.grid.team import Team
from newtori.invariance.closure import Closure
from newtori.invariance.quantities import from_key
from newtori.invariance.state import State
from newtori.invariance.tolerance import Tolerance
from newtori.spectrum.stability import Spectrum
from newtori.systems import catalogue
from newtori.systems.linearization import STORED_UP_TO

FORMAT_VERSION = 2  # the newest. Only a whole torus needs it
_BATCH = 2**20  # numbers that a rank sends at once
COUNTS = ("newton_steps", "gmres_iterations", "factorizations", "seconds", "ranks", "backend")
_HISTORY = np.dtype([(name, int if name in ("iterations", "points") else float) for name in Step._fields])


@dataclass(frozen=True)
class Source:
    """Where a torus came from, if from a case file."""

    text: str = ""
    overrides: tuple[str, ...] = ()
    tables: dict[str, Any] = field(default_factory=dict)  # as the solver read them, with absolute paths
    model_hash: str = ""
    imports_hash: str | None = None  # of the files beside the model that it imports; None in the first release


@dataclass(frozen=True)
class Record:
    """All that a file holds."""

    solution: Solution
    settings: Settings
    source: Source = field(default_factory=Source)
    spectrum: Spectrum | None = None

    @property
    def tolerance(self) -> Tolerance:
        return Tolerance(self.settings.tolerance)


def attributes(record: Record) -> dict[str, Any]:
    solution = record.solution
    head = {"format_version": 1 + solution.state.system.is_whole, "status": solution.status, "error": solution.error}
    head["tolerance"] = record.tolerance.in_use(solution.state)
    head |= {"power": power} if (power := solution.state.system.given.power) > 1 else {}
    return head | {"case": record.source.text} | {name: getattr(solution.effort, name) for name in COUNTS}


def write(path: Path, record: Record, keep_as: Path | None = None) -> None:
    solution, state = record.solution, record.solution.state
    points = state.points(state.transform())
    arrays = {"points": points} | ({} if solution.times is None else {"return_time": solution.times})
    arrays |= _bundles(record.spectrum)
    with _editing(state.layout, path, arrays, keep_as=keep_as) as file:
        if file is not None:
            _describe(file, record, path)


def add_spectrum(path: Path, layout: Layout, spectrum: Spectrum) -> None:
    with _editing(layout, path, _bundles(spectrum), copy=True) as file:
        if file is not None:
            _set_spectrum(file, spectrum)


def _bundles(spectrum: Spectrum | None) -> dict[str, np.ndarray]:
    return {} if spectrum is None or spectrum.bundles is None else {"bundles": spectrum.bundles}


def _set_spectrum(file: Any, spectrum: Spectrum) -> None:
    for name, values in (("multipliers", spectrum.multipliers), ("exponents", spectrum.exponents)):
        file.pop(name, None)
        if values is not None:
            file[name] = values
            file[name].attrs.update({"type": spectrum.type} if spectrum.type else {})


@contextlib.contextmanager
def _editing(
    layout: Layout, path: Path, arrays: Mapping[str, np.ndarray], copy: bool = False, keep_as: Path | None = None
) -> Iterator[Any]:
    """Yields the file on the leader, and then adds the arrays (..., points), one slab of a few rows at a time."""
    import h5py

    team = layout.team
    with profiling.phase("io"), contextlib.ExitStack() as stack:
        with team.agreement():
            file = None
            if team.leads:
                draft = stack.enter_context(replacing(path, keep_as))
                if copy:
                    with open(path, "rb") as old:
                        shutil.copyfileobj(old, draft)
                file = stack.enter_context(h5py.File(draft, "r+" if copy else "w"))
            yield file
        failure = None
        for name, array in arrays.items():
            with team.agreement():
                if file is not None:
                    file.pop(name, None)
                    stored = file.create_dataset(name, (*array.shape[:-1], *layout.shape), array.dtype)
            height = max(1, _BATCH * team.size // layout.size)
            for rows in _stretches(array.shape[:-1], height):
                for rank, part in enumerate(team.in_turn(array[rows])):
                    place = (*rows, slice(*layout.slab_bounds[rank : rank + 2]))
                    try:
                        if part.size:
                            stored[place] = part.reshape(*part.shape[:-1], -1, *layout.shape[1:])
                    except Exception as error:  # the other ranks are still sending
                        failure = error
        with team.agreement(), stack:
            if failure:
                raise failure


def _stretches(shape: tuple[int, ...], height: int) -> list[tuple]:
    """Indices that cover an array's leading axes, the last of them in slices."""
    if not shape:
        return [()]
    return [
        (*index, slice(top, top + height)) for index in np.ndindex(shape[:-1]) for top in range(0, shape[-1], height)
    ]


def _describe(file: Any, record: Record, path: Path) -> None:
    solution, state, source = record.solution, record.solution.state, record.source
    file.attrs.update(attributes(record))
    file["frequencies" if state.system.is_whole else "shift"], file["winding"] = state.shift, state.winding
    file["history"] = np.array(list(solution.effort.history), _HISTORY)
    if record.spectrum:
        _set_spectrum(file, record.spectrum)
    file.create_group("parameters", track_order=True).attrs.update(state.system.parameters)
    model = source.tables.get("system", {}).get("file")
    details = {
        "system": catalogue.outline(state.system),
        "strength": state.system.homotopy,
        "modes": state.layout.modes,
        "held": {held.key: value for held, value in state.held.items()},
        "free": [quantity.key for quantity in solution.closure.free],
        "unfolded": solution.closure.symplectic,
        "past_fold": solution.is_past_fold,
        "settings": vars(record.settings),
        "overrides": source.overrides,
        "tables": source.tables,
        "model": model and os.path.relpath(model, path.resolve().parent),
        "model_hash": source.model_hash,
        "imports_hash": source.imports_hash,
    }
    file["details"] = json.dumps(details)


def read(path: Path, team: Team) -> Record:
    """Runs no code from the file or named by it."""
    with profiling.phase("io"):
        with team.agreement(), _opened(path) as file:
            shape, bundles = file["points"].shape, len(file.get("bundles", ()))
        if lack := shortage(
            team, (40 + 16 * bundles) * float(np.prod(shape, dtype=float)), len(shape) == 2 and shape[0] <= STORED_UP_TO
        ):
            raise InputError(f"{path} is too large to open: {lack}")
        with team.agreement(), _opened(path) as file:
            record, values = _parse(file, path, team)
    state = record.solution.state
    values = state.layout.add_linear(values, -state.slope)
    state = replace(state, coefficients=state.transform().to_modes(values))
    return replace(record, solution=replace(record.solution, state=state))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with open(path, "rb"):
            pass
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a directory; name a result in it") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not a newtori result: it is {'not HDF5' if path.stat().st_size else 'empty'}")
        with h5py.File(path, "r", locking=False) as file:
            if "format_version" not in file.attrs:
                raise InputError(f"{path} is an HDF5 file, but not a newtori result")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, newer than {FORMAT_VERSION}. Upgrade newtori to read it"
                )
            try:
                yield file
            except InputError as error:  # about a value in the file, not one that the user gave
                raise ValueError(error) from None
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{path} is truncated or damaged: {str(error)[:200]}") from None


def _parse(file: Any, path: Path, team: Team) -> tuple[Record, np.ndarray]:
    """The record without its coefficients, and this rank's points."""
    details, points = json.loads(file["details"][()]), file["points"]
    parameters = {name: _plain(value) for name, value in file["parameters"].attrs.items()}
    system = catalogue.from_outline(details["system"], parameters).replaced(homotopy=float(details["strength"]))
    layout = Layout(team.spreading(system.is_large), points.shape[1:], details["modes"])
    winding, shift = file["winding"][()], file["frequencies" if system.is_whole else "shift"][()]
    if not winding.shape == (len(points), layout.axes) == (system.dimension, len(shift)):
        raise ValueError("points, shift and winding disagree in shape")
    held: Any = {from_key(key): value for key, value in details["held"].items()}
    state = State(system, layout, np.empty(0), winding, shift, held)
    times = file["return_time"][layout.slab].ravel() if "return_time" in file else None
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
    values = np.array(points[:, layout.slab], float).reshape(len(points), layout.points)
    return Record(solution, Settings(**details["settings"]), source, _spectrum(file, layout)), values


def _spectrum(file: Any, layout: Layout) -> Spectrum | None:
    if "multipliers" not in file:
        return None
    exponents, bundles = file["exponents"][()] if "exponents" in file else None, None
    if "bundles" in file:
        bundles = file["bundles"][:, :, layout.slab].reshape(*file["bundles"].shape[:2], layout.points)
    return Spectrum(file["multipliers"].attrs.get("type"), file["multipliers"][()], exponents, bundles)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
