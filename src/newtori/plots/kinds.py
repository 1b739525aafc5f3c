"""The kinds of picture, and which one suits a torus."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from newtori.api.records import load
from newtori.errors import InputError, Undefined, unknown_name
from newtori.plots.canvas import Canvas, Choices, caption
from newtori.plots.coordinates import listed
from newtori.plots.diagnostics import history, multipliers, spectrum
from newtori.plots.family import family
from newtori.plots.field import field, is_extended
from newtori.plots.manifold import manifold
from newtori.plots.mesh import has_equations
from newtori.plots.portrait import portrait
from newtori.plots.projection import flow, projection
from newtori.torus import Torus

# Each kind, with the choices that it heeds.
KINDS: dict[str, tuple[Callable[[Any, Canvas, Choices], None], tuple[str, ...]]] = {
    "portrait": (portrait, ("coordinates", "iterates")),
    "projection": (projection, ("coordinates", "color_by")),
    "flow": (flow, ("coordinates", "color_by")),
    "field": (field, ("iterates",)),
    "spectrum": (spectrum, ()),
    "history": (history, ()),
    "multipliers": (multipliers, ()),
    "manifold": (manifold, ("coordinates", "manifold", "time", "section", "orbits")),
    "family": (family, ("coordinates", "others")),
}


def plot(
    source: Torus | str | os.PathLike | Sequence[str | os.PathLike],
    kind: str | None = None,
    ax: Any = None,
    *,
    coordinates: Sequence[str | int] | str | None = None,
    color_by: str | int | None = None,
    iterates: int | None = None,
    manifold: str | None = None,
    time: float | None = None,
    section: Any = None,
    orbits: int | None = None,
) -> Any:
    """Draws a torus, a result file or a family's directory on `ax`, or on a new pyplot figure, and returns the axes.

    `kind` is portrait, projection, flow, field, spectrum, history, multipliers, manifold or family; by default,
    whichever shows the source best. `coordinates` are two or three names or indices, or a family's columns.
    `color_by` is the coordinate that colours a surface, and `iterates` the length of the orbits in a portrait or a
    field. Several directories give one diagram. `manifold` names one of the two; the rest are as in its `grow`.
    Collective: every rank draws the same picture, so let one of them save it.
    """
    others: list[Any]
    source, *others = source if isinstance(source, list | tuple) and source else [source]
    paths: list[Any] = others if isinstance(source, Torus) else [source, *others]
    if not all(isinstance(each, str | os.PathLike) for each in paths):
        raise InputError("plot needs a torus, or the path of a result or of a family's directory")
    if ax is not None and not hasattr(ax, "set_xlabel"):
        raise InputError("ax must be one matplotlib Axes")
    if not isinstance(source, Torus):
        source = Path(paths[0]) if Path(paths[0]).is_dir() else load(paths[0])
    canvas = Canvas(_pyplot_figure, ax)
    choices = Choices(listed(coordinates), color_by, iterates, manifold, time, section, orbits, [*map(Path, others)])
    draw(source, kind, canvas, choices)
    return canvas.ax


def draw(source: Torus | Path, kind: str | None, canvas: Canvas, choices: Choices) -> None:
    """Draws this kind of picture, or without one the kind that suits the source and the choices. Collective."""
    name = str(kind).lower() if kind else _default(source, canvas, choices)
    if name not in KINDS:
        raise unknown_name("kind of picture", name, KINDS)
    if isinstance(source, Path) and name != "family":
        raise InputError(f"{source} is a directory; for a {name}, name one result in it")
    if isinstance(source, Torus) and name == "family":
        raise InputError("a family is drawn from the directory that `newtori continue` wrote")
    picture, heeded = KINDS[name]
    for option, value in vars(choices).items():
        if option not in heeded and value not in (None, [], ()):
            raise InputError(f"{option} does not apply to the {name} picture")
    try:
        picture(source, canvas, choices)
    except Undefined as reason:
        if kind or name == "manifold" or not isinstance(source, Torus):
            raise InputError(f"cannot draw the {name}: {reason}. Draw a projection instead") from None
        projection(source, canvas, choices)
    if isinstance(source, Torus):
        canvas.title(caption(source))


def best_kind(torus: Torus) -> str:
    """What shows this torus best, given its equations."""
    system = torus.system
    if is_extended(torus):
        return "field"
    if not torus.grid:
        return "flow" if system.section or system.period else "multipliers"
    if torus._solved is not torus:
        return "flow"
    if torus.whole or len(torus.grid) > 1 or len(system.forcing):
        return "projection"
    if system.model.dimension - (system.section is not None) - (torus.energy is not None) == 2:
        return "portrait"
    if torus.status != "converged" or not (system.section or system.period):
        return "projection"
    return "field" if system.profile(np.zeros((system.model.dimension, 1))) else "flow"


def _default(source: Torus | Path, canvas: Canvas, choices: Choices) -> str:
    if isinstance(source, Path):
        return "family"
    is_manifold = any(each is not None for each in (choices.manifold, choices.time, choices.section, choices.orbits))
    has_other_choices = choices.color_by is not None or choices.iterates is not None
    if is_manifold or (source._solved._record.manifolds and not has_other_choices and not is_extended(source)):
        return "manifold"
    if choices.coordinates or not (has_equations(source) or is_extended(source)):
        return "projection"
    kind = best_kind(source)
    return "projection" if canvas.given == 3 and kind != "flow" else kind


def _pyplot_figure(**options: Any) -> Any:
    from matplotlib import pyplot

    return pyplot.figure(**options)
