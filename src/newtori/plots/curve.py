"""A circle, in two or three of its coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np

from newtori.plots.mesh import Mesh, mesh_of, sketch
from newtori.torus import Torus

_FEWEST, _MOST = 1024, 8192  # points on a drawn curve


def circle_mesh(torus: Torus) -> Mesh:
    """Collective."""
    return mesh_of(sketch(torus, [int(np.clip(torus.grid[0], _FEWEST, _MOST))])).closed()


def draw_curve(ax: Any, mesh: Mesh, names: list[str], **style: Any) -> None:
    """Angles that wind are reduced to one period, and the line is lifted where they jump."""
    points = np.array([mesh.values[name] for name in names])
    periods = np.array([[mesh.period(name)] for name in names])
    laps = np.floor(points / periods) * np.array([[mesh.winds(name)] for name in names])
    jumps = 1 + np.flatnonzero(np.diff(laps).any(axis=0))
    ax.plot(*np.insert(points - periods * laps, jumps, np.nan, axis=1), **style)
    for letter, name in zip("xyz", names, strict=False):
        if mesh.winds(name):
            ax.set(**{f"{letter}lim": (0, mesh.period(name))})
