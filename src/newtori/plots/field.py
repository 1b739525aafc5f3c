"""A field in space and time along an orbit on the torus."""

import math

import numpy as np

from newtori.arrays import wrap
from newtori.equations.forms import as_map
from newtori.equations.linearization import STORED_UP_TO
from newtori.errors import InputError
from newtori.guesses.group_action import GroupAction
from newtori.plots.canvas import Canvas, Choices
from newtori.plots.mesh import sketch
from newtori.torus import Torus

_INSTANTS = 800
_ROWS = 2048  # coordinates that are drawn


def is_extended(torus: Torus) -> bool:
    """Whether it is a PDE or a lattice whose orbits can be read off the torus."""
    return torus.system.model.dimension > STORED_UP_TO and bool(torus._solved.grid)


def field(torus: Torus, canvas: Canvas, choices: Choices) -> None:
    system, torus = torus.system, torus._solved
    has_profile = system.profile(np.zeros((system.model.dimension, 1))) is not None
    if not (has_profile or is_extended(torus) or torus.whole):
        raise InputError("only a torus of kuramoto_sivashinsky, a whole torus or a large system has a field u(x, t)")
    # By default, enough turns of the last angle, or iterates, to go once round the torus.
    once_round = math.ceil(2 * np.pi / abs(wrap(torus.shift)).min(initial=np.pi).clip(1e-9))
    turns = choices.iterates or int(np.clip(once_round, 6 if torus.whole else 0, 16))
    frame = ""
    if torus.whole:
        t = np.linspace(0, 2 * np.pi * turns / abs(torus.frequencies[-1]), _INSTANTS)
        states, frame = _drifted(torus, t, torus._parts_at(np.outer(torus.frequencies, t)))
    elif has_profile:
        t, states = _integrated(torus, turns)
    else:
        t = np.arange(float(choices.iterates or 100) + 1)
        states = torus._parts_at(np.outer(torus.shift, t))
    is_modulus = system.complex and not has_profile
    states = abs(system.model.as_given(states)) if is_modulus else states
    rows = np.arange(0, len(states), -(-len(states) // _ROWS))
    x, u = system.profile(states) or (rows, states[rows] - (0 if is_modulus else states[rows].mean(1, keepdims=True)))

    ax, peak, dt, dx = canvas.axes(), abs(u).max() or 1.0, t[1] / 2, (x[1] if len(x) > 1 else 1) / 2
    extent = (-dt, t[-1] + dt, -dx, x[-1] + dx)
    colours = {"cmap": "magma"} if is_modulus else {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
    image = ax.imshow(u, extent=extent, origin="lower", aspect="auto", **colours)
    image.set_interpolation("bilinear" if has_profile else "antialiased")
    ax.set(xlabel="$t$" if torus.whole or has_profile else "iterate", ylabel="$x$" if has_profile else "coordinate $i$")
    ax.set(xlim=(0, t[-1]), ylim=(0, x[-1]) if has_profile else extent[2:])
    canvas.colorbar(image, ("$u(x, t)$" if has_profile else "$|x_i|$" if is_modulus else "$x_i$ less its mean") + frame)


def _drifted(torus: Torus, t: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, str]:
    """The states at the times t, moved along the symmetries. If that cannot be done, a few words say so."""
    model = torus._state.model
    if not torus.drifts.any():
        return states, ""
    if model.symmetries and (action := GroupAction(model, torus._state.equation.scale, states)).is_known:
        return action.moved(states, np.outer(torus.drifts, t)), ""
    return states, ", in the drifting frame"


def _integrated(torus: Torus, returns: int) -> tuple[np.ndarray, np.ndarray]:
    """Even times and the states at each. Every return starts from the torus, so an unstable one is not left."""
    starts = torus._parts_at(np.outer(torus.shift, np.arange(returns)))
    equation = as_map(sketch(torus, np.minimum(torus.grid, 64).tolist())._ready.equation)
    crossings = np.append(0, np.cumsum(equation.image(starts, np.empty((0, returns)))[1]))  # type: ignore[arg-type]
    t = np.linspace(0, crossings[-1], max(_INSTANTS, 24 * returns))
    lap = np.minimum(np.searchsorted(crossings, t, side="right") - 1, returns - 1)
    return t, equation.flowed(starts[:, lap], np.empty((0, len(t))), np.maximum(t - crossings[lap], 1e-9))
