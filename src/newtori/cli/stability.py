"""newtori stability"""

from __future__ import annotations

import argparse

from newtori.cli import cases, report
from newtori.errors import InputError
from newtori.files import atomic, result
from newtori.grid.team import Team


def command(arguments: argparse.Namespace, team: Team) -> int:
    if arguments.count < 1:
        raise InputError("--count must be at least 1")
    torus = cases.open_result(arguments.result, team, arguments.model, needs_model=True)
    team.lead(lambda: atomic.require_writable(arguments.result))
    found = torus.stability(arguments.count)
    result.amend(arguments.result, torus._record)
    facts = {"type": found.type, "exponents": found.exponents}
    facts |= {"multipliers": found.multipliers, "moduli": abs(found.multipliers), "errors": found.errors}
    report.show(team, facts, arguments.json)
    return 0
