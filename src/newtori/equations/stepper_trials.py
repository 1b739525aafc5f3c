"""Trying a stepper out at one point (d, 1), in about a dozen calls. Nothing here is collective.

Noise is read from a table of differences along a line, after Moré and Wild, "Estimating computational noise",
SIAM J. Sci. Comput. 33 (2011).
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from newtori.errors import InputError, Undefined
from newtori.models.function import NotFinite

if TYPE_CHECKING:
    from newtori.equations.stepped import SteppedMap

NOISIEST = 1e-5  # in the scales. A difference then has two digits, with which Newton's method barely converges
REPEATS = 1e-10  # change, in the scales, that rounding may bring about at another t or after a turn of an angle
ABOVE_NOISE = 30.0  # times the noise, up to which a change may be noise too
_SPACINGS = 1e-3, 3e-5, 1e-6  # of the line, in the scales. The first is long, to meet the jumps of adaptive steps
_POINTS, _ORDER = 9, 6  # on the line, and of its highest difference
_FALLS = 3.0  # from one order to the next, by which the differences of a smooth function fall at least
_ODD_SHARE = 0.3719  # of the period, which is no whole number of any likely steps


def first_image(equation: SteppedMap, x: np.ndarray) -> np.ndarray:
    try:
        return equation.advanced(x, equation.period)
    except Undefined:
        where = np.array2string(x[:, 0], precision=6, threshold=12)
        raise NotFinite(
            f"{equation.model.label} (system.stepper) returns NaN or infinity at x = {where}, a point of the guess"
        ) from None


def checked(equation: SteppedMap, x: np.ndarray) -> np.ndarray:
    """The noise (d,) of each coordinate, in its scale. Raises InputError if the stepper is not as it is declared."""
    name, period, scale = f"{equation.model.label} (system.stepper)", equation.period, equation.scale
    image = first_image(equation, x)

    def change(other: np.ndarray) -> np.ndarray:
        return abs(equation.difference(other, image))[:, 0] / scale

    errors = noise(equation, x)
    equation.advanced(image, period)  # so that the next call follows one that is unlike it
    memory = change(equation.advanced(x, period))
    if memory.max() > NOISIEST:
        raise InputError(
            f"{name} gives two results for one state, which differ by {memory.max():.0e} of its size. It keeps "
            "something from one call to the next, or is random: reset its clock, its history and its seed in each call"
        )
    errors = np.maximum(np.maximum(errors, memory / 2), 1e-16)
    require_quiet(equation, float(errors.max()))
    allowed = max(REPEATS, ABOVE_NOISE * max(errors.max(), equation.calibration.floor))
    if not equation.model.drifts:
        if change(equation.advanced(x, period, period)).max() > allowed:
            raise InputError(
                f"{name} does not repeat after t = {period:.12g}: give system.period in full, and in terms of any "
                'parameter that changes it, as in "2*pi/w"'
            )
    elif change(equation.advanced(x, period, _ODD_SHARE * period)).max() > allowed:
        raise InputError(f"{name} depends on t, so give the period of its forcing as system.period, not guess.period")
    elif change(x).max() > allowed or not equation.local_noise:
        require_any_duration(equation, x, "the search for T")
    if angles := list(equation.model.angles):
        turned = x.copy()
        turned[angles] += equation.model.turns * np.random.default_rng(0).integers(1, 3, (len(angles), 1))
        if change(equation.advanced(turned, period)).max() > max(allowed, 1e-6):
            raise InputError(f"{name} is not periodic in system.angles: check them, and system.angle_periods")
    return errors


def require_quiet(equation: SteppedMap, size: float) -> None:
    """Refuses noise or jumps of this size, in the scales, if they leave too few digits."""
    if size > NOISIEST:
        raise InputError(
            f"{equation.model.label} (system.stepper) is too noisy: its result jumps by {size:.0e} of the state's "
            "size. Tighten the tolerance of its steps, or give them a fixed length"
        )


def require_any_duration(equation: SteppedMap, x: np.ndarray, purpose: str) -> None:
    """Refuses a stepper that ignores its duration, or rounds it to whole steps of a fixed length."""
    duration = _ODD_SHARE * equation.period
    short, long = (equation.advanced(x, each) for each in (duration, duration * (1 + 1e-4)))
    if np.array_equal(short, long) and (abs(equation.difference(short, x))[:, 0] > 1e-6 * equation.scale).any():
        raise InputError(
            f"{purpose} needs a system.stepper that advances by exactly its duration, but {equation.model.label} "
            "ignores or rounds that. Divide the duration into equal steps"
        )


def noise(equation: SteppedMap, x: np.ndarray) -> np.ndarray:
    """The root mean square (d,) of what is not smooth in one call, in the scales."""
    scale = equation.scale[:, None]
    line = scale * np.random.default_rng(0).uniform(-1, 1, x.shape) * np.arange(_POINTS)
    for spacing in _SPACINGS:
        try:
            values = equation.advanced(x + spacing * line, equation.period)
        except Undefined:  # the point may lie at the edge of the stepper's domain
            if spacing == _SPACINGS[-1]:
                raise
            continue
        values = equation.difference(values, values[:, :1]) / scale
        lower, errors = (_level(values, order) for order in (_ORDER - 1, _ORDER))
        if errors.max() < 1e-13 or lower.max() < _FALLS * errors.max():
            break
    return errors


def _level(values: np.ndarray, order: int) -> np.ndarray:
    """The size of independent errors that would give these differences of each row."""
    return np.sqrt((np.diff(values, order, axis=1) ** 2).mean(axis=1) / math.comb(2 * order, order))
