"""A function of a torus, sampled finely along one of its angles."""

from collections.abc import Callable

import numpy as np

from newtori.grid.layout import Layout
from newtori.grid.team import split
from newtori.grid.transpose import Transpose

OnPoints = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from a series' values (d, n) and their angles (axes, n)


def sampled_along(
    layout: Layout, coefficients: np.ndarray, axis: int, through: np.ndarray, count: int, work: OnPoints
) -> np.ndarray:
    """What `work` makes of the series at `count` even steps along one axis from the angles `through`. Collective.

    The ranks share the points for that. Each gets its `Team.share` of the d rows of the result, along the whole line.
    """
    team, d, limit = layout.team, len(coefficients), layout.modes[axis]
    shifted = coefficients * (layout.phases(through) * layout.weights)
    terms, k = shifted.sum(axis=2 if axis == 0 and layout.has_rows else 1), layout.wavenumbers[axis].ravel()
    modes = np.zeros((d, 2 * limit - 1), complex)
    np.add.at(modes.T, k[abs(k) < limit] + limit - 1, terms.T[abs(k) < limit])
    modes = team.sum(modes)[team.share(d)]
    rows = np.fft.irfft((modes[:, limit - 1 :] + modes[:, limit - 1 :: -1].conj()) / 2, count, norm="forward")
    steps, rows = np.arange(count)[team.share(count)], np.ascontiguousarray(rows)[None]
    transpose, values = Transpose(team, split(d, team.size), split(count, team.size)), np.empty((1, d, len(steps)))
    transpose.to_columns(rows, values)
    with team.agreement():
        s = through[:, None] + np.outer(np.arange(layout.axes) == axis, 2 * np.pi * steps / count)
        values[0] = work(values[0], s)
    transpose.to_rows(values, rows)
    return rows[0]
