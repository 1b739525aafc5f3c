"""Keeping a family in its directory."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from newtori import interruption
from newtori.api.records import with_system
from newtori.cli import cases, report
from newtori.cli.progress import Progress
from newtori.equations import Name
from newtori.equations.quantities import AMPLITUDE, FrequencyScale, KernelCoordinate
from newtori.errors import InputError, NoTorus
from newtori.families import breakup
from newtori.families.events import watched
from newtori.files import atomic, family, result
from newtori.files.record import Source
from newtori.grid import Layout, Team, Transform, resample
from newtori.log import log
from newtori.models import System
from newtori.torus import Torus

_FINE = 256  # points along an axis, at least, on which extremes are sought
_COLUMNS = ("energy", "mean_return_time", "error", "tolerance", "status", *result.COUNTS[:4], "stability")

Entries = dict[str, Any]  # of one torus: its "row", its "events" with indices counted from it, and its "case"


class Keeper:
    """Puts each torus on disk as it is found. Collective.

    `is_model_parameter` says that `name` is a parameter of the model, and not a quantity such as the amplitude.
    """

    def __init__(
        self, folder: Path, team: Team, name: Name, *, is_model_parameter: bool = False, with_stability: bool = False
    ) -> None:
        self.folder, self.team, self.with_stability = folder, team, with_stability
        self.name, self.parameter = name, str(name)
        self._is_model_parameter = is_model_parameter
        self.rows: list[dict[str, Any]] = []
        self.earlier_end: float | None = None  # the end that the tori on disk were heading for
        self.events: list[dict[str, Any]] = []

    def column(self, name: str) -> str:
        """The heading of one of our own columns: with an underscore after it if the user's parameter has that name."""
        return f"{name}_" if self._is_model_parameter and name == self.parameter else name

    def reopen(self, source: Source, system: System, resume: bool) -> list[Torus]:
        """The first and the last tori of an earlier run of this case. Of the others it reads only their entries."""
        known: list[Torus] = []
        paths = self.team.lead(lambda: family.prepare(self.folder, resume))
        stored = self.team.lead(lambda: [result.family_entries(path) for path in paths])
        case = cases.identity(source)
        for index, (path, entries) in enumerate(zip(paths, stored, strict=True)):
            is_needed = index == 0 or index >= len(paths) - breakup.MEMORY
            entries = entries if entries and entries["case"] == case else None
            if is_needed or not entries:
                record = cases.reopen(path, self.team, source, self.folder)._record
                self.earlier_end = record.source.tables["continuation"].get("to")
                torus = Torus(with_system(record, system).with_source(source))
                places = (family.event(self.folder, len(self.events) + i) for i in range(len(record.events)))
                critical = [cases.open_result(place, self.team) for place in places if self.team.lead(place.exists)]
                # A kill may have come before the last torus got its multipliers.
                completed = self._with_multipliers(torus, critical, path) if path == paths[-1] else None
                entries = completed or entries or self._entries_of(torus, critical)
                known += [torus] if is_needed else []
            self._note(entries)
        for torus in known[:1] + known[1:][-1:]:
            if torus.status == "converged" and not torus._solved._fits_model():
                raise InputError(
                    f"cannot resume {self.folder}: its tori no longer solve the model, so something that the model "
                    "reads has changed. Use another -o"
                )
        return known

    def resume(self) -> None:
        if self.rows:
            log.info("resuming after %d tori", len(self.rows))
            self.team.lead(lambda: family.write_table(self.folder, self.rows))
            self.team.lead(lambda: (self.folder / family.ENDING).unlink(missing_ok=True))

    def first_torus(self, source: Source, system: System, progress: Progress) -> Torus:
        """The first torus. The iterate of an interrupted solve is kept for --resume."""
        path = self.folder / family.ITERATE
        earlier = cases.reopen(path, self.team, source, self.folder) if self.team.lead(path.exists) else None
        try:
            return cases.solve_case(source, system, self.team, progress, earlier)
        except NoTorus as failure:
            if failure.status in ("interrupted", "budget") and failure.torus:
                failure.torus.save(path)
            raise

    def keep(self, torus: Torus) -> None:
        path = self.team.lead(lambda: family.next_member(self.folder, len(self.rows)))
        critical = [event.torus for event in torus.events if event.torus]
        for number, each in enumerate(critical, len(self.events)):  # first, since the torus's own file names them
            place = family.event(self.folder, number)
            self.team.lead(partial(atomic.make_directory, place.parent))
            each.save(place)
        result.write(path, torus._record, entries=(entries := self._entries_of(torus, critical)))
        self.team.lead(lambda: (self.folder / family.ITERATE).unlink(missing_ok=True))
        row = self._note(self._with_multipliers(torus, critical, path) or entries)
        self.team.lead(lambda: family.write_table(self.folder, self.rows))
        where = f"{self.parameter} = {row[self.parameter]:.10g}"
        grid = f" on {row[self.column('grid')]} points" if torus.grid else ""
        log.info("%s: %s%s, error %.1e", path.name, where, grid, torus.error)

    def _note(self, entries: Entries) -> dict[str, Any]:
        """Adds a torus's events and its row, which it returns."""
        self.events += [event | {"index": len(self.rows) + event["index"]} for event in entries["events"]]
        self.rows.append({self.column("index"): len(self.rows)} | entries["row"])
        return self.rows[-1]

    def _entries_of(self, torus: Torus, critical: list[Torus]) -> Entries:
        """For a torus whose events have the `critical` tori."""
        events = []
        for number, facts in enumerate(torus._record.events):
            entry = {"kind": facts.kind, "value": facts.value, "index": -facts.back}
            entry |= {"interval": list(facts.interval), "blurred": bool(facts.detail)}
            entry |= {"detail": facts.detail} if facts.detail else {}
            entry |= {} if facts.angle is None else {"frequency" if torus._solved.whole else "shift": facts.angle}
            entry |= {"row": self.measures(critical[number])} if len(critical) == len(torus.events) else {}
            events.append(entry)
        return {"row": self._row(torus), "events": events, "case": cases.identity(torus._record.source)}

    def measures(self, torus: Torus) -> dict[str, float]:
        """The finite real entries of the torus's row, which a diagram may show."""
        return {name: x for name, x in self._row(torus).items() if isinstance(x, float) and math.isfinite(x)}

    def _with_multipliers(self, torus: Torus, critical: list[Torus], path: Path) -> Entries | None:
        """Finds them if they are wanted and lacking, and writes the torus again. Returns its entries if it did."""
        if not self.with_stability or torus.multipliers is not None:
            return None
        try:
            torus.stability(watched(torus._solved._state))
            spectrum, entries = torus._record.spectrum, self._entries_of(torus, critical)
            record = replace(torus._record, spectrum=spectrum and replace(spectrum, bundles=None))
            result.write(path, record, entries=entries)
            return entries
        except NoTorus as failure:
            log.warning("%s has no multipliers: %s", path.name, failure.detail)
        except interruption.Interrupted:
            pass  # the family notices too
        return None

    def finish(self, ending: dict[str, Any]) -> dict[str, Any]:
        """Writes family.json, and returns what it holds."""
        facts = {"status": "reached", "parameter": self.parameter, "last": self.rows[-1][self.parameter]}
        facts |= {"tori": len(self.rows), **ending, "events": self.events}
        self.team.lead(lambda: family.write_ending(self.folder, facts))
        return facts

    def _row(self, torus: Torus) -> dict[str, Any]:
        state = torus._state
        amplitude = state.constraints.get(AMPLITUDE) or AMPLITUDE.measure(state)
        quantity = self.name.quantities(state)[0]
        value = amplitude if quantity == AMPLITUDE else quantity.value(state) / self.name.unit
        row: dict[str, Any] = {self.parameter: value}
        facts = _columns("shift", torus.shift) | _columns("frequencies", state.shift if torus.whole else None)
        facts |= _columns("drift", torus.drifts)
        facts |= {
            free.label(state): free.value(state)
            for free in torus._record.solution.closure.free
            if not isinstance(free, KernelCoordinate | FrequencyScale)
        }
        norm = breakup.sobolev_norms(state.layout, state.coefficients)[-1]
        facts |= {"amplitude": amplitude, "sobolev_norm": float(norm)}
        summary = report.summary(torus)
        facts |= {name: summary[name] for name in _COLUMNS if name in summary}
        facts |= {"grid": "x".join(map(str, torus.grid))} | _extremes(torus._solved)
        if torus.multipliers is not None:
            facts |= _columns("modulus", abs(torus.multipliers))
        facts |= _columns("exponent", torus.exponents) | _columns("exponent_error", torus.exponent_errors)
        return row | {self.column(name): fact for name, fact in facts.items() if self.column(name) not in row}


def _columns(name: str, vector: np.ndarray | None) -> dict[str, Any]:
    """The columns name[0], name[1], … of a vector, if there is one."""
    return {} if vector is None else {f"{name}[{i}]": x for i, x in enumerate(vector.tolist())}


def _extremes(torus: Torus) -> dict[str, float]:
    """The range of the first coordinate that is neither an angle nor the section's. Tori of any kind have one."""
    state, system = torus._state, torus.system
    skipped = {*system.angles, system.section and system.section.coordinate}
    if (row := next((i for i in range(system.model.dimension) if i not in skipped), None)) is None:
        return {}
    shape = [n * max(1, _FINE // n if state.layout.axes < 3 else 1) for n in state.layout.shape]
    layout = Layout(state.layout.team, shape)
    values = Transform(layout, 1).to_points(resample(state.coefficients[row : row + 1], state.layout, layout))
    highest, lowest = layout.team.max(np.array([values.max(initial=-np.inf), -values.min(initial=np.inf)]))
    return {f"max[{row}]": float(highest), f"min[{row}]": float(-lowest)}
