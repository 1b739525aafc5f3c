"""A torus with its manifolds: their series, or the orbits that they have been grown to."""

from typing import Any

import numpy as np

from newtori.errors import InputError
from newtori.plots import coordinates, sheets
from newtori.plots.canvas import ACCENT, BLUE, Canvas, Choices
from newtori.plots.mesh import Mesh, has_equations, mesh_of, require_equations, sketch
from newtori.plots.projection import frame, label_axes
from newtori.torus import Torus

INKS = {"unstable": ACCENT, "stable": BLUE}
_LINES = 120  # on each side of a flow's manifold
_DOTS = 4000  # the same for a map


def manifold(torus: Torus, canvas: Canvas, choices: Choices) -> None:
    sheets.require_time(choices.time, choices.section, choices.orbits)
    torus = torus._solved
    if not torus._record.manifolds:
        require_equations(torus, "finding the manifolds")
    found = {name: each for name, each in Torus(torus._record).manifolds().items() if choices.manifold in (None, name)}
    if not found:
        raise InputError(f"this torus has no {choices.manifold} manifold")
    is_continuous = torus._record.has_frequencies
    between = is_continuous and choices.time is not None and not torus.whole and has_equations(torus)
    side = {0: 8, 1: 48 if between else 512, 2: 48}.get(len(torus.grid), 12)
    mesh = mesh_of(sketch(torus, side), 96 if between else 0).closed()
    count = canvas.given or min(torus.system.model.dimension + len(torus.grid), 3 if torus.system.positions else 2)
    names = coordinates.chosen(mesh, torus.system, choices.coordinates, count)
    ax = canvas.axes(len(names))
    for name, each in found.items():
        if choices.time is None:
            values = sheets.of_series(each)
        else:
            orbits = choices.orbits or (_LINES if is_continuous else _DOTS)
            values = sheets.of_orbits(each, choices.time, choices.section, orbits)
        columns = sheets.columns(values, names)
        style = {"color": INKS[name], "label": name, "rasterized": True}
        if is_continuous or choices.time is None:
            _lines(ax, columns, linewidth=0.45, alpha=0.6, **style)
        else:
            ax.plot(*(_reduced(mesh, name, values[name]).ravel() for name in names), ".", ms=1, mew=0, **style)
    marker, width = "" if torus.grid or between else "o", 1.4 if len(mesh.axes) < 2 else 0.4
    _lines(ax, [mesh.values[name] for name in names], color="0.1", linewidth=width, marker=marker)
    if len(names) == 3 and not canvas.given:
        frame(ax, mesh, names)
    label_axes(ax, mesh, names)
    for handle in ax.legend(frameon=False, markerscale=8).get_lines():
        handle.set(linewidth=2, alpha=1)


def _lines(ax: Any, values: list[np.ndarray], **style: Any) -> None:
    """Draws a line along the last axis for each of the others."""
    rows = [np.reshape(each, (-1, each.shape[-1])) for each in values]
    rows = [each[:: len(each) // 600 + 1] for each in rows]
    ax.plot(*(np.pad(each, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for each in rows), **style)


def _reduced(mesh: Mesh, name: str, values: np.ndarray) -> np.ndarray:
    return values % mesh.period(name) if mesh.winds(name) or name in mesh.radians else values
