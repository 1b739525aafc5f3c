"""The scale of each coordinate, against which its errors and sizes are measured.

A coordinate's size alone will not do: the far end of a chain and the high modes of a PDE are tiny without being in
other units. So sizes that follow one another closely share the scale of the largest, and no scale lies below what
the model's rounding errors, or the other coordinates, put into that coordinate.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from newtori.errors import InputError

GAP = 10.0  # between neighbouring sizes, beyond which they are taken to be in different units
ABOVE_NOISE = 1e13  # a scale leaves room for this many times the rounding error, so ten digits can be had
_NOTHING = 1e-100  # a complex step in a smaller scale would underflow
_LEVELS = 6  # of size, from the largest down, whose effect on the smaller ones is tried
_NUDGE = 1e-4


Function = Callable[[np.ndarray], np.ndarray]


def grouped(sizes: np.ndarray, default: float = 1.0) -> np.ndarray:
    """A scale for each size: a power of two, so that scaling is exact, and 1 for sizes near 1.

    Sizes that follow one another within GAP share the scale of the largest. A size of zero takes the largest of all.
    """
    sizes = np.where(sizes > _NOTHING, sizes, 0.0)
    order = np.argsort(-sizes)
    ranked = sizes[order]
    starts = np.append(True, (ranked[1:] * GAP < ranked[:-1]) & (ranked[1:] > 0))
    leaders = np.where(ranked > 0, ranked[starts][starts.cumsum() - 1], ranked[0] or default)
    result = np.empty(len(sizes))
    result[order] = np.where((leaders >= 1 / GAP) & (leaders <= GAP), 1.0, 2.0 ** np.rint(np.log2(leaders)))
    return result


def driven(function: Function, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The sizes, raised where larger coordinates would drive one far beyond its own in an iterate."""
    random, base, level, given = np.random.default_rng(0), None, np.inf, sizes
    for _ in range(_LEVELS):
        scale = np.where(sizes > _NOTHING, grouped(sizes), 0.0)
        level = scale[scale < level].max(initial=0)
        if not (is_smaller := scale < level).any():
            return sizes
        base = function(x) if base is None else base
        step = (sizes * ~is_smaller)[:, None] * random.uniform(-1, 1, x.shape)
        response = np.nan_to_num(abs(function(x + _NUDGE * step) - base)).max(axis=1) / _NUDGE
        if (is_unknown := sizes <= _NOTHING).any():  # it may be driven at a higher order
            with contextlib.suppress(InputError):
                response = np.maximum(
                    response, is_unknown * np.nan_to_num(abs(function(x + step / 2) - base)).max(axis=1)
                )
        response = np.minimum(response, sizes.max())
        sizes = np.where(is_raised := is_smaller & (response > GAP * sizes), response, sizes)
        scale = np.where(sizes > _NOTHING, grouped(sizes), np.nan)
        if (scale[is_raised] >= level).any() and (scale < level).any():  # those that have joined it may drive the rest
            level = np.nextafter(level, np.inf)
    # A disturbance that is still on its way down a chain has shown only its weakest paths.
    return np.where(given > _NOTHING, sizes, 0.0) if is_raised.any() else sizes
