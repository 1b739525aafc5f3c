"""newtori continue"""

from __future__ import annotations

import argparse
import math
from collections import deque
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from newtori import api, interruption
from newtori.checks import real
from newtori.cli import cases, report
from newtori.cli.progress import Progress
from newtori.errors import InputError, NoTorus
from newtori.families import breakup
from newtori.files import family, result
from newtori.files.result import Source
from newtori.grid.team import Team
from newtori.invariance.names import Name
from newtori.invariance.quantities import AMPLITUDE, Member, Pace
from newtori.log import log
from newtori.systems.base import System
from newtori.torus import Torus

_COLUMNS = ("energy", "mean_return_time", "error", "tolerance", "status", *result.COUNTS[:4], "stability")


def command(arguments: argparse.Namespace, team: Team) -> int:
    source, system = cases.open_case(arguments, team)
    options = dict(source.tables["continuation"])
    for key in ("parameter", "to"):
        if key not in options:
            raise InputError(f"continue needs continuation.{key} in the case, or --set continuation.{key}=...")
    name = _name(options["parameter"], system)
    keeper = _Keeper(arguments.output, team, name, options.pop("stability", False))
    known = keeper.reopen(source, system, arguments.resume)
    _require_ahead(
        real("continuation.to", options["to"]), [row[keeper.parameter] for row in keeper.rows], keeper.folder
    )
    keeper.resume()
    ending: NoTorus | None = None
    with interruption.watch(), closing(Progress(arguments)) as progress:
        try:
            first = None if known else keeper.begin(source, system, progress)
        except NoTorus as failure:
            if arguments.json:
                facts = {"status": failure.status, "parameter": keeper.parameter, "last": None, "tori": 0}
                report.show(team, facts | {"detail": failure.detail}, True)
            raise
        limit = source.tables["solver"].get("max_points")
        tori = api.continuation(first or known, **options, max_points=limit, progress=progress)
        if first:
            keeper.keep(first)
        del first, known
        try:
            for torus in tori:
                keeper.keep(torus)
        except NoTorus as failure:
            ending = failure
        except InputError as error:
            keeper.finish({"status": "refused", "detail": str(error)})
            raise
        if not ending and keeper.rows[-1]["status"] != "converged":
            ending = NoTorus(
                "unverified", "the end was reached, but only under the paper's test, which proves no torus"
            )
        facts = keeper.finish(_described(ending))
    report.show(team, facts, arguments.json)
    if ending:
        raise ending
    return 0


def _name(text: str, system: System) -> Name:
    """Refuses an unknown name now rather than after the first solve."""
    try:
        return Name.read(text, system)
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


class _Keeper:
    """Puts each torus on disk as it is found. Collective."""

    def __init__(self, folder: Path, team: Team, name: Name, with_stability: bool) -> None:
        self.folder, self.team, self.with_stability = folder, team, with_stability
        self.name, self.parameter = name, str(name)
        self.rows: list[dict[str, Any]] = []

    def reopen(self, source: Source, system: System, resume: bool) -> list[Torus]:
        """The last tori of an earlier run of this case."""
        known: deque[Torus] = deque(maxlen=breakup.MEMORY)
        paths = self.team.lead(lambda: family.prepare(self.folder, resume))
        for path in paths:
            record = cases.open_result(path, self.team)._record
            cases.require_same_case(record.source, source, self.folder)
            known.append(Torus(replace(api.with_system(record, system), source=source)))
            if path == paths[-1] and known[-1].multipliers is None:  # a kill may have come before they were found
                self._add_multipliers(known[-1], path)
            self.rows.append(self._row(known[-1]))
        return list(known)

    def resume(self) -> None:
        if self.rows:
            log.info("resuming after %d tori", len(self.rows))
            self.team.lead(lambda: family.write_table(self.folder, self.rows))
            self.team.lead(lambda: (self.folder / family.ENDING).unlink(missing_ok=True))

    def begin(self, source: Source, system: System, progress: Progress) -> Torus:
        """The first torus. The iterate of an interrupted solve is kept for --resume."""
        path, earlier = self.folder / family.ITERATE, None
        if self.team.lead(path.exists):
            earlier = cases.open_result(path, self.team)
            cases.require_same_case(earlier._record.source, source, self.folder)
        try:
            return cases.solve_case(source, system, self.team, progress, earlier)
        except NoTorus as failure:
            if failure.status == "interrupted" and failure.torus:
                failure.torus.save(path)
            raise

    def keep(self, torus: Torus) -> None:
        path = self.team.lead(lambda: family.next_member(self.folder, len(self.rows)))
        torus.save(path)
        self.team.lead(lambda: (self.folder / family.ITERATE).unlink(missing_ok=True))
        self._add_multipliers(torus, path)
        self.rows.append(row := self._row(torus))
        self.team.lead(lambda: family.write_table(self.folder, self.rows))
        where = f"{self.parameter} = {row[self.parameter]:.10g}"
        log.info("%s: %s on %s points, error %.1e", path.name, where, row["grid"], torus.error)

    def _add_multipliers(self, torus: Torus, path: Path) -> None:
        if not self.with_stability:
            return
        try:
            torus.stability()
            spectrum = torus._record.spectrum
            result.write(path, replace(torus._record, spectrum=spectrum and replace(spectrum, bundles=None)))
        except NoTorus as failure:
            log.warning("%s has no multipliers: %s", path.name, failure.detail)
        except interruption.Interrupted:
            pass  # the family notices too

    def finish(self, ending: dict[str, Any]) -> dict[str, Any]:
        facts = {
            "status": "reached",
            "parameter": self.parameter,
            "last": self.rows[-1][self.parameter],
            "tori": len(self.rows),
        }
        facts |= ending
        self.team.lead(lambda: family.write_ending(self.folder, facts))
        return facts

    def _row(self, torus: Torus) -> dict[str, Any]:
        state = torus._state
        amplitude = state.held.get(AMPLITUDE) or AMPLITUDE.measure(state)
        quantity = self.name.quantities(state)[0]
        value = amplitude if quantity == AMPLITUDE else quantity.value(state) / self.name.unit
        row: dict[str, Any] = {"index": len(self.rows), self.parameter: value}
        facts: dict[str, Any] = {f"shift[{i}]": shift for i, shift in enumerate(torus.shift.tolist())}
        facts |= {f"frequencies[{i}]": rate for i, rate in enumerate(state.shift.tolist()) if torus.whole}
        facts |= {
            free.label(state): free.value(state)
            for free in torus._record.solution.closure.free
            if not isinstance(free, Member | Pace)
        }
        norm = breakup.sobolev_norms(state.layout, state.coefficients)[-1]
        facts |= {"amplitude": amplitude, "sobolev_norm": float(norm)}
        summary = report.summary(torus)
        facts |= {name: summary[name] for name in _COLUMNS if name in summary} | {
            "grid": "x".join(map(str, torus.grid))
        }
        if torus.multipliers is not None:
            facts |= {f"modulus[{i}]": abs(value) for i, value in enumerate(torus.multipliers.tolist())}
        if torus.exponents is not None:
            facts |= {f"exponent[{i}]": value for i, value in enumerate(torus.exponents.tolist())}
        return row | {name: fact for name, fact in facts.items() if name not in row}
