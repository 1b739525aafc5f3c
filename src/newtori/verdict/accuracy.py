"""The invariance error, away from the points and the steps that the solver used. Everything here is collective."""

import math
from dataclasses import dataclass, replace

import numpy as np

from newtori import arrays
from newtori.equations import State
from newtori.equations.residual import defect, in_scale, units, violations
from newtori.grid import Transform, series

# Offsets of the checking grids, in cells. No alias of a low order vanishes on the first of them.
OFFSETS = np.array([[0.55, 0.25, 0.37, 0.66], [0.23, 0.52, 0.81, 0.35], [0.79, 0.77, 0.58, 0.12]])
CLOSE_CALL = 1 / 3  # share of the bound above which one grid may have missed the largest error


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Of `state`, without units: the `largest` |F| of each coordinate, and the root mean square of F."""

    state: State
    largest: np.ndarray
    typical: float
    constraint: float  # the largest miss of what the state holds
    modes: np.ndarray  # of F on the first checking grid. Of a large system, only their moduli over all coordinates
    offset: np.ndarray  # of that grid

    @property
    def error(self) -> float:
        """The largest |F| or miss of a constraint, in the user's units."""
        return max(float((self.largest * units(self.state)).max()), self.constraint * self._constraint_unit)

    def excess(self, bounds: np.ndarray) -> float:
        """The largest ratio of the error to its bound."""
        return max(float((self.largest / bounds).max()), self.constraint / bounds.min())

    @property
    def _constraint_unit(self) -> float:
        return float(units(self.state).min())


def measure(state: State, transform: Transform, bounds: np.ndarray | None) -> Accuracy:
    """The error on one shifted grid; on all three if it is too close to the `bounds` to call, or there are none."""
    layout, tight = state.layout, replace(state, equation=state.equation.tightened())
    accuracy = None
    for cells in OFFSETS:
        offset = 2 * np.pi * np.resize(cells, layout.axes) / layout.shape
        x, values, _ = defect(tight, transform, offset)
        values = in_scale(state, values)
        largest = layout.team.max(arrays.largest(values))
        if accuracy is None:
            typical = math.sqrt(layout.team.sum(np.vdot(values, values)) / layout.size)
            transform.values[: len(values)] = values
            modes = transform.forward(len(values))
            modes = (np.sqrt(series.power(modes))[None] + 0j if state.equation.is_large else modes) / layout.size
            accuracy = Accuracy(state, largest, typical, abs(violations(state, x)).max(initial=0), modes, offset)
        del x, values
        accuracy = replace(accuracy, largest=np.maximum(accuracy.largest, largest))
        if bounds is not None and not CLOSE_CALL < accuracy.excess(bounds) <= 1:
            break
    assert accuracy
    return accuracy
