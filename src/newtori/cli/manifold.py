"""newtori manifold"""

from __future__ import annotations

import argparse

from newtori.checks import whole
from newtori.cli import cases, report
from newtori.files import atomic, result
from newtori.grid.team import Team
from newtori.torus import MAX_ORDER


def command(arguments: argparse.Namespace, team: Team) -> int:
    order = whole("--order", arguments.order, 1, MAX_ORDER)
    torus = cases.open_result(arguments.result, team, arguments.model, needs_model=True)
    team.lead(lambda: atomic.require_writable(arguments.result))
    found = torus.manifolds(order, arguments.tolerance)
    result.amend(arguments.result, torus._record)
    report.show(team, {name: report.of_manifold(manifold) for name, manifold in found.items()}, arguments.json)
    return 0
