"""Whether small divisors could turn the residual into a large bend of the torus. Everything here is collective.

The distortion of a mode k is |k_i| |u_k| over the speed |∂x/∂s_i|: its share of the tangent. It falls to zero with
k on a torus. At breakup it no longer falls, for it is Greene's residue in another form ("A method for determining a
stochastic transition", J. Math. Phys. 20, 1979). On the critical golden curve it stays near 0.06.
"""

import itertools
from typing import NamedTuple

import numpy as np

from newtori.equations import Decay, State, k_dot
from newtori.grid import Layout
from newtori.verdict.doubt import Doubt

LIMIT = 0.01  # the distortion that a correction may have: well below the critical one
TAIL_LIMIT = 0.02  # the same for the upper half of the torus's own modes, which come one resonance earlier
LOW_ORDER = 8  # modes below this make the shape of a torus, and are no tail
TWIST = 10.0  # assumed where it is not measured; more than a model has in its own scales
_SMALLEST = 1e-15  # divisor


class Peak(NamedTuple):
    value: float
    k: tuple[int, ...]


def peak(layout: Layout, values: np.ndarray) -> Peak:
    """The largest of the values, one for each mode, and where it is."""
    here = Peak(0.0, (0,) * layout.axes)
    if values.size:
        at = np.unravel_index(np.nan_to_num(values, nan=np.inf).argmax(), values.shape)
        k = tuple(int(np.broadcast_to(k, values.shape)[at]) for k in layout.wavenumbers)
        here = Peak(float(np.nan_to_num(values[at], nan=np.inf)), k)
    return max(layout.team.allgather(here))


def speeds(state: State, decay: Decay) -> np.ndarray:
    """The root mean square of ∂x/∂s along each axis. A forced angle counts as a coordinate itself."""
    layout, weighted = state.layout, decay.power * state.layout.weights
    squares = layout.team.sum(np.array([(weighted * k**2).sum() for k in layout.wavenumbers]))
    return np.sqrt(squares + (state.winding**2).sum(axis=0) + (np.arange(layout.axes) >= state.internal_angles))


def distortion(layout: Layout, power: np.ndarray, speed: np.ndarray) -> Peak:
    """The largest |k_i| |u_k| / speed_i of a scaled series with the `power` |u_k|², and its mode."""
    steepest = np.zeros(layout.spectral_shape)
    for k, unit in zip(layout.wavenumbers, speed, strict=True):
        np.maximum(steepest, abs(k) / unit, out=steepest)
    return peak(layout, steepest * np.sqrt(power))


def too_strong(mode: Peak, room: int = 1) -> Doubt:
    """The doubt of a mode that bends the torus. It asks for a grid with `room` times that mode."""
    which = mode.k[0] if len(mode.k) == 1 else mode.k
    detail = f"the mode k = {which} bends it by {mode.value:.2g}, too much to tell it from a cantorus or a locked orbit"
    return Doubt("under-resolved", detail, tuple(room * (abs(k) + 1) for k in mode.k))


def rough_tail(state: State, decay: Decay, speed: np.ndarray) -> Doubt | None:
    """A cantorus with its gaps smoothed over can have any error, but its tangent's series does not converge."""
    layout = state.layout
    is_tail = np.zeros(layout.spectral_shape, bool)
    for k, limit in zip(layout.wavenumbers, layout.modes, strict=True):
        is_tail |= abs(k) >= max(limit // 2, LOW_ORDER)
    mode = distortion(layout, decay.power * is_tail, speed)
    return None if mode.value < TAIL_LIMIT else too_strong(mode, room=2)


def worst_case(state: State, power: np.ndarray) -> float:
    """A bound, for a twist of 1, on the distortion that removing a residual would cause.

    `power` is that of the residual on a shifted grid. Each of its modes may stand for any alias up to twice the cut.
    """
    layout = state.layout
    if not state.internal_angles:
        return 0.0
    own, worst = k_dot(layout, state.shift), np.zeros(layout.spectral_shape)
    jumps = [np.where(k > 0, -size, size) for k, size in zip(layout.wavenumbers, layout.shape, strict=True)]
    for choice in itertools.product((0, 1), repeat=layout.axes):
        moved = [jump * chosen for jump, chosen in zip(jumps, choice, strict=True)]
        divisors = state.left_side.divisors(
            own + sum(a * b for a, b in zip(moved, state.shift, strict=True)), state.shift
        )
        order = sum(abs(k + jump) for k, jump in zip(layout.wavenumbers, moved, strict=True))
        np.maximum(worst, order / np.maximum(divisors, _SMALLEST) ** 2, out=worst)
    return float(layout.team.max((worst * np.sqrt(power)).max(initial=0)))


def resonance_beyond(state: State, error: float, speed: np.ndarray, seen: Layout) -> Doubt | None:
    """A resonance so near that it matters although its mode lies beyond every grid that was `seen`.

    The forcing of a mode falls geometrically with its order, from 1 to the error at the cut.
    """
    nearest = state.left_side.resonance(state.shift)
    k = abs(np.array(nearest.k))
    if not state.internal_angles or (k < seen.modes).all():
        return None
    divisor = max(float(state.left_side.divisors(np.dot(nearest.k, state.shift), state.shift)), _SMALLEST)
    forcing = min(error, 1.0) ** (k / state.layout.modes).max()
    if TWIST * (k / speed).max() * forcing / divisor**2 < LIMIT:
        return None
    return Doubt("unverified", f"the resonance {nearest} is near, and lies beyond the grid", tuple(k + 1))
