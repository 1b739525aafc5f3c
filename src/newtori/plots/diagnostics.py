"""Pictures of numbers about a torus: its Fourier spectrum, the history of its solve, and its multipliers."""

import math

import numpy as np

from newtori.errors import InputError
from newtori.grid import series
from newtori.plots.canvas import ACCENT, BLUE, MUTED, Canvas, Choices
from newtori.plots.mesh import require_equations
from newtori.torus import Torus

_NOISE_FLOOR = 1e-14  # relative size of the coefficients that are rounding errors
_MOST_MODES = 2048  # points on one line; beyond that, each stands for the largest of its neighbours
_NEUTRAL = 1e-6  # how near 1 a modulus must be to count as on the circle
_FAR = 5.0  # beyond this modulus, linear axes would shrink the circle to a dot


def spectrum(torus: Torus, canvas: Canvas, choices: Choices) -> None:
    """The size of the Fourier coefficients along each axis."""
    state = torus._state
    profiles = series.profiles(state.layout, series.power(state.coefficients))
    # On a grid far finer than it needs, the decay would be squeezed aside by rounding errors.
    extent = max(32, *(3 * np.flatnonzero(each > _NOISE_FLOOR**2 * each.sum()).max(initial=0) for each in profiles))
    ax = canvas.axes()
    for axis, profile in enumerate(profiles):
        sizes = np.sqrt(profile[1:extent])
        width = max(1, math.ceil(len(sizes) / _MOST_MODES))
        bins = np.pad(sizes, (0, -len(sizes) % width)).reshape(-1, width)
        index = bins.argmax(axis=1) + width * np.arange(len(bins))
        index = index[sizes[index] > 0]
        style = {"markersize": 2.5} if len(index) > 128 else {"markersize": 6, "linestyle": "-", "linewidth": 0.8}
        ax.plot(index + 1, sizes[index], **{"marker": ".", "linestyle": ""} | style, label=f"$k_{{{axis + 1}}}$")
    ax.set(yscale="log", ylabel="root mean square of the modes", xlim=(0, None))
    ax.set_xlabel("$|k|$" if len(profiles) == 1 else "$|k_i|$")
    ax.grid(alpha=0.25)
    if not any(profile[1:].any() for profile in profiles):
        canvas.remark("the torus is flat: every mode is zero")
    if len(profiles) > 1:
        ax.legend(frameon=False)


def history(torus: Torus, canvas: Canvas, choices: Choices) -> None:
    """The residual along the descent."""
    if not torus.history:
        raise InputError("this result has no history: it was saved before the first step")
    from matplotlib import colormaps

    tau, step, residual, _, points = np.array(torus.history).T
    ax, sizes = canvas.axes(), np.unique(points)
    for size, color in zip(sizes, colormaps["viridis"](np.linspace(0, 0.85, len(sizes))), strict=True):
        rows = np.flatnonzero((points == size) & (residual > 0))
        fresh = np.flatnonzero(step[rows] == 0)  # each descent is a line of its own
        line = np.insert([tau[rows], residual[rows]], fresh, np.nan, axis=1)
        ax.plot(*line, "o-", color=color, markersize=3.5, linewidth=1.2, label=f"{size:,.0f}")
    ax.set(yscale="log", xlabel=r"$\tau$", ylabel="residual (root mean square)")
    if not residual.any():
        canvas.remark("the guess was exact")
    ax.grid(alpha=0.25)
    ax.legend(title="grid points", fontsize="small", ncols=1 + len(sizes) // 9, edgecolor="none")


def multipliers(torus: Torus, canvas: Canvas, choices: Choices) -> None:
    """The normal multipliers, against the unit circle."""
    values = torus.multipliers
    if values is None:
        require_equations(torus, "finding the multipliers")
        values = Torus(torus._record).stability().multipliers  # on a copy: drawing changes nothing
    ax, moduli = canvas.axes(), abs(values)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    ax.plot(circle.real, circle.imag, color=MUTED, linewidth=0.8)
    for name, members, marker, color in (
        ("unstable", moduli > 1 + _NEUTRAL, "^", ACCENT),
        ("neutral", abs(moduli - 1) <= _NEUTRAL, "s", "0.15"),
        ("stable", moduli < 1 - _NEUTRAL, "o", BLUE),
    ):
        if members.any():
            bound = "=" if members.sum() == 1 or name == "neutral" else r"\leq"
            size = f"{moduli[members].max():.6g}"
            label = rf"{members.sum()} {name}, $|\mu| {bound}$ {size}"
            ax.plot(values[members].real, values[members].imag, marker, color=color, fillstyle="none", label=label)
    reach = max(1.0, moduli.max(initial=0))
    if reach > _FAR:
        ax.set_xscale("symlog", linthresh=2, linscale=2)
        ax.set_yscale("symlog", linthresh=2, linscale=2)
        decade = 10.0 ** np.floor(np.log10(2 * reach))
        ax.set(xticks=[-decade, -1, 0, 1, decade], yticks=[-decade, -1, 0, 1, decade])
    reach *= 2 if reach > _FAR else 1.15
    ax.set(xlabel=r"Re $\mu$", ylabel=r"Im $\mu$", xlim=(-reach, reach), ylim=(-reach, reach))
    ax.set_box_aspect(1)
    ax.grid(alpha=0.25)
    if len(values):
        beside = {} if canvas.given else {"bbox_to_anchor": (1, 1), "handletextpad": 0.2}
        ax.legend(loc="upper left", fontsize="small", edgecolor="none", **beside)
    else:
        canvas.remark("no normal directions")
