"""A PDE's field u(x, t) along an orbit on the torus."""

from __future__ import annotations

import math

import numpy as np

from newtori.arrays import wrap
from newtori.errors import InputError
from newtori.plots.canvas import Canvas, Choices
from newtori.plots.mesh import sketch
from newtori.systems.integrated import Integrated
from newtori.torus import Torus

_INSTANTS = 800


def field(torus: Torus, canvas: Canvas, choices: Choices) -> None:
    if not torus.system.profile(np.zeros((torus.system.dimension, 1))):
        raise InputError("only a torus of kuramoto_sivashinsky has a field u(x, t)")
    # By default, enough returns to go once round the torus.
    returns = choices.iterates or min(math.ceil(2 * np.pi / max(abs(wrap(torus.shift)).min(), 1e-9)), 16)
    t, a = _orbit(torus, returns)
    x, u = torus.system.profile(a)  # type: ignore[misc]
    length = x[-1]

    ax, peak, dt, dx = canvas.axes(), abs(u).max(), t[1] / 2, x[1] / 2
    extent = (-dt, t[-1] + dt, -dx, length + dx)
    image = ax.imshow(u, "RdBu_r", vmin=-peak, vmax=peak, extent=extent, origin="lower", aspect="auto")
    image.set_interpolation("bilinear")
    ax.set(xlabel="$t$", ylabel="$x$", xlim=(0, t[-1]), ylim=(0, length))
    canvas.colorbar(image, "$u(x, t)$")


def _orbit(torus: Torus, returns: int) -> tuple[np.ndarray, np.ndarray]:
    """Even times and the modes at each. Every return starts from the torus, so an unstable one is not left."""
    starts = torus(np.outer(torus.shift, np.arange(returns)))
    system = sketch(torus, np.minimum(torus.grid, 64).tolist())._ready.system
    assert isinstance(system, Integrated)
    crossings = np.append(0, np.cumsum(system.image(starts, np.empty((0, returns)))[1]))  # type: ignore[arg-type]
    t = np.linspace(0, crossings[-1], max(_INSTANTS, 24 * returns))
    lap = np.minimum(np.searchsorted(crossings, t, side="right") - 1, returns - 1)
    return t, system.advance(starts[:, lap], np.empty((0, len(t))), np.maximum(t - crossings[lap], 1e-9), system.steps)
