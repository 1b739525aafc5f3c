"""The commands that follow a family: continue and branch."""

import argparse
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from newtori import interruption
from newtori.api.following import Options, continuation, new_family
from newtori.checks import real
from newtori.cli import cases, report
from newtori.cli.keeper import Keeper
from newtori.cli.progress import Progress
from newtori.equations import Name
from newtori.errors import InputError, NoTorus
from newtori.families.branching import require_branch
from newtori.files import case, family, result
from newtori.files.record import Source
from newtori.grid import Team
from newtori.models import System
from newtori.torus import Torus

_SETTABLE = {
    "continuation": set(case.KEYS["continuation"]) - {"parameter"},
    "solver": {"tolerance", "max_points", "max_steps", "max_seconds", "preconditioner"},
}


def continue_family(arguments: argparse.Namespace, team: Team) -> None:
    source, system = cases.open_case(arguments, team)
    for key in ("parameter", "to"):
        if key not in source.tables["continuation"]:
            raise InputError(f"continue needs continuation.{key} in the case, or --set continuation.{key}=...")

    def begin(keeper: Keeper, options: dict[str, Any]) -> Iterator[Torus]:
        first = keeper.first_torus(source, system, options["progress"])
        return itertools.chain([first], continuation(first, **options))

    _follow(arguments, team, source, system, begin, {})


def _follow(
    arguments: argparse.Namespace,
    team: Team,
    source: Source,
    system: System,
    begin: Callable[[Keeper, dict[str, Any]], Iterator[Torus]],
    origin: dict[str, Any],
) -> None:
    """Keeps the tori that `begin` yields for the case's options, or those that follow the ones in the directory.

    `origin` goes into family.json: for a branch, the event at which it was born. Collective.
    """
    options = dict(source.tables["continuation"])
    try:
        name = Name.read(options["parameter"], system.model)  # now, rather than after the first solve
    except InputError as error:
        raise InputError(f"continuation.parameter: {error}") from None
    keeper = Keeper(
        arguments.output,
        team,
        name,
        is_model_parameter=str(name) in system.parameters,
        with_stability=options.get("stability", False),
    )
    known = keeper.reopen(source, system, arguments.resume)
    if not (origin and keeper.rows and keeper.earlier_end == options["to"]):  # a branch may set off the other way
        _require_ahead(real("continuation.to", options["to"]), keeper)
    keeper.resume()
    ending: NoTorus | None = None
    with interruption.watch():
        options |= {"max_points": source.tables["solver"].get("max_points"), "progress": Progress(arguments)}
        try:
            tori = continuation(known, **options) if known else begin(keeper, options)
            del known
            for torus in tori:
                keeper.keep(torus)
        except NoTorus as failure:
            ending = failure
        except InputError as error:
            if keeper.rows:
                keeper.finish({"status": "refused", "detail": str(error)} | origin)
            raise
        if ending and not keeper.rows:
            if arguments.json:
                nothing = {"status": ending.status, "parameter": keeper.parameter, "last": None, "tori": 0}
                report.show(team, nothing | {"detail": ending.detail}, as_json=True)
            raise ending
        if not ending and keeper.rows[-1][keeper.column("status")] != "converged":
            ending = NoTorus(
                "unverified", "the end was reached, but only under the paper's test, which proves no torus"
            )
        facts = keeper.finish(_ending_facts(ending) | origin)
    if not arguments.json:
        facts["events"] = [f"{event['kind']} at {event['value']:.12g}" for event in facts["events"]]
        facts.pop("born_at", None)
    report.show(team, facts, arguments.json)
    if ending:
        raise ending


def _require_ahead(end: float, keeper: Keeper) -> None:
    """Refuses an end that the tori on disk have passed, or are heading away from."""
    values, folder = [row[keeper.parameter] for row in keeper.rows], keeper.folder
    if len(values) < 2 or math.isclose(values[-1], end, rel_tol=1e-14):
        return
    if (end - values[0]) * (values[1] - values[0]) <= 0:
        raise InputError(f"the family in {folder} runs away from continuation.to; use another -o for this side")
    if min(values) <= end <= max(values):
        raise InputError(f"the family in {folder} has already passed continuation.to = {end:g}; use another -o")


def _ending_facts(ending: NoTorus | None) -> dict[str, Any]:
    facts: dict[str, Any] = {"status": ending.status, "detail": ending.detail} if ending else {}
    if ending and ending.breakup:
        facts["breakup"] = {"estimate": ending.breakup.value, "uncertainty": ending.breakup.uncertainty}
    return facts


def branch(arguments: argparse.Namespace, team: Team) -> None:
    path = team.lead(lambda: _event_path(arguments.family, arguments.event, arguments.output))
    record = cases.open_result(path, team, arguments.model, needs_model=True)._record
    birth, old = (record.whole or record).birth, record.source
    if birth is None:
        raise InputError(f"{path} is not the torus of an event")
    source = team.lead(lambda: case.overridden(old, arguments.set))
    for section, table in source.tables.items():
        changed = {key for key in {*table, *old.tables[section]} if table.get(key) != old.tables[section].get(key)}
        for key in changed - _SETTABLE.get(section, set()):
            raise InputError(
                f"{section}.{key} belongs to the old family; --set takes the keys of [continuation] and [solver]"
            )
    side = -1 if arguments.other_side else 1
    source = replace(source, tables=source.tables | {"branch": {"event": birth.facts.value, "side": side}})
    settings = {key: value for key, value in source.tables["solver"].items() if key in _SETTABLE["solver"]}
    start_seconds = settings.pop("max_seconds", math.inf)
    solved = replace(record.whole or record, settings=replace((record.whole or record).settings, **settings))
    torus = Torus((replace(record, whole=solved) if record.whole else solved).with_source(source))
    name = Name.read(birth.parameter, torus._state.model)
    require_branch(birth.facts.kind, torus._solved._state, name.quantities(torus._solved._state)[0])

    def begin(keeper: Keeper, options: dict[str, Any]) -> Iterator[Torus]:
        limits = {key: value for key, value in options.items() if key not in ("parameter", "to")}
        return new_family(torus, options["to"], side, Options(**limits), start_seconds)

    row = Keeper(arguments.family, team, name).measures(torus)
    origin = {"born_at": {"kind": birth.facts.kind, "value": birth.facts.value, "row": row}}
    _follow(arguments, team, source, torus.system, begin, origin)


def _event_path(folder: Path, number: int, output: Path) -> Path:
    if not folder.is_dir() or not (tori := family.members(folder)):
        raise InputError(f"{folder} holds no family; name a directory that `newtori continue` wrote")
    if output.exists() and output.samefile(folder):
        raise InputError("the new family needs a directory of its own")
    kinds = [kind for path in tori for kind in result.kinds_of_events(path)]
    if not kinds:
        raise InputError(
            f"the family in {folder} has no events. Only folds are sought without continuation.stability = true"
        )
    if not 0 <= number < len(kinds):
        raise InputError(f"--event must be one of {', '.join(f'{i} ({kind})' for i, kind in enumerate(kinds))}")
    return family.event(folder, number)
