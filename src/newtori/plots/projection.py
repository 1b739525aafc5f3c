"""A torus in two or three of its coordinates: a curve, a surface, the faces of a box, or a cloud."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from newtori.errors import InputError
from newtori.plots import coordinates
from newtori.plots.canvas import Canvas, Choices, mark_angle, symbol
from newtori.plots.mesh import Mesh, members, mesh_of, require_flow, sketch
from newtori.torus import Torus

_SIDES = {2: 96, 3: 40, 4: 18}  # points along each axis of a drawn m-torus
_FLOW_SIDES = {0: (8, 512), 1: (64, 144), 2: (24, 32), 3: (12, 16)}  # the same for a flow, and then its phases
_PANES = {"x": "0.945", "y": "0.97", "z": "0.92"}  # unequal greys, so that the corner of the box shows
_MOST_VALUES = 2**25
_CLOUD = 30_000  # points
_CURVE_POINTS = 1024, 8192  # the fewest and the most


def projection(torus: Torus, canvas: Canvas, choices: Choices) -> None:
    if not (axes := len(torus.grid)):
        raise InputError("a fixed point has no shape to draw; draw its multipliers, its manifolds or its family")
    side = min(_SIDES.get(axes, 8), int((_MOST_VALUES / torus.system.model.dimension) ** (1 / axes)))
    meshes = [circle_mesh(each) if axes == 1 else mesh_of(sketch(each, side)).closed() for each in members(torus)]
    _draw(meshes[0], torus, canvas, choices, meshes[1:])


def flow(torus: Torus, canvas: Canvas, choices: Choices) -> None:
    if torus._solved.whole:
        return projection(torus._solved, canvas, choices)
    require_flow(torus)
    side, phases = _FLOW_SIDES.get(len(torus.grid), (6, 12))
    _draw(mesh_of(sketch(torus, side), phases).closed(), torus, canvas, choices)


def label_axes(ax: Any, mesh: Mesh, names: list[str]) -> None:
    for letter, name in zip("xyz", names, strict=False):
        axis = getattr(ax, f"{letter}axis")
        axis.set_label_text(symbol(name))
        if mesh.winds(name) and mesh.period(name) == 2 * np.pi:
            mark_angle(axis, np.array([0, 2 * np.pi]) if len(mesh.axes) == 1 else mesh.values[name])


def _draw(mesh: Mesh, torus: Torus, canvas: Canvas, choices: Choices, others: Sequence[Mesh] = ()) -> None:
    """The `others` are the rest of a chain."""
    axes = len(mesh.axes)
    names = coordinates.chosen(mesh, torus.system, choices.coordinates, canvas.given or min(axes + 1, 3))
    if axes > 1:
        _draw_colored([mesh, *others], names, _color(mesh, torus, names, choices), canvas)
    elif choices.color_by is None:
        ax = canvas.axes(len(names))
        for each in (mesh, *others):
            draw_curve(ax, each, names, linewidth=1.4, **({} if each is mesh else {"color": ax.lines[-1].get_color()}))
    else:
        raise InputError("a circle is drawn in one colour; give that coordinate as a third axis instead")
    if len(names) == 3 and not canvas.given:
        is_space = set(names) == set(mesh.state[: torus.system.positions])
        frame(canvas.ax, mesh, names, to_scale=is_space)
    label_axes(canvas.ax, mesh, names)


def frame(ax: Any, mesh: Mesh, names: list[str], *, to_scale: bool = False) -> None:
    """The box and the viewpoint of 3-D axes of our own."""
    from matplotlib.ticker import MaxNLocator

    is_graph = len(mesh.axes) == 2 and mesh.winds(names[0]) and not mesh.winds(names[2])
    sides = np.array([1, 1, 0.5 if is_graph else 0.9])
    if to_scale:
        sides = np.array([np.ptp(mesh.values[name]) for name in names])
        sides = np.maximum(sides, sides.max() / 2)
    for letter, name, side in zip("xyz", names, sides, strict=True):
        axis = getattr(ax, f"{letter}axis")
        axis.set_pane_color(_PANES[letter])
        axis.set_rotate_label(False)
        axis.set_major_locator(MaxNLocator(4 if side > 0.6 * sides.max() else 3, steps=[1, 2, 5, 10]))
        axis.set_tick_params(labelsize="small", pad=8 if letter == "z" else 1)
        axis.labelpad = 18 if letter == "z" else 6
        if to_scale:
            middle = (mesh.values[name].min() + mesh.values[name].max()) / 2
            ax.set(**{f"{letter}lim": (middle - 0.53 * side, middle + 0.53 * side)})
    ax.grid(False)
    ax.view_init(*((20, -35) if to_scale else (38, -62) if is_graph else (28, -58)))
    ax.set_box_aspect(sides, zoom=0.95)


def _color(mesh: Mesh, torus: Torus, names: list[str], choices: Choices) -> str:
    """By default the height of a graph, or else the widest coordinate that the axes leave out."""
    if choices.color_by is not None:
        return coordinates.named(mesh, choices.color_by)
    if len(names) == 3 and mesh.winds(names[0]) and not mesh.winds(names[2]):
        return names[2]
    return next((name for name in coordinates.widest(mesh, torus.system) if name not in names), names[-1])


def _draw_colored(meshes: list[Mesh], names: list[str], color: str, canvas: Canvas) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    ax, mesh = canvas.axes(len(names)), meshes[0]
    parts = np.array([[each.values[name] for name in [*names, color]] for each in meshes])
    colors = ScalarMappable(Normalize(parts[:, -1].min(), parts[:, -1].max()), "viridis")
    turns = np.array([mesh.turns[name] for name in names])
    is_chart = len(names) == len(mesh.axes) == np.linalg.matrix_rank(turns)  # the axes are angles, and tell all
    if len(mesh.axes) == 2 and len(names) == 3:
        _surfaces(ax, list(parts), colors)
    elif is_chart and len(names) == 2:
        ax.pcolormesh(*parts[0], shading="gouraud", norm=colors.norm, cmap=colors.cmap, rasterized=True)
    elif is_chart:
        _surfaces(ax, [np.take(parts[0], end, axis) for axis in (1, 2, 3) for end in (0, -1)], colors)
    else:
        *place, shade = np.hstack([_scattered(data) for data in parts])
        ax.scatter(*place, c=shade, s=1.5, linewidths=0, norm=colors.norm, cmap=colors.cmap, rasterized=True)
    if color not in names[2:]:  # the height has its scale already
        canvas.colorbar(colors, symbol(color))


def _surfaces(ax: Any, sheets: list[np.ndarray], colors: Any) -> None:
    """Each sheet is (x, y, z, colour) on a grid. They make one collection, so that its cells are sorted by depth."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    corners = [np.stack([s[:, :-1, :-1], s[:, 1:, :-1], s[:, 1:, 1:], s[:, :-1, 1:]]) for s in sheets]
    cells = np.concatenate([each.reshape(4, 4, -1) for each in corners], axis=-1).transpose(2, 0, 1)
    places, paint = cells[..., :3], colors.to_rgba(cells[..., 3].mean(axis=1))
    # Light falls on the surface as it is seen, with every axis stretched to the same length, and on both sides.
    seen = places / np.maximum(np.ptp(places, axis=(0, 1)), 1e-300)
    normals = np.cross(seen[:, 2] - seen[:, 0], seen[:, 3] - seen[:, 1])
    facing = abs(normals @ [0.25, -0.55, 0.8]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    paint[:, :3] *= 0.65 + 0.35 * np.minimum(facing, 1)[:, None]
    had_data = ax.has_data()
    ax.add_collection3d(Poly3DCollection(places, facecolors=paint, edgecolors=paint, linewidths=0.3, rasterized=True))
    ax.auto_scale_xyz(*places.reshape(-1, 3).T, had_data)


def _scattered(data: np.ndarray) -> list[np.ndarray]:
    """Values between the grid's points, whose own rows would show as stripes."""
    from scipy.ndimage import map_coordinates

    where = np.random.default_rng(0).random((data.ndim - 1, _CLOUD)) * (np.array(data.shape[1:])[:, None] - 1)
    return [map_coordinates(values, where, order=1) for values in data]


def circle_mesh(torus: Torus) -> Mesh:
    """A closed mesh fine enough for a smooth curve. Collective."""
    return mesh_of(sketch(torus, int(np.clip(torus.grid[0], *_CURVE_POINTS)))).closed()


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
