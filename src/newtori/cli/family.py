"""newtori continue"""

from __future__ import annotations

import argparse
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from newtori import interruption
from newtori.api.following import continuation
from newtori.checks import real
from newtori.cli import cases, report
from newtori.cli.keeper import Keeper
from newtori.cli.progress import Progress
from newtori.equations.names import Name
from newtori.errors import InputError, NoTorus
from newtori.files.record import Source
from newtori.grid.team import Team
from newtori.models.system import System
from newtori.torus import Torus


def command(arguments: argparse.Namespace, team: Team) -> int:
    source, system = cases.open_case(arguments, team)
    for key in ("parameter", "to"):
        if key not in source.tables["continuation"]:
            raise InputError(f"continue needs continuation.{key} in the case, or --set continuation.{key}=...")

    def begin(keeper: Keeper, progress: Progress, options: dict[str, Any]) -> Iterator[Torus]:
        first = keeper.begin(source, system, progress)
        return itertools.chain([first], continuation(first, **options))

    return follow(arguments, team, source, system, begin, {})


def follow(
    arguments: argparse.Namespace,
    team: Team,
    source: Source,
    system: System,
    begin: Callable[[Keeper, Progress, dict[str, Any]], Iterator[Torus]],
    origin: dict[str, Any],
) -> int:
    """Keeps the tori that `begin` yields for the case's options, or those that follow the ones in the directory."""
    options = dict(source.tables["continuation"])
    keeper = Keeper(arguments.output, team, _name(options["parameter"], system), options.get("stability", False))
    known = keeper.reopen(source, system, arguments.resume)
    if not (origin and keeper.rows and keeper.aim == options["to"]):  # a branch may set off the other way
        _require_ahead(
            real("continuation.to", options["to"]), [row[keeper.parameter] for row in keeper.rows], keeper.folder
        )
    keeper.resume()
    ending: NoTorus | None = None
    with interruption.watch(), closing(Progress(arguments)) as progress:
        options |= {"max_points": source.tables["solver"].get("max_points"), "progress": progress}
        try:
            tori = continuation(known, **options) if known else begin(keeper, progress, options)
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
                report.show(team, nothing | {"detail": ending.detail}, True)
            raise ending
        if not ending and keeper.rows[-1]["status"] != "converged":
            ending = NoTorus(
                "unverified", "the end was reached, but only under the paper's test, which proves no torus"
            )
        facts = keeper.finish(_described(ending) | origin)
    if not arguments.json:
        facts["events"] = [f"{event['kind']} at {event['value']:.12g}" for event in facts["events"]]
        facts.pop("born_at", None)
    report.show(team, facts, arguments.json)
    if ending:
        raise ending
    return 0


def _name(text: str, system: System) -> Name:
    """Refuses an unknown name now rather than after the first solve."""
    try:
        return Name.read(text, system.model)
    except InputError as error:
        raise InputError(f"continuation.parameter: {error}") from None


def _require_ahead(end: float, values: list[float], folder: Path) -> None:
    if len(values) < 2 or math.isclose(values[-1], end, rel_tol=1e-14):
        return
    if (end - values[0]) * (values[1] - values[0]) <= 0:
        raise InputError(f"the family in {folder} runs away from continuation.to; use another -o for this side")
    if min(values) <= end <= max(values):
        raise InputError(f"the family in {folder} has already passed continuation.to = {end:g}; use another -o")


def _described(ending: NoTorus | None) -> dict[str, Any]:
    facts: dict[str, Any] = {"status": ending.status, "detail": ending.detail} if ending else {}
    if ending and ending.breakup:
        facts["breakup"] = {"estimate": ending.breakup.value, "uncertainty": ending.breakup.uncertainty}
    return facts
