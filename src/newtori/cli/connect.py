"""newtori connect"""

from __future__ import annotations

import argparse

import numpy as np

from newtori.cli import cases, outputs, report
from newtori.errors import InputError, NoTorus
from newtori.files import atomic, export
from newtori.grid.team import Team
from newtori.manifold import connections


def command(arguments: argparse.Namespace, team: Team) -> int:
    if arguments.output.suffix.lower() != ".csv":
        raise InputError(f"the orbits are written as a table: end the name {arguments.output} in .csv")
    team.lead(lambda: atomic.require_writable(arguments.output))
    paths = {"unstable": arguments.result, "stable": arguments.target or arguments.result}
    tori = {
        path: cases.open_result(path, team, arguments.model, needs_model=True) for path in dict.fromkeys(paths.values())
    }
    ends = [outputs.manifold_of(tori[path], name, path) for name, path in paths.items()]
    section, names = outputs.section_of(arguments.section, ends[0].torus), ends[0].torus.system.coordinate_names()
    found = connections(ends[0], ends[1], arguments.time, section=section, orbits=arguments.orbits or 1024)
    if not found:
        raise NoTorus("no-connection", f"the manifolds were not seen to meet within a time of {arguments.time:g} each")
    columns = {"orbit": np.concatenate([np.full(len(each.times), number) for number, each in enumerate(found)])}
    columns["time"] = np.concatenate([each.times for each in found])
    columns |= dict(zip(names, np.hstack([each.points for each in found]), strict=True))
    team.lead(lambda: export.write_csv(arguments.output, columns))
    facts = {
        "connections": len(found),
        "times": [np.ptp(each.times) for each in found],
        "errors": [each.error for each in found],
    }
    report.show(team, facts | {"file": str(arguments.output)}, arguments.json)
    return 0
