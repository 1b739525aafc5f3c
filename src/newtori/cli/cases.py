"""What the commands that take a case or a result have in common. Everything here is collective."""

import argparse
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from newtori.api.records import with_system
from newtori.api.solving import solve
from newtori.errors import InputError, NoTorus
from newtori.files import fingerprint, result
from newtori.files.case import read_case
from newtori.files.model import Blueprint, build_system
from newtori.files.record import Source
from newtori.grid import Team
from newtori.guesses.guess import KINDS
from newtori.log import log, muted
from newtori.models import System
from newtori.torus import Torus

# A resumed run may differ in these keys, which say only how far to go.
_BUDGETS = {
    "solver": ("max_points", "max_steps", "max_seconds"),
    "continuation": ("to", "step", "max_step", "max_seconds", "max_tori"),
}


def open_case(arguments: argparse.Namespace, team: Team) -> tuple[Source, System]:
    source = team.lead(lambda: read_case(arguments.case, arguments.set))
    with team.agreement():
        blueprint = Blueprint(source.tables["system"])
    if arguments.set and blueprint.names:  # only now is it known which parameter each override means
        with muted():
            source = team.lead(lambda: read_case(arguments.case, arguments.set, blueprint.names))
    with team.agreement():
        return source, blueprint.build(source.tables["parameters"])


def solve_case(
    source: Source, system: System, team: Team, progress: Callable | None = None, earlier: Torus | None = None
) -> Torus:
    """Solves from the case's own guess, or from an `earlier` iterate of the same case."""
    tables = source.tables
    guess = {"guess_frequencies" if key == "frequencies" else key: value for key, value in tables["guess"].items()}
    guess = guess if earlier is None else {"torus": earlier}
    try:
        torus = solve(system, **tables["torus"], **guess, **tables["solver"], comm=team.comm, progress=progress)
    except NoTorus as failure:
        failure.torus = failure.torus and Torus(failure.torus._record.with_source(source))
        raise
    return Torus(torus._record.with_source(source))


def reopen(path: Path, team: Team, new: Source, where: Path) -> Torus:
    """A result of an earlier run with the output `where`. Refuses it if the cases differ in more than their budgets."""
    torus = open_result(path, team)
    old = torus._record.source
    is_same = _is_same_model(old, new.model_hash, new.imports_hash)
    differences = [] if is_same else ["the text of the model file or its imports"]
    for section in new.tables:
        before, after = (_essentials(source, section) for source in (old, new))
        differences += [f"{section}.{key}" for key in sorted({*before, *after}) if before.get(key) != after.get(key)]
    if differences:
        raise InputError(
            f"cannot resume {where}: it was made by a different case ({', '.join(differences)}). Use another -o"
        )
    return torus


def identity(source: Source) -> str:
    """A digest that two cases share only if one may resume the other."""
    facts = source.model_hash, source.imports_hash, {name: _essentials(source, name) for name in source.tables}
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def _is_same_model(old: Source, model_hash: str, imports_hash: str | None) -> bool:
    return old.model_hash == model_hash and old.imports_hash in (None, imports_hash)


def _essentials(source: Source, section: str) -> dict[str, Any]:
    """A table without its budgets, and with paths as bare names, since a folder may move."""
    budgets = _BUDGETS.get(section, ())
    table = {key: value for key, value in source.tables.get(section, {}).items() if key not in budgets}
    paths = {"system": ("file",), "guess": KINDS}.get(section, ())
    return table | {key: Path(table[key]).name for key in paths if isinstance(table.get(key), str)}


def open_result(path: Path, team: Team, model: Path | None = None, *, needs_model: bool = False) -> Torus:
    """With `needs_model`, or a `model` to use instead, this runs the model file that the result names."""
    record = result.read(path, team)
    if record.solution.state.model.function is None and (needs_model or model):
        table = dict(record.source.tables.get("system", {}))
        if "file" not in table:
            raise InputError(
                f"{path} was saved from Python, and names no model file. Use newtori.load(path, system=...)"
            )
        table["file"] = str(model or table["file"])
        if team.any(not Path(table["file"]).is_file()):
            raise InputError(f"the model file {table['file']} is not there; say where it is with --model")
        log.info("running the model file %s", table["file"])
        with team.agreement():
            if not _is_same_model(record.source, *fingerprint.hashes(Path(table["file"]))):
                log.warning("%s has changed since %s was solved, or a file that it imports has", table["file"], path)
            system = build_system(table, record.solution.state.model.parameters)
        record = with_system(record, system)
    return Torus(record)
