"""The picture of a benchmark."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from newtori.profiling import PHASES, STAGES

TITLES = {
    "strong": "Strong scaling: the whole solve",
    "solve-model": "Model, not measured: the whole solve",
    "weak": "Weak scaling: one Newton step",
    "growth": "Growth: one GMRES iteration",
    "model": "Model, not measured: one iteration alone",
    "baseline": "Baseline",
}


def draw_benchmark(rows: Sequence[dict[str, Any]], file: Any) -> None:
    from matplotlib.figure import Figure

    studies = [study for study in TITLES if any(row["study"] == study for row in rows)]
    figure = Figure(figsize=(4.2 * len(studies), 3.8), layout="constrained")
    for study, ax in zip(studies, figure.subplots(1, len(studies), squeeze=False)[0], strict=True):
        draw = {"growth": _growth, "model": _model, "solve-model": _stages, "baseline": _baseline}.get(study, _phases)
        draw(ax, [row for row in rows if row["study"] == study])
        if study == "solve-model":
            paths = [(row["ranks"], row["critical_seconds"]) for row in rows if row["study"] == "strong"]
            ax.loglog(*np.transpose(paths), "ko", label="critical path")
            ax.legend(fontsize="x-small", ncols=3, loc="upper center", frameon=False)
        ax.set_title(TITLES[study], fontsize="medium")
    figure.savefig(file, format="png", dpi=130)


def _phases(ax: Any, rows: list[dict[str, Any]]) -> None:
    bottom = np.zeros(len(rows))
    for phase in (*PHASES, "other"):
        heights = [row[phase] for row in rows]
        ax.bar(range(len(rows)), heights, 0.6, bottom, label=phase)
        bottom += heights
    ax.set_xticks(range(len(rows)), [f"{row['ranks']}\n{row['grid']}" for row in rows], fontsize="small")
    ax.set(xlabel="ranks and grid", ylabel="seconds", ylim=(0, 1.4 * bottom.max()))
    ax.legend(fontsize="x-small", ncols=3, loc="upper center", frameon=False)


def _growth(ax: Any, rows: list[dict[str, Any]]) -> None:
    points = np.array([row["points"] for row in rows])
    for name in ("iteration", "operator", "bare_fft"):
        ax.loglog(points, [row[f"{name}_seconds"] for row in rows], "o-", label=name.replace("_fft", " FFTW"))
    ideal = points * np.log(points)
    ax.loglog(points, ideal / ideal[0] * rows[0]["iteration_seconds"], "k:", label="N log N")
    ax.set(xlabel="grid points N", ylabel="seconds")
    ax.legend(fontsize="small", frameon=False)


def _model(ax: Any, rows: list[dict[str, Any]]) -> None:
    for grid in dict.fromkeys(row["grid"] for row in rows):
        points = [(row["ranks"], row["speedup"]) for row in rows if row["grid"] == grid]
        ax.loglog(*np.transpose(points), "--", label=grid)
    ax.set(xlabel="ranks", ylabel="speed-up")
    ax.legend(fontsize="small", frameon=False)


def _stages(ax: Any, rows: list[dict[str, Any]]) -> None:
    ranks, totals = [row["ranks"] for row in rows], [row["modelled_seconds"] for row in rows]
    for name, column in {**{stage: f"{stage}_slowest" for stage in STAGES}, "network": "network_seconds"}.items():
        ax.loglog(ranks, [row[column] or np.nan for row in rows], "--", linewidth=1, label=name)
    ax.loglog(ranks, totals, "k--", label="all")
    ax.set(xlabel="ranks", ylabel="seconds", ylim=(min(totals) / 100, 10 * max(totals)))


def _baseline(ax: Any, rows: list[dict[str, Any]]) -> None:
    ax.bar_label(ax.bar([row["kind"] for row in rows], [row["seconds"] for row in rows], 0.6, log=True), fmt="%.3g")
    ax.set(ylabel="seconds")
