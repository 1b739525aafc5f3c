"""The commands that examine a saved result: info, verify, stability, manifold and connect."""

from __future__ import annotations

import argparse

import numpy as np

from newtori.checks import whole
from newtori.cli import cases, outputs, report
from newtori.equations.tolerance import Tolerance
from newtori.errors import FOUND, InputError, NoTorus
from newtori.files import atomic, export, result
from newtori.grid.team import Team
from newtori.manifold import connections
from newtori.torus import MAX_ORDER, Torus


def info(arguments: argparse.Namespace, team: Team) -> int:
    report.show(team, report.summary(cases.open_result(arguments.result, team)), arguments.json)
    return 0


def verify(arguments: argparse.Namespace, team: Team) -> int:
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


def stability(arguments: argparse.Namespace, team: Team) -> int:
    if arguments.count < 1:
        raise InputError("--count must be at least 1")
    torus = _open_to_amend(arguments, team)
    found = torus.stability(arguments.count)
    result.amend(arguments.result, torus._record)
    facts = {"type": found.type, "exponents": found.exponents}
    facts |= {"multipliers": found.multipliers, "moduli": abs(found.multipliers), "errors": found.errors}
    report.show(team, facts, arguments.json)
    return 0


def manifold(arguments: argparse.Namespace, team: Team) -> int:
    order = whole("--order", arguments.order, 1, MAX_ORDER)
    torus = _open_to_amend(arguments, team)
    found = torus.manifolds(order, arguments.tolerance)
    result.amend(arguments.result, torus._record)
    report.show(team, {name: report.of_manifold(manifold) for name, manifold in found.items()}, arguments.json)
    return 0


def _open_to_amend(arguments: argparse.Namespace, team: Team) -> Torus:
    torus = cases.open_result(arguments.result, team, arguments.model, needs_model=True)
    team.lead(lambda: atomic.require_writable(arguments.result))
    return torus


def connect(arguments: argparse.Namespace, team: Team) -> int:
    if arguments.output.suffix.lower() != ".csv":
        raise InputError(f"the orbits are written as a table: end the name {arguments.output} in .csv")
    team.lead(lambda: atomic.require_writable(arguments.output))
    paths = {"unstable": arguments.result, "stable": arguments.target or arguments.result}
    distinct = dict.fromkeys(paths.values())
    tori = {path: cases.open_result(path, team, arguments.model, needs_model=True) for path in distinct}
    ends = [outputs.manifold_of(tori[path], name, path) for name, path in paths.items()]
    section, names = outputs.section_of(arguments.section, ends[0].torus), ends[0].torus.system.coordinate_names()
    found = connections(ends[0], ends[1], arguments.time, section=section, orbits=arguments.orbits or 1024)
    if not found:
        raise NoTorus("no-connection", f"the manifolds were not seen to meet within a time of {arguments.time:g} each")
    columns = {"orbit": np.concatenate([np.full(len(each.times), number) for number, each in enumerate(found)])}
    columns["time"] = np.concatenate([each.times for each in found])
    columns |= dict(zip(names, np.hstack([each.points for each in found]), strict=True))
    team.lead(lambda: export.write_csv(arguments.output, columns))
    facts = {"connections": len(found), "times": [np.ptp(each.times) for each in found]}
    report.show(team, facts | {"errors": [each.error for each in found], "file": str(arguments.output)}, arguments.json)
    return 0
