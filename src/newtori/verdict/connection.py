"""Whether two halves of an orbit, one on each of two manifolds, make a connection. Nothing here is collective."""

from typing import NamedTuple

import numpy as np

from newtori.arrays import wrap
from newtori.equations import scales
from newtori.models import Model

TOLERANCE = 1e-9  # the default for the gap between the halves, in the `units` of the orbits, and in radians of forcing
EXPLAINED = 100.0  # times the displacement of the two series, beyond which a gap is not their error but a miss
DISTINCT = 1e-4  # share of a half's distance from its torus, beyond which the gap does not tell which orbit it meets


class Half(NamedTuple):
    """The end of an orbit of a manifold. Lengths are (d,), in the user's units."""

    point: np.ndarray
    phases: np.ndarray  # the forced angles there
    displacement: np.ndarray  # by which the series may miss the manifold
    log_distance: float  # log |σ| there, as if the series held so far out
    tangent: np.ndarray  # the root mean square of W_1


def units(model: Model, scale: np.ndarray, points: np.ndarray, outliers: float = 0.0) -> np.ndarray:
    """The length (d,) against which gaps between orbits through these points (d, n) are measured: their own range.

    The torus's `scale` may be far less than that, as under weak forcing; or more, if it lies far from the origin. It
    gives only the proportions of coordinates that move less. A share of `outliers` at each end of a range is left out.
    """
    is_angle = np.isin(np.arange(len(scale)), model.angles)
    low, high = np.quantile(points, [outliers, 1 - outliers], axis=1)
    least = scale * scales.grouped(np.array([min(((high - low) / scale).max(), 1.0)]))
    return np.where(is_angle | (high - low <= least), least, np.maximum(scales.grouped(high - low), least))


def largest_gap(displacement: np.ndarray, unit: np.ndarray) -> float:
    """In these units, that any tolerance lets pass between two series with this displacement (d,) together."""
    return max(EXPLAINED * float((displacement / unit).max()), TOLERANCE)


def connects(model: Model, leaving: Half, arriving: Half, unit: np.ndarray, tolerance: float | None) -> bool:
    """Whether the gap is within the user's absolute `tolerance` or the default, and can be put down to errors alone.

    All orbits that approach a torus get close to each other, so the gap must be small beside that distance too.
    """
    gaps = abs(model.difference(leaving.point, arriving.point))
    gap = max(float((gaps / unit).max()), float(abs(wrap(leaving.phases - arriving.phases)).max(initial=0)))
    if tolerance is None:
        is_close = gap <= TOLERANCE
    else:
        is_close = gaps.max() <= tolerance and gap <= largest_gap(leaving.displacement + arriving.displacement, unit)
    nearest = min(half.log_distance + np.log((half.tangent / unit).max()) for half in (leaving, arriving))
    return bool(is_close and np.log(np.maximum(gap, np.finfo(float).eps)) <= np.log(DISTINCT) + nearest)
