"""The jumps of a stepper along a torus, as where adaptive steps change their number. Collective.

They are too far apart to show near one point, but no Fourier series can follow the map better than they allow.
"""

import math

import numpy as np

from newtori.equations.state import State
from newtori.grid import dealt_out, series

_FEWEST, _FOR_EACH_POINT = 96, 3  # points of the scan: at least, and for each that the torus has along the line
_ORDER = 12  # of the differences, which remove what is smooth
_ZOOM = 8  # by which the second scan is finer
_PERSISTS = 0.4  # share of its size that a jump keeps there. A kink keeps an eighth, and anything smoother less
_ROUNDING = 30.0  # times the noise at one point, up to which a difference tells of no jump


def largest(state: State) -> float:
    """The largest along a line in the first angle, in the scales; 0 if the map is smooth there."""
    if not state.layout.axes:
        return 0.0
    count = max(_FEWEST, _FOR_EACH_POINT * state.layout.shape[0])
    spacing, half = 2 * np.pi / count, _ORDER // 2
    sizes = _sizes(state, spacing * np.arange(-half, count + half))
    if (size := float(sizes.max())) <= _ROUNDING * max(state.calibration.floor, 1e-15):
        return 0.0
    reach = 2 * _ZOOM + half
    closer = float(_sizes(state, spacing * (sizes.argmax() + np.arange(-reach, reach + 1) / _ZOOM)).max())
    is_clear = closer > _ROUNDING * max(state.calibration.floor, 1e-15)
    return max(size, closer) if is_clear and closer > _PERSISTS * size else 0.0


def _sizes(state: State, angles: np.ndarray) -> np.ndarray:
    """For each of these even angles but the outer ones, the size of a jump beside it that gives its difference."""
    equation, team = state.equation, state.layout.team
    s = np.vstack([angles, np.full((state.layout.axes - 1, len(angles)), 0.7)])
    x = series.evaluate(state.layout, state.coefficients, s) + state.slope @ s
    images = dealt_out(team, lambda mine: equation.image(mine, mine[:0])[0], x)
    strides = state.scaled(equation.difference(images[:, 1:], images[:, :-1]))
    return abs(np.diff(strides, _ORDER - 1, axis=1)).max(axis=0) / math.comb(_ORDER - 1, _ORDER // 2)
