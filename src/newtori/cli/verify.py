"""newtori verify"""

from __future__ import annotations

import argparse

from newtori.cli import cases, report
from newtori.equations.tolerance import Tolerance
from newtori.errors import FOUND, InputError, NoTorus
from newtori.grid.team import Team


def command(arguments: argparse.Namespace, team: Team) -> int:
    if arguments.tolerance is not None and not 0 < arguments.tolerance < 1:
        raise InputError("--tolerance must lie between 0 and 1")
    torus = cases.open_result(arguments.result, team, arguments.model, needs_model=True)._solved
    tolerance = torus._record.tolerance if arguments.tolerance is None else Tolerance(arguments.tolerance)
    verdict = torus._verdict(tolerance)
    bound = tolerance.in_use(verdict.state)
    facts = {"status": "failed" if verdict.doubt else "verified", "error": verdict.error, "tolerance": bound}
    report.show(team, facts, arguments.json)
    if verdict.doubt:
        status = verdict.status if torus.status in FOUND else torus.status
        raise NoTorus(status, f"{arguments.result} is no torus to {bound:g}: {verdict.doubt.detail}")
    return 0
