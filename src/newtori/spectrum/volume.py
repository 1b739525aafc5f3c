"""The mean growth of volume along a torus, which is the sum of all its exponents. Collective."""

from __future__ import annotations

import math

import numpy as np

from newtori.spectrum.jacobian import ROUNDING, Jacobian, infinite
from newtori.spectrum.table import Pointwise, Table, tails

_MOST_DEGREE = 200  # of a determinant whose roots are sought


def volume_growth(jacobian: Jacobian) -> tuple[float, float] | None:
    """With its error. None if it is not known, as where J has a direction that it takes to nothing."""
    state, table = jacobian.state, jacobian.table
    if table.rank < state.model.dimension or state.equation.section:
        return None
    error = jacobian.error + ROUNDING * table.norm
    if not jacobian.is_map:
        error += ROUNDING * state.calibration.frequency_scale
        count, stand_in = infinite(state)
        return float(np.trace(table.mean)) - (count * stand_in if count else 0), error * math.sqrt(table.rank)
    found = _on_grid(table, error)
    if table.layout.axes == 1 and not table.is_constant and not (found and found[1] < 1e-9):
        return _by_roots(table, error) or found
    return found


def _on_grid(table: Table, error: float) -> tuple[float, float] | None:
    """The mean of log |det J|, for a J with this error."""
    table = table.on([2 * n if n > 1 and table.layout.size < 2**12 else n for n in table.layout.shape])
    layout, matrices = table.layout, Pointwise(table.layout, table.rank).matrices(table.coefficients)
    values = np.linalg.svd(matrices, compute_uv=False)
    least = -layout.team.max(-values.min(initial=np.inf))
    if not least > 1e3 * error:
        return None
    volume = Table(layout, Pointwise(layout, 1).coefficients(np.log(values).sum(axis=1)[:, None, None]))
    return float(volume.mean[0, 0]), float(4 * tails(volume.beyond).max(initial=0) + table.rank * error / least)


def _by_roots(table: Table, error: float) -> tuple[float, float] | None:
    """The same on a curve by Jensen's formula, which holds also where the determinant passes through zero."""
    if (degree := table.rank * table.layout.shape[0] // 2) > _MOST_DEGREE:
        return None
    matrices = table.at(np.linspace(0, 2 * np.pi, 2 * degree + 1, endpoint=False)[None])
    modes = np.fft.fftshift(np.fft.fft(np.linalg.det(matrices), norm="forward"))
    doubt = table.rank * error * np.linalg.svd(matrices, compute_uv=False)[:, :-1].prod(axis=1).max()
    if not (size := abs(modes).max()) > 1e6 * doubt:
        return None
    modes = np.trim_zeros(modes * (abs(modes) > max(doubt / degree, 1e-13 * size)))
    mean = math.log(abs(modes[0])) + np.log(np.maximum(abs(np.roots(modes)), 1)).sum()
    return table.layout.team.broadcast((float(mean), float(1e-9 + 100 * doubt / size)))
