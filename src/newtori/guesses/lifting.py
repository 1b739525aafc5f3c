"""The whole torus of a flow from the torus of its map. Everything here is collective."""

import numpy as np

from newtori.equations import State, suspension
from newtori.equations.points import unwound
from newtori.equations.residual import defect
from newtori.grid import gather
from newtori.grid.layout import signed
from newtori.guesses.frequencies import Fit

_PHASES = 64
_FAINTEST = 1e-9  # term that is kept, in the coordinates' scales
_TURNS = np.arange(-16, 17)  # whole ones that an internal angle may make in an iterate, besides its shift


def lifted(state: State, forcing: np.ndarray) -> Fit:
    """The series of the torus that the flow sweeps out from `state`, with these frequencies for its forced angles."""
    equation, layout, n = state.equation, state.layout, state.internal_angles
    times = defect(state, state.transform())[2]
    period = suspension.mean_time(state, times)
    points = gather(layout.team, suspension.suspension(state, times, _PHASES)).reshape(-1, _PHASES, *layout.shape)
    points = np.moveaxis(points, 1, -1)
    winding, rows = unwound(points, state.model)
    angles = np.array(np.meshgrid(*(2 * np.pi * np.arange(size) / size for size in points.shape[1:]), indexing="ij"))
    for i, row in rows.items():
        points[i] = row - np.tensordot(winding[i] * equation.model.radians[i], angles, 1)
    terms = np.fft.fftn(points, axes=tuple(range(1, points.ndim)), norm="forward").reshape(len(points), -1)
    k = np.array(list(map(signed, np.indices(points.shape[1:]), points.shape[1:])))
    power = (abs(state.scaled(terms)) ** 2).sum(axis=0)
    is_kept = power > _FAINTEST**2
    k, terms, power = k.reshape(len(k), -1).T[is_kept], terms[:, is_kept], power[is_kept]

    # The map knows each shift only up to whole turns. The forcing fixes some, and the others make X smoothest.
    rates = np.append(state.shift, 2 * np.pi) / period
    for axis in range(layout.axes):
        if axis < n:
            costs = power @ (k[:, -1:] - np.outer(k[:, axis], _TURNS)) ** 2
            turns = _TURNS[(costs + ((winding[:, -1:] - np.outer(winding[:, axis], _TURNS)) ** 2).sum(axis=0)).argmin()]
        else:
            turns = round((forcing[axis - n + 1] - rates[axis]) / rates[-1])
        k[:, -1] -= turns * k[:, axis]
        winding[:, -1] -= turns * winding[:, axis]
        rates[axis] += turns * rates[-1]
        if axis < n and rates[axis] < 0 and not winding[:, axis].any():
            k[:, axis], rates[axis] = -k[:, axis], -rates[axis]
    order = [*range(n), layout.axes, *range(n, layout.axes)]
    shift = np.concatenate([rates[order][: len(order) - len(forcing)], forcing])
    return Fit(shift, winding[:, order], k[:, order], terms, _FAINTEST)
