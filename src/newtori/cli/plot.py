"""newtori plot"""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import Any

from newtori.checks import whole
from newtori.cli import outputs
from newtori.cli.arguments import PICTURE_FORMATS
from newtori.files import atomic
from newtori.grid.team import Team
from newtori.linear import backend
from newtori.log import log
from newtori.plots import kinds
from newtori.plots.canvas import Canvas, Choices
from newtori.plots.mesh import has_equations
from newtori.torus import Torus


def command(arguments: argparse.Namespace, team: Team) -> int:
    if (arguments.kind or "").lower() in ("multipliers", "manifold") or arguments.manifold or arguments.time:
        backend.start([])  # they may have to be computed, and every rank must start PETSc
    team.lead(lambda: _plot(arguments))
    return 0


def _plot(arguments: argparse.Namespace) -> None:
    tag = f"-{arguments.kind}" if arguments.kind in kinds.KINDS else ""
    output, form = outputs.destination(arguments, PICTURE_FORMATS, tag)
    dpi = whole("--dpi", arguments.dpi, 20, 1200)
    source = arguments.result if arguments.result.is_dir() else outputs.open_alone(arguments)
    section = outputs.section_of(arguments.section, source) if isinstance(source, Torus) else arguments.section
    given: dict[str, Any] = {field.name: getattr(arguments, field.name) for field in fields(Choices)}
    given["section"] = section
    choices = Choices(**given)
    is_default = not (arguments.kind or choices.coordinates)
    if is_default and isinstance(source, Torus) and not (has_equations(source) or source._record.manifolds):
        better = kinds.best_kind(source)
        if source.power > 1 and not source.whole:
            log.info("drawing one torus of a chain of %d. --run-model runs its model file, and gives all", source.power)
        if better not in ("projection", "field") and "file" in source._record.source.tables.get("system", {}):
            log.info("drawing the torus alone. --run-model runs its model file, and gives the %s picture", better)

    from matplotlib.figure import Figure  # without pyplot, no backend is chosen and no screen is sought

    canvas = Canvas(Figure)
    kinds.draw(source, arguments.kind, canvas, choices)
    if arguments.title is not None:
        canvas.title(arguments.title)
    with atomic.replacing(output) as file:
        canvas.ax.figure.savefig(file, format=form, dpi=dpi)
    print(output, flush=True)
