"""The commands that examine a saved result: info, verify, stability and manifold."""

import argparse

from newtori.checks import whole
from newtori.cli import cases, report
from newtori.equations import Tolerance
from newtori.errors import FOUND, InputError, NoTorus
from newtori.files import atomic, result
from newtori.grid import Team
from newtori.torus import MAX_ORDER, Torus


def info(arguments: argparse.Namespace, team: Team) -> None:
    report.show(team, report.summary(cases.open_result(arguments.result, team)), arguments.json)


def verify(arguments: argparse.Namespace, team: Team) -> None:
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


def stability(arguments: argparse.Namespace, team: Team) -> None:
    if arguments.count < 1:
        raise InputError("--count must be at least 1")
    torus = _open_to_amend(arguments, team)
    found = torus.stability(arguments.count)
    result.amend(arguments.result, torus._record)
    facts = {"type": found.type, "exponents": found.exponents, "exponent_errors": found.exponent_errors}
    facts |= {"multipliers": found.multipliers, "moduli": abs(found.multipliers), "errors": found.errors}
    facts |= {"advice": found.advice} if found.advice else {}
    report.show(team, facts, arguments.json)


def manifold(arguments: argparse.Namespace, team: Team) -> None:
    order = whole("--order", arguments.order, 1, MAX_ORDER)
    torus = _open_to_amend(arguments, team)
    found = torus.manifolds(order, arguments.tolerance)
    result.amend(arguments.result, torus._record)
    report.show(team, {name: report.of_manifold(manifold) for name, manifold in found.items()}, arguments.json)


def _open_to_amend(arguments: argparse.Namespace, team: Team) -> Torus:
    torus = cases.open_result(arguments.result, team, arguments.model, needs_model=True)
    team.lead(lambda: atomic.require_writable(arguments.result))
    return torus
