"""The evidence that an orbit is chaotic, or settles on a periodic one. These functions run on one rank."""

from __future__ import annotations

import numpy as np

from newtori.equations.maps import MapEquation
from newtori.errors import Undefined

STRETCHED = 25.0  # logarithm of the growth of a tangent vector that no shear reaches: n² is e^17 for the longest orbit
_LONGEST = 16_000  # iterates
_MOST_VALUES = 2**24  # numbers in the Jacobians along an orbit
_RETURNS = 1e-9  # in the coordinates' scales


def exponent(equation: MapEquation, points: np.ndarray, first: int) -> float | None:
    """The Lyapunov exponent along the iterates, if it is clearly positive. The first is iterate number `first`."""
    n = min(points.shape[1], _LONGEST, max(_MOST_VALUES // equation.dimension ** (2 - equation.is_large), 64))
    numbers = first + np.arange(points.shape[1])[-n:]
    try:
        jacobian = equation.linearize(points[:, -n:], np.outer(equation.forcing, numbers) % (2 * np.pi))
    except Undefined:
        return None
    vector, image, growth = np.random.default_rng(0).standard_normal((len(points), 1)), np.empty((len(points), 1)), []
    for j in range(n):
        jacobian.apply(vector, image, slice(j, j + 1))
        length = max(float(np.linalg.norm(image)), 1e-300)
        vector = image / length
        growth.append(np.log(length))
    early, late = sum(growth[: n // 2]), sum(growth[n // 2 :])
    return (early + late) / n if early + late > STRETCHED and late > STRETCHED / 5 else None


def attracts(equation: MapEquation, point: np.ndarray, period: int, reach: float) -> bool:
    """Whether Newton's method finds an attracting orbit of this period within `reach` of the point."""
    x = point
    if period * equation.dimension**2 > _MOST_VALUES:
        return False
    for _ in range(12):
        try:
            orbit = equation.orbit(x, period)
            matrices = equation.linearize(np.column_stack([x, orbit[:, :-1]]), np.empty((0, period))).assembled()
        except Undefined:
            return False
        product = np.eye(r := len(matrices))
        for matrix in np.moveaxis(matrices, -1, 0):
            product = matrix @ product
        miss = equation.model.difference(orbit[:, -1], x) / equation.scale
        if not np.isfinite(product).all() or abs((x - point) / equation.scale).max() > reach:
            return False
        if abs(miss).max() < (1e-5 if equation.is_expensive else _RETURNS):
            return bool(abs(np.linalg.eigvals(product)).max() < 1 - 10 * np.sqrt(abs(miss).max()))
        miss[:r] = np.linalg.lstsq(np.eye(r) - product, miss[:r], rcond=None)[0]
        x = x + miss * equation.scale
    return False
