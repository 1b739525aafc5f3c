"""Families against their parameter: solid where the tori are stable and dashed where not, with the events marked."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from newtori.errors import InputError, unknown_name
from newtori.files.family import Summary, read
from newtori.plots.canvas import ACCENT, Canvas, Choices, literal

_LOGARITHMIC = ("sobolev_norm", "error")
_LABELS = {"sobolev_norm": "Sobolev norm", "modulus": "modulus of the multipliers"}
_MARKERS = {"fold": "o", "doubling": "D", "hopf": "s", "branch": "^"}
_UNSTABLE = ("repelling", "hyperbolic", "unstable")


def family(folder: Path, canvas: Canvas, choices: Choices) -> None:
    families = [read(each) for each in (folder, *choices.others)]
    parameter, table, breakup = families[0].parameter, families[0].table, families[0].breakup
    words = [str(word) for word in choices.coordinates] or [_default_column(families)]
    if len(words) > 2:
        raise InputError("a family takes one column to draw against its parameter, or two columns")
    across, up = [parameter, *words][-2:]
    x, columns = _columns(table, across)[0], _columns(table, up)
    ax, kinds = canvas.axes(), set[str]()
    for each in families:
        if x not in each.table:
            raise InputError(f"the family {each.name} has no column {x}; it varies {each.parameter}")
        for name in (names := _columns(each.table, up)):
            parts = itertools.compress([each.name, name], [len(families) > 1, len(names) > 1])
            _draw(ax, each, x, name, literal(", ".join(parts)), kinds)
    if columns[0] in _LOGARITHMIC and (table[columns[0]] > 0).any():
        ax.set_yscale("log")
    if marked := breakup if x == parameter else None:
        value, uncertainty = marked
        digits = min(max(-math.floor(math.log10(uncertainty)), 0), 12) if uncertainty > 0 else 6
        label = f"breakup at {value:.{digits}f} ± {uncertainty:.{digits}f}"
        ax.axvline(value, color=ACCENT, linestyle="--", linewidth=1, label=label)
        ax.axvspan(value - uncertainty, value + uncertainty, color=ACCENT, alpha=0.15, linewidth=0)
    y = columns[0] if len(columns) == 1 else up
    ax.set(xlabel=literal(_LABELS.get(x, x)), ylabel=literal(_LABELS.get(y, y)))
    ax.grid(alpha=0.25)
    if marked or kinds or len(columns) > 1 or len(families) > 1:
        ax.legend(frameon=False, fontsize="small" if len(columns) > 1 else None)
    count = sum(len(each.types) for each in families)
    canvas.title(f"{', '.join(each.name for each in families)}: {count} tor{'us' if count == 1 else 'i'}")


def _draw(ax: Any, family: Summary, x: str, y: str, label: str, kinds: set[str]) -> None:
    """Column y against column x. An event is a point of the curve, at which the style may change.

    `kinds` gathers the kinds of event that the legend has already.
    """
    nodes: list[tuple[float, float, bool | None]] = []  # x, y, and whether it is unstable, or None at an event
    growth = family.table.get("exponent[0]", np.zeros(len(family.types)))
    growth = growth - family.table.get("exponent_error[0]", 1e-6)  # which earlier releases did not store
    if family.born_at and {x, y} <= (row := family.born_at["row"]).keys():
        nodes.append((row[x], row[y], None))
    for index, kind in enumerate(family.types):
        is_unstable = kind in _UNSTABLE or (kind == "partially hyperbolic" and growth[index] > 0)
        nodes.append((family.table[x][index], family.table[y][index], is_unstable))
        for event in (each for each in family.events if each["index"] == index and {x, y} <= each["row"].keys()):
            nodes.append((event["row"][x], event["row"][y], None))
            name = "Hopf" if event["kind"] == "hopf" else event["kind"]
            style = {"color": "0.1", "markerfacecolor": "white", "markersize": 6, "zorder": 5}
            entry = "" if name in kinds else literal(name)
            ax.plot(*nodes[-1][:2], _MARKERS.get(event["kind"], "x"), label=entry, **style)
            kinds.add(name)
    pieces = [(a, b, bool(a[2] if b[2] is None else b[2])) for a, b in itertools.pairwise(nodes)]
    pieces = pieces or [(nodes[0], nodes[0], False)]
    style = {"label": label, "linewidth": 1.4} | ({} if any(family.types) else {"marker": "o", "markersize": 3.5})
    for is_unstable, group in itertools.groupby(pieces, key=lambda piece: piece[2]):
        run = list(group)
        points = [run[0][0][:2], *(piece[1][:2] for piece in run if len(nodes) > 1)]
        (line,) = ax.plot(*np.transpose(points), linestyle="--" if is_unstable else "-", **style)
        style |= {"label": "", "color": line.get_color()}


def _default_column(families: list[Summary]) -> str:
    first, table = families[0], families[0].table
    extreme = next((name for name in table if name.startswith("max[")), None)
    if extreme and (len(families) > 1 or first.events or first.born_at or not table["amplitude"].any()):
        return extreme
    norms = table.get("sobolev_norm")
    if norms is not None and (first.breakup or norms[-1] > 1e3 * norms[0]):
        return "sobolev_norm"
    is_given = first.parameter.lower().startswith(("shift", "rotation"))
    return "shift" if not is_given and "shift[0]" in table and np.ptp(table["shift[0]"]) > 1e-9 else "amplitude"


def _columns(table: dict[str, np.ndarray], word: str) -> list[str]:
    """The column of this name, or all the entries of a vector such as "modulus"."""
    found = [word] if word in table else [n for n in table if word.lower() in (n.lower(), n.lower().split("[")[0])]
    if not found:
        raise unknown_name("column", word, table)
    return found
