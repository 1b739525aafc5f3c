"""Angles of a torus along which nothing varies, as when it winds in a cyclic coordinate. Collective.

Such an axis needs no modes. Those that it had would only bring small divisors, and cost time.
"""

from dataclasses import replace

import numpy as np

from newtori.equations.residual import Residual
from newtori.equations.state import State
from newtori.grid import Layout, series

POINTS = 2  # along an idle axis, which keep only the mean. Any other axis has more
_TRIED = 11  # points at which the function is compared. Being odd, and prime, they alias no likely harmonic
_MISFIT = 1e-2  # size of a fit's modes along an axis, in the scales, up to which they may be its error
_ROUNDING = 1e-13


def narrowed(state: State) -> State:
    """The fit of an orbit, without its modes along any idle axes."""
    profiles = series.profiles(state.layout, series.power(state.scaled(state.coefficients)))
    for axis in range(state.internal_angles if state.layout.axes > 1 else 0):
        if state.winding[:, axis].any() and np.sqrt(profiles[axis][1:].sum()) <= _MISFIT:
            flat = _flattened(state, axis, POINTS)
            state = flat if _is_idle(flat, axis) else state
    return state


def seemingly_idle(layout: Layout) -> np.ndarray:
    """Which axes have only the points of an idle one."""
    return np.equal(layout.shape, POINTS)


def still_idle(state: State) -> np.ndarray:
    """Which of those are idle for this state, whose parameters may have changed."""
    return np.array([seems and _is_idle(state, axis) for axis, seems in enumerate(seemingly_idle(state.layout))], bool)


def _is_idle(state: State, axis: int) -> bool:
    """Whether the residual of the torus's mean over this axis is the same all along it."""
    coarse = state.on(Layout(state.layout.team, np.minimum(state.layout.shape, 8).tolist()))
    flat = _flattened(coarse, axis, _TRIED)
    profile = series.profiles(flat.layout, series.power(Residual(flat, flat.transform()).coefficients))[axis]
    return bool(np.sqrt(profile[1:].sum()) <= max(_ROUNDING, 10 * state.equation.noise))


def _flattened(state: State, axis: int, points: int) -> State:
    shape = [points if index == axis else n for index, n in enumerate(state.layout.shape)]
    flat = state.on(Layout(state.layout.team, shape))
    return replace(flat, coefficients=flat.coefficients * (flat.layout.wavenumbers[axis] == 0))
