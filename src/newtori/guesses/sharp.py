"""A circle too sharp for a short Fourier series, as of a relaxation oscillator, from its iterates in order of phase."""

from __future__ import annotations

import numpy as np

from newtori.grid.layout import ladder
from newtori.guesses.frequencies import Fit

CONTINUOUS = 1.15  # growth of the polygon through the iterates when their number doubles. That of a cloud is 2
_TRIALS = 400_000  # iterates in the first scan of shifts


def spline_fit(points: np.ndarray, shift: float, winding: np.ndarray, size: float) -> Fit | None:
    """The iterates x_j (d, n) as a spline in j·ω, for an ω near `shift`. None if they lie on no continuous curve.

    The misfit is how far a curve through three quarters of them passes from the rest, relative to `size`.
    """
    from scipy.interpolate import CubicSpline

    n = points.shape[1]
    j = np.arange(n)

    def periodic(shift: float) -> np.ndarray:
        return points - np.outer(winding * shift, j)

    def length(shift: float, count: int = n) -> float:
        ordered = periodic(shift)[:, np.argsort(j[-count:] * shift % (2 * np.pi)) + n - count]
        return float(np.linalg.norm(ordered - np.roll(ordered, 1, axis=1), axis=0).sum())

    def spline(shift: float, at: slice) -> CubicSpline:
        phases, order = np.unique(j[at] * shift % (2 * np.pi), return_index=True)
        values = periodic(shift)[:, at][:, np.append(order, order[0])]
        return CubicSpline(np.append(phases, phases[0] + 2 * np.pi), values, axis=1, bc_type="periodic")

    def miss(shift: float) -> float:
        with np.errstate(all="ignore"):
            rest = spline(shift, slice(n // 4, None))(j[: n // 4] * shift) - periodic(shift)[:, : n // 4]
        return float(np.linalg.norm(rest) / np.sqrt(n // 4))

    shift = min(shift + 0.1 / n * np.linspace(-1, 1, min(_TRIALS // n, 400) | 1), key=length)
    if length(shift) > CONTINUOUS * length(shift, n // 2):
        return None
    for width in (max(0.4 / _TRIALS, 1e-3 / n) / 6**zoom for zoom in range(5)):
        shift = min(shift + width * np.linspace(-1, 1, 9), key=miss)
    count = ladder(2 * n)
    values = spline(shift, slice(None))(2 * np.pi * np.arange(count) / count)
    terms, k = np.fft.rfft(values, norm="forward")[:, : count // 4], np.arange(count // 4)[:, None]
    terms[:, 1:] *= 2
    return Fit(np.array([shift % (2 * np.pi)]), winding[:, None], k, terms, miss(shift) / size, is_sharp=True)
