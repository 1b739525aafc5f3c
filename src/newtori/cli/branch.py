"""newtori branch"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from newtori.api.following import branch
from newtori.cli import cases
from newtori.cli.family import follow
from newtori.cli.keeper import Keeper
from newtori.cli.progress import Progress
from newtori.equations.names import Name
from newtori.errors import InputError
from newtori.families.branching import require_branch
from newtori.files import case, family, result
from newtori.grid.team import Team
from newtori.torus import Torus

_SETTABLE = {
    "continuation": set(case.KEYS["continuation"]) - {"parameter"},
    "solver": {"tolerance", "max_points", "max_steps", "preconditioner"},
}


def command(arguments: argparse.Namespace, team: Team) -> int:
    path = team.lead(lambda: _event(arguments.family, arguments.event, arguments.output))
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
    solved = replace(record.whole or record, settings=replace((record.whole or record).settings, **settings))
    torus = Torus((replace(record, whole=solved) if record.whole else solved).with_source(source))
    name = Name.read(birth.parameter, torus._state.model)
    require_branch(birth.facts.kind, torus._solved._state, name.quantities(torus._solved._state)[0])

    def begin(keeper: Keeper, progress: Progress, options: dict[str, Any]) -> Iterator[Torus]:
        others: dict[str, Any] = {"stability": False} | {key: options[key] for key in options.keys() - {"parameter"}}
        return branch(torus, side=side, **others)

    row = Keeper(arguments.family, team, name, False).measures(torus)
    origin = {"born_at": {"kind": birth.facts.kind, "value": birth.facts.value, "row": row}}
    return follow(arguments, team, source, torus.system, begin, origin)


def _event(folder: Path, number: int, output: Path) -> Path:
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
