"""Where a family breaks up, from the blow-up of Sobolev norms as (critical − parameter)^−β.

Calleja and de la Llave, "A numerically accessible criterion for the breakdown of quasi-periodic solutions and its
rigorous justification", Nonlinearity 23 (2010).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from newtori.equations import State
from newtori.grid import Layout, series

ORDERS = (2.5, 2.0)  # higher ones would rest on modes that the tolerance does not pin down
GROWTHS = (5, 12, 30, 80)  # of the norm over the tori in each fit
SMOOTH = 4  # roughness of order 2 below which a torus is no evidence of breakup, however much smoother the first was
ROUGH = 500  # roughness of order 2.5 from which a family needs no pole as evidence,
SOARING = 2000  # if at its present rate the roughness would grow so many times over the family's length
_FLAT = 1e-9  # tangent, in the coordinates' scales, below which its modes are noise
MEMORY = 40  # tori that an estimate may use


class Breakup(NamedTuple):
    """An extrapolation. No torus was found at this value."""

    value: float
    uncertainty: float


def sobolev_norms(layout: Layout, coefficients: np.ndarray, orders: Sequence[float] = ORDERS) -> np.ndarray:
    """The root mean square of |k|^r u_k for each order r, without the noisy top half of the modes. Collective."""
    squares = np.zeros(layout.spectral_shape)
    weighted = series.power(coefficients) * layout.weights
    for k, limit in zip(layout.wavenumbers, layout.modes, strict=True):
        squares += k**2
        weighted *= 2 * abs(k) <= limit
    return np.sqrt(layout.team.sum(np.array([np.vdot(squares**order, weighted) for order in orders])))


def roughness(state: State) -> np.ndarray:
    """The Sobolev norms over that of the tangent, so that a torus which only grows gets no rougher. Collective."""
    *norms, tangent = sobolev_norms(state.layout, state.scaled(state.coefficients), (*ORDERS, 1.0))
    if tangent < _FLAT and not state.winding.any():  # they hold only rounding errors
        return np.zeros(len(norms))
    return np.array(norms) / max(np.sqrt(tangent**2 + (state.winding**2).sum()), _FLAT)


def pole(values: np.ndarray, norms: np.ndarray) -> float | None:
    """The critical value of the best power law through the points, if they are heading for one."""
    span = values[-1] - values[0]
    if len(values) < 3 or not (np.all(np.diff(values) * span > 0) and norms[-1] > norms[0] and norms.min() > 0):
        return None
    heights, low, high = np.log(norms) - np.log(norms).mean(), 1e-6, 3.0
    for zoom in range(2):
        gaps = np.geomspace(low, high, 60)
        x = np.log(gaps[:, None] + (values[-1] - values) / span)
        x -= x.mean(axis=1, keepdims=True)
        best = int(np.argmax((x @ heights) ** 2 / (x * x).sum(axis=1)))
        if zoom == 0 and best in (0, len(gaps) - 1):
            return None
        low, high = gaps[max(best - 1, 0)], gaps[min(best + 1, len(gaps) - 1)]
    return float(values[-1] + gaps[best] * span)


def recent_pole(values: Sequence[float], norms: Sequence[float], growth: float) -> float | None:
    """The pole of the last three or more tori, as far back as the norm was lower by `growth`."""
    count = 3
    while count < min(len(norms), MEMORY) and norms[-1] / growth < norms[-count]:
        count += 1
    return pole(np.array(values[-count:]), np.array(norms[-count:]))


def estimate(values: Sequence[float], norms: Sequence[np.ndarray]) -> Breakup | None:
    """The median of fits over several orders and stretches of the family. The uncertainty is their whole spread."""
    table = np.array(norms[-MEMORY:])
    if len(table) < 5 or table[-1, -1] < GROWTHS[1] * table[:, -1].min():
        return None
    poles = [recent_pole(values, column.tolist(), growth) for growth in GROWTHS for column in table.T]
    found = [value for value in poles if value is not None]
    if len(found) < len(poles) / 2:
        return None
    middle = float(np.median(found))
    return Breakup(middle, float(max(2 * np.ptp(found), abs(middle - values[-1]))))


def rough_estimate(values: Sequence[float], norms: Sequence[np.ndarray]) -> Breakup | None:
    """For norms that have soared, but show no pole yet: the simple pole that has their present rate of growth.

    Beside a strong resonance they grow exponentially, and blow up only in a last stretch too thin to enter.
    The smallest norm is no yardstick, since it goes to zero as a family starts nearer to an integrable system.
    """
    heights = np.array(norms)[:, -1]
    earlier = np.flatnonzero(heights < heights[-1] / 3)
    if len(values) < 5 or norms[-1][0] < ROUGH or not len(earlier):
        return None
    gap = (values[-1] - values[earlier[-1]]) / np.log(heights[-1] / max(heights[earlier[-1]], 1e-300))
    return Breakup(float(values[-1] + gap), float(abs(gap))) if abs(gap) * np.log(SOARING) < np.ptp(values) else None
