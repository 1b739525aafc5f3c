"""The evidence that an orbit is chaotic, or settles on a periodic one. These functions run on one rank."""

import numpy as np

from newtori.equations import MapEquation
from newtori.errors import Undefined

STRETCHED = 25.0  # logarithm of the growth of a tangent vector that no shear reaches: n² is e^17 for the longest orbit
_LONGEST = 16_000  # iterates
_MOST_VALUES = 2**24  # numbers in the Jacobians along an orbit


def lyapunov_exponent(equation: MapEquation, points: np.ndarray, first: int) -> float | None:
    """The Lyapunov exponent along iterates (d, n) numbered from `first`. None unless it is clearly positive."""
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


def attracting_period(equation: MapEquation, point: np.ndarray, period: int, reach: float) -> int | None:
    """The least period of an attracting orbit near the point (d,) that repeats after `period` iterates, or None.

    It must pass within `reach` of it, in the scales.
    """
    from scipy.optimize import root

    if period * equation.dimension**2 > _MOST_VALUES:
        return None
    power, scale, no_angles = equation.raised(period), equation.scale, np.empty((0, 1))

    def residual(y: np.ndarray) -> np.ndarray:
        return power.difference(power.orbit(y * scale, 1)[:, 0], y * scale) / scale

    def monodromy(y: np.ndarray) -> np.ndarray:
        block = power.linearize((y * scale)[:, None], no_angles).assembled()[..., 0]
        return np.pad(block, (0, len(y) - len(block)))

    try:
        found = root(residual, point / scale, jac=lambda y: monodromy(y) - np.eye(len(y)), options={"maxfev": 30})
        miss = abs(found.fun).max()
        if not miss < (1e-5 if equation.is_expensive else 1e-9) or abs(found.x - point / scale).max() > reach:
            return None
        if not abs(np.linalg.eigvals(monodromy(found.x))).max() < 1 - 10 * np.sqrt(miss):
            return None
        cycle = equation.orbit(found.x * scale, period)
        gaps = abs(equation.difference(cycle, cycle[:, -1:]) / scale[:, None]).max(axis=0)
        return int(np.argmax(gaps <= np.sqrt(miss) + 1e-8)) + 1
    except (Undefined, np.linalg.LinAlgError):
        return None
