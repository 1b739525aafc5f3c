"""Iterates along a closed curve whose points are in order, but unevenly spaced. This runs on one rank."""

import numpy as np

from newtori.equations import MapEquation
from newtori.errors import InputError, NoTorus

ITERATES = 4000
_FINE = 2**12  # points of the curve on which its circle map is tabulated
_FARTHEST = 0.3  # share of the curve's size by which its image may miss it


def iterates(equation: MapEquation, points: np.ndarray) -> np.ndarray:
    """An orbit (d, n) of the map followed by a projection onto the curve through the points (d, N)."""
    from scipy.interpolate import CubicSpline
    from scipy.spatial import cKDTree

    angles, scale = list(equation.model.angles), equation.scale[:, None]
    points = np.column_stack([points, points[:, 0]])
    points[angles] = np.unwrap(points[angles] / scale[angles]) * scale[angles]
    spread = np.maximum(np.ptp(points, axis=1, keepdims=True), 1e-3 * scale)
    strides = np.linalg.norm(np.diff(points / spread), axis=0)
    is_new = np.append(True, strides > 1e-9 * strides.max())  # many codes repeat the first point at the end
    knots = np.append(0, strides.cumsum())[is_new] / max(strides.sum(), 1e-300)
    points, knots[-1] = points[:, is_new], 1.0
    if points.shape[1] < 6:
        raise InputError("guess.points must hold at least 5 different points of the curve")
    turns = np.zeros((len(points), 1))
    turns[angles] = equation.model.turns * np.rint((points[angles, -1:] - points[angles, :1]) / equation.model.turns)
    periodic = points - turns * knots
    periodic[:, -1] = periodic[:, 0]
    spline = CubicSpline(knots, periodic, axis=1, bc_type="periodic")

    def curve(t: np.ndarray) -> np.ndarray:
        return spline(t % 1) + turns * t

    def embedded(x: np.ndarray) -> np.ndarray:
        radians = x[angles] / scale[angles]
        return np.vstack([np.delete(x / spread, angles, 0), np.cos(radians), np.sin(radians)]).T

    t = np.arange(_FINE) / _FINE
    known = t[:: 16 if equation.is_expensive else 2]
    images = equation.image(curve(known), np.empty((0, len(known))))[0]
    misses, nearest = cKDTree(embedded(curve(t))).query(embedded(images))
    if np.median(misses) > _FARTHEST:
        raise NoTorus("no-fit", "the map carries the curve of guess.points far from itself")
    landed = t[nearest]
    for _ in range(3):
        slope = (spline(landed % 1, 1) + turns) / spread
        miss = equation.model.difference(images, curve(landed)) / spread
        landed = landed + (slope * miss).sum(axis=0) / (slope**2).sum(axis=0)
    advance = np.unwrap(landed - known, period=1)
    table = CubicSpline(np.append(known, 1), np.append(advance, advance[0]), bc_type="periodic")
    orbit = np.zeros(ITERATES)
    for j in range(1, ITERATES):
        orbit[j] = (orbit[j - 1] + table(orbit[j - 1])) % 1
    return curve(orbit)
