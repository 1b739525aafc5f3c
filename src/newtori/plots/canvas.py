"""The axes that a picture goes on, and the lettering that all pictures share."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from newtori.checks import whole
from newtori.errors import InputError
from newtori.plots.coordinates import listed
from newtori.plots.mesh import PHASE, RETURN_TIME
from newtori.torus import Torus

ACCENT, BLUE, MUTED = "#c1272d", "#1f66a8", "0.45"
_MOST_ITERATES = 20_000
_WORDS = {PHASE: r"$\varphi$", RETURN_TIME: "return time", "sigma": r"$\sigma$"}


@dataclass
class Choices:
    """What the user asked of a picture. Each kind has its own defaults."""

    coordinates: Sequence[str | int] = ()
    color_by: str | int | None = None
    iterates: int | None = None
    manifold: str | None = None
    time: float | None = None
    section: Any = None
    orbits: int | None = None
    others: Sequence[Path] = ()  # more families

    def __post_init__(self) -> None:
        self.iterates = None if self.iterates is None else whole("iterates", self.iterates, 1, _MOST_ITERATES)
        self.coordinates = listed(self.coordinates)


class Canvas:
    """The user's axes, or new ones on `new_figure(**options)`, made only once it is known whether they are 3-D."""

    def __init__(self, new_figure: Callable[..., Any], ax: Any = None) -> None:
        self._new_figure, self.ax = new_figure, ax
        self.given = 0 if ax is None else 3 if ax.name == "3d" else 2  # the dimension of the user's axes

    def axes(self, dimension: int = 2) -> Any:
        if self.given and self.given != dimension:
            how = "with" if dimension == 3 else "without"
            raise InputError(f'this picture needs {dimension}-D axes: make them {how} projection="3d"')
        if self.ax is None:
            figure = self._new_figure(figsize=(6.4, 5.0 if dimension == 3 else 4.4), layout="constrained")
            self.ax = figure.add_subplot(projection="3d" if dimension == 3 else None)
        return self.ax

    def title(self, text: str) -> None:
        """The user's axes keep their own."""
        if not self.given:
            self.ax.set_title(literal(text), fontsize="medium")

    def remark(self, text: str) -> None:
        """Says why the axes are empty."""
        self.ax.text(0.5, 0.5, text, transform=self.ax.transAxes, ha="center", va="center", color=MUTED)

    def colorbar(self, colors: Any, label: str) -> None:
        shape = {"shrink": 0.55, "pad": 0.1} if self.ax.name == "3d" else {"pad": 0.02}
        bar = self.ax.figure.colorbar(colors, ax=self.ax, label=label, aspect=28, **shape)
        bar.outline.set_linewidth(0.5)


def literal(text: str) -> str:
    """A user's text, escaped so that matplotlib does not read it as a formula."""
    from matplotlib import rcParams

    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    return re.sub(r"([$_%&#{}])" if rcParams["text.usetex"] else r"(\$)", r"\\\1", text)


def symbol(name: str) -> str:
    """The label of a coordinate: a letter and its index as a formula, and any other name as it is."""
    if name[:3] in ("re_", "im_") and name[3:]:
        return f"{name[:2].title()} {symbol(name[3:])}"
    if found := re.fullmatch(r"([A-Za-z])(\d*)|([pv])([xyz])", name, re.ASCII):
        return f"${found[1] or found[3]}_{{{found[2] or found[4]}}}$" if name[1:] else f"${name}$"
    return _WORDS.get(name) or literal(name)


def caption(torus: Torus) -> str:
    """The system and its parameters. An iterate that is no torus says so."""
    parts = [
        f"{name} = {value:.6g}" if np.ndim(value) == 0 else f"{name} = ({', '.join(f'{v:.4g}' for v in value)})"
        for name, value in torus.parameters.items()
        if np.ndim(value) < 2 and np.size(value) <= 4
    ]
    if torus.energy is not None:
        parts.append(f"energy = {torus.energy:.6g}")
    text = ", ".join(parts)
    if torus.status != "converged":
        text = f"NOT CONVERGED ({torus.status}, error {torus.error:.1e})   {text}"
    return text if len(text) <= 76 else text[:75] + "…"


def mark_angle(axis: Any, values: np.ndarray) -> None:
    """Ticks at the multiples of π that these values span."""
    low, high = np.rint(np.array([np.nanmin(values), np.nanmax(values)]) / np.pi)
    if 1 <= high - low <= 8:
        multiples = range(int(low), int(high) + 1)
        labels = [{0: "$0$", 1: r"$\pi$", -1: r"$-\pi$"}.get(k, rf"${k}\pi$") for k in multiples]
        axis.set_ticks([k * np.pi for k in multiples], labels)
