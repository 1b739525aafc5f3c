"""A circle among the orbits near it."""

import itertools
from dataclasses import replace

import numpy as np

from newtori.equations import Equation
from newtori.equations.forms import single_step
from newtori.errors import InputError
from newtori.manifolds.sheet import images
from newtori.plots import coordinates
from newtori.plots.canvas import ACCENT, Canvas, Choices
from newtori.plots.mesh import Mesh, members, require_equations, sketch
from newtori.plots.projection import circle_mesh, draw_curve, label_axes
from newtori.torus import Torus

_ORBITS = 80
_INKS = ("#274c77", "#6096ba", "#5c677d", "#3d7a80", "#8b98b0")


def portrait(torus: Torus, canvas: Canvas, choices: Choices) -> None:
    if len(torus.grid) != 1 or len(torus.system.forcing):
        raise InputError("a portrait shows a circle of an unforced map. For this torus, draw a projection")
    require_equations(torus, "a portrait")
    meshes, system = [circle_mesh(each) for each in members(torus)], torus.system
    equation = single_step(sketch(torus, 64)._ready.equation)
    assert equation
    mesh = meshes[0]
    names = coordinates.chosen(mesh, system, choices.coordinates, 2)
    if len(names) != 2 or not set(names) <= set(mesh.state):
        raise InputError("a portrait takes two coordinates of the state")
    rows = [mesh.state.index(name) for name in names]
    # Orbits of a dissipative map soon lie on the circle or far from it, so many short ones show more.
    count, length = (_ORBITS, 1000) if system.symplectic else (15 * _ORBITS, 24)
    iterates = choices.iterates or (min(length, 250) if equation.is_expensive else length)
    starts, window = _surroundings(mesh, names, count)
    windows = np.array([window, *(_surroundings(other, names, 1)[1] for other in meshes[1:])])
    window = list(zip(windows[..., 0].min(axis=0), windows[..., 1].max(axis=0), strict=True))
    wide = [row in system.angles and len(meshes) > 1 for row in rows]  # a chain may go all the way round
    for axis in np.flatnonzero(wide):
        window[axis] = 0.0, mesh.period(names[axis])
    with torus._state.layout.team.agreement(), np.errstate(all="ignore"):
        if torus.energy is not None:
            starts = _on_level(equation, starts, torus.energy, rows)
        orbits = _orbits(equation, starts, iterates, rows)

    ax = canvas.axes()
    for orbit, row, name, (low, high) in zip(orbits, rows, names, window, strict=True):
        if row in system.angles:
            first = 0 if mesh.winds(name) else (low + high) / 2 - mesh.period(name) / 2
            orbit[...] = first + (orbit - first) % mesh.period(name)
    size = 0.9 if orbits[0].size > 30_000 else 1.4
    for i, ink in enumerate(_INKS):
        ax.plot(*orbits[:, i :: len(_INKS)].reshape(2, -1), ".", color=ink, ms=1.5 * size, mew=0, rasterized=True)
    for each in meshes:
        for lap in (-1, 0, 1) if any(wide) else (0,):
            moved = replace(each, values=dict(each.values))
            for name in itertools.compress(names, wide):
                values, period = each.values[name], each.period(name)
                moved.values[name] = values + period * (lap - values.mean() // period)
            draw_curve(ax, moved, names, color=ACCENT, linewidth=1.8)
    label_axes(ax, mesh, names)
    ax.set(xlim=window[0], ylim=window[1])


def _surroundings(mesh: Mesh, names: list[str], count: int) -> tuple[np.ndarray, list[tuple[float, float]]]:
    """Points (d, count) on both sides of the circle, and the range of each axis that they fill."""
    circle = np.array([mesh.values[name] for name in mesh.state])
    starts = circle[:, (np.arange(count) * (2**0.5 - 1) % 1 * circle.shape[1]).astype(int)]
    across, window = np.linspace(-1, 1, count), []
    for name in names:
        row, values = mesh.state.index(name), mesh.values[name]
        if mesh.winds(name):
            window.append((0.0, mesh.period(name)))
            continue
        if any(map(mesh.winds, names)):
            margin = max(0.9 * np.ptp(values), 0.05 * abs(values.mean())) or 1.0
            starts[row] += (margin + np.ptp(values) / 2) * across
        else:
            margin = 0.35 * np.ptp(values) or 1.0
            starts[row] = values.mean() + (starts[row] - values.mean()) * (1.03 + across)
        window.append((values.min() - margin, values.max() + margin))
    return starts, window


def _on_level(equation: Equation, starts: np.ndarray, energy: float, shown: list[int]) -> np.ndarray:
    """Those starts that can be moved onto the energy level along the coordinates that the picture hides."""
    fixed = shown + ([equation.section.coordinate] if equation.section else [])
    if len(set(fixed)) == equation.dimension:
        return starts
    for _ in range(20):
        gradient = np.array(equation.energy_gradient(starts))
        gradient[fixed] = 0
        starts = starts - gradient * (equation.energy(starts) - energy) / (gradient**2).sum(axis=0)
        starts = starts[:, np.isfinite(starts).all(axis=0)]
    return starts[:, abs(equation.energy(starts) - energy) <= 1e-8 * (1 + abs(energy))]


def _orbits(equation: Equation, x: np.ndarray, iterates: int, rows: list[int]) -> np.ndarray:
    """Two coordinates of each orbit, (2, orbits, iterates), and NaN after it has escaped."""
    result, alive = np.full((2, x.shape[1], iterates), np.nan), np.arange(x.shape[1])
    far = 1e6 * (1 + abs(x).max(initial=0))
    for j in range(iterates):
        if not len(alive):
            break
        x = images(equation, x, np.empty((0, x.shape[1])))
        stays = (abs(x) < far).all(axis=0)
        x, alive = x[:, stays], alive[stays]
        result[:, alive, j] = x[rows]
    return result
