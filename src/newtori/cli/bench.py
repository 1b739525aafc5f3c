"""newtori bench"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from newtori.bench import baselines, meter, model, scaling, studies
from newtori.bench.meter import Row
from newtori.checks import whole
from newtori.cli import cases, report
from newtori.errors import InputError
from newtori.files import arrays, atomic, export
from newtori.files.model import build_system
from newtori.files.record import Source
from newtori.grid import Team
from newtori.grid.layout import ladder
from newtori.log import log, muted
from newtori.models import System
from newtori.plots.scaling import draw_benchmark
from newtori.profiling import STAGES
from newtori.torus import Torus

_SIZES = ((2**12, 2**14, 2**16), (128, 256, 512), (16, 32, 64), (8, 12, 16))  # by default, for m = 1, 2, 3 and more
_SHOWN = ["study", "kind", "ranks", "dimension", "grid", "seconds", "evaluations", "iteration_seconds", "speedup"]
_SHOWN += ["peak_mb_by_rank"]


def command(arguments: argparse.Namespace, team: Team) -> None:
    bench = _Bench(arguments, team)
    rows: list[Row] = []
    try:
        for study in dict.fromkeys(arguments.study):
            for row in getattr(bench, study)():
                rows.append({"study": study} | row)
                team.lead(lambda: _write_table(bench.folder / "bench.csv", rows))
                if "seconds" in row:
                    log.info("%s: %s ranks, %s points, %.3g s", study, row["ranks"], row["points"], row["seconds"])
    finally:
        if team.leads:
            bench.scratch.unlink(missing_ok=True)
    team.lead(lambda: _draw(bench.folder / "bench.png", rows))
    if arguments.json:
        report.show(team, {"rows": rows}, as_json=True)
    elif team.leads:
        tables = _text([row for row in rows if not row["study"].endswith("model")], _SHOWN), *_scaling_tables(rows)
        print(*tables, sep="\n\n", flush=True)


class _Bench:
    """Each study is a method that yields its rows on every rank."""

    def __init__(self, arguments: argparse.Namespace, team: Team) -> None:
        self.world, self.repeat = team, whole("--repeat", arguments.repeat)
        doublings = [2**i for i in range(team.size.bit_length())]
        self.ranks = sorted({whole("--ranks", count) for count in arguments.ranks or (*doublings, team.size)})
        if self.ranks[-1] > team.size:
            raise InputError(f"--ranks {self.ranks[-1]} needs that many ranks, as in ./run -n {self.ranks[-1]} bench")
        sizes = [whole("--sizes", size, 4) for size in arguments.sizes or ()]
        self.source, self.system = cases.open_case(arguments, team)
        self.folder = arguments.output or Path(f"{arguments.case.stem}-bench")
        self.scratch = self.folder / ".scratch.h5"
        team.lead(self._prepare)
        torus = cases.solve_case(self.source, self.system, team)._solved  # plans, compiles, and fails early if it must
        self.axes, self._equation = len(torus.grid), torus._state.equation
        self._dimensions = [whole("--dimensions", d) for d in arguments.dimensions or ()]
        self.sizes = sizes or _default_sizes(torus)

    def strong(self) -> Iterator[Row]:
        rows = []
        for count in self.ranks:
            rows.append(self._whole_solve(count, self._solve))
            gains = {"speedup": "seconds", "critical_speedup": "critical_seconds"}
            gains = {name: rows[0][column] / rows[-1][column] for name, column in gains.items()}
            yield rows[-1] | gains | scaling.serial_shares(rows[0], rows[-1])
        if len(rows) > 1:
            yield from ({"study": "solve-model"} | row for row in scaling.predict(rows))

    def weak(self) -> Iterator[Row]:
        for count in self.ranks:
            yield self._step(count, [self.sizes[0] * count] + [self.sizes[0]] * (self.axes - 1))

    def growth(self) -> Iterator[Row]:
        rows = []
        for size in self.sizes:
            rows.append(self._step(self.ranks[-1], [size] * self.axes))
            yield rows[-1]
        if self.ranks[-1] > 1 and self.axes > 1:
            yield from ({"study": "model"} | row for row in model.predict(rows))

    def states(self) -> Iterator[Row]:
        d = self.system.model.dimension
        for dimension in self._dimensions or (d, 2 * d, 4 * d):
            with self.world.agreement():
                source, system = _resized(self.source, self.system, dimension)
            yield self._whole_solve(self.ranks[-1], partial(_solve_quietly, source, system))

    def baseline(self) -> Iterator[Row]:
        if self.system.model.semilinear and self._equation.section:
            rows = self._on(1, lambda team: baselines.return_map(self._solve(team), self.repeat))
        else:
            rows = [self._on(1, lambda team, kind=kind: self._compared(team, kind)) for kind in ("auto", "dense")]
        yield from (row | {"speedup": rows[-1]["seconds"] / row["seconds"]} for row in rows)

    def _solve(self, team: Team, **options: str) -> Torus:
        tables = self.source.tables | {"solver": self.source.tables["solver"] | options}
        return _solve_quietly(replace(self.source, tables=tables), self.system, team)

    def _whole_solve(self, count: int, solve: Callable[[Team], Torus]) -> Row:
        return self._on(count, lambda team: studies.whole_solve(team, solve, self.scratch, self.repeat))

    def _compared(self, team: Team, kind: str) -> Row:
        tori = [self._solve(team, preconditioner=kind) for _ in range(1 if kind == "dense" else self.repeat)]
        grid, seconds = tori[0]._state.layout, min(torus.seconds for torus in tori)
        facts = {"grid": "x".join(map(str, grid.shape)), "points": grid.size, "seconds": seconds}
        return {"kind": kind, "ranks": 1, **facts, "error": tori[0].error}

    def _step(self, count: int, shape: list[int]) -> Row:
        return self._on(count, lambda team: studies.one_step(self._solve(team), shape, self.scratch, self.repeat))

    def _on(self, count: int, work: Callable[..., Any]) -> Any:
        """What `work(team)` gives on the first `count` ranks, on every rank."""
        found = None
        with meter.first_ranks(self.world, count) as team:
            if team:
                found = work(team)
        return self.world.broadcast(found)

    def _prepare(self) -> None:
        atomic.make_directory(self.folder)
        for path in (self.folder / "bench.csv", self.folder / "bench.png"):
            atomic.require_writable(path)
            if path.exists():
                log.warning("%s existed, and is kept as %s", path, path.rename(atomic.spare_name(path)))


def _solve_quietly(source: Source, system: System, team: Team) -> Torus:
    with muted():  # the first solve has shown the notes
        return cases.solve_case(source, system, team)


def _default_sizes(torus: Torus) -> list[int]:
    """Points along each axis: up to the torus's own where a finer grid would cost too much."""
    axes, equation = len(torus.grid), torus._state.equation
    if equation.is_large or torus.whole:
        return [ladder(max(torus.grid) * share, fine=True) for share in (0.5, 0.7, 1)]
    return list(_SIZES[min(axes + 1 if equation.is_expensive else axes - 1, len(_SIZES) - 1)])


def _resized(source: Source, system: System, dimension: int) -> tuple[Source, System]:
    """The case with so many states. The point of its guess is stretched to fit, which suits a line of sites."""
    tables = {name: dict(table) for name, table in source.tables.items()}
    if "modes" in system.parameters and system.name:
        tables["parameters"]["modes"] = dimension
    elif "dimension" in tables["system"] and (keys := tables["guess"].keys() & {"start", "mean", "periodic"}):
        tables["system"]["dimension"], key = dimension, keys.pop()
        point = np.ravel(arrays.point(key, tables["guess"][key], system.dimension))
        tables["guess"][key] = point[np.arange(dimension) * len(point) // dimension].tolist()
    else:
        raise InputError("--study states needs a model that takes any system.dimension, and a point for its guess")
    return replace(source, tables=tables), build_system(tables["system"], tables["parameters"])


def _write_table(path: Path, rows: list[Row]) -> None:
    export.write_rows(
        path, [{name: f"{x:.6g}" if isinstance(x, float) else x for name, x in row.items()} for row in rows]
    )


def _draw(path: Path, rows: list[Row]) -> None:
    with atomic.replacing(path) as file:
        draw_benchmark(rows, file)


def _scaling_tables(rows: list[Row]) -> Iterator[str]:
    """The stages of the strong-scaling study, and its model."""
    parts = "slowest", "waiting", "serial_share"
    if strong := [row for row in rows if row["study"] == "strong"]:
        whole = {"slowest": "critical_seconds", "waiting": "waiting_seconds", "serial_share": "serial_share"}
        columns = {stage: {part: f"{stage}_{part}" for part in parts} for stage in STAGES} | {"all": whole}
        lines = [
            {"stage": stage, "ranks": row["ranks"]} | {part: row[name] for part, name in names.items() if name in row}
            for stage, names in columns.items()
            for row in strong
        ]
        yield "Seconds by stage, with a core for each rank and a free network:\n" + _text(
            lines, ("stage", "ranks", *parts)
        )
    if modelled := [row for row in rows if row["study"] == "solve-model"]:
        names = "ranks", "modelled_seconds", "speedup", "critical_seconds", "predicted_critical_seconds"
        yield "A model of the whole solve, not a measurement:\n" + _text(modelled, names)


def _text(rows: list[Row], shown: Sequence[str]) -> str:
    names = [name for name in shown if any(name in row for row in rows)]
    cells = [[f"{x:.4g}" if isinstance(x := row.get(name, ""), float) else str(x) for name in names] for row in rows]
    widths = [max(map(len, column)) for column in zip(names, *cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in (names, *cells))
