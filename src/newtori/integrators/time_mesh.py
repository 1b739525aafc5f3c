"""Steps that cannot pass over a short pulse of the forcing. All points share them, which keeps the map smooth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

_FIRST_CELLS = 8
_DEGREE = 8  # of the polynomial that must fit the forcing in a cell: the integrator's order
_MISFIT = 1e-7  # relative to the forcing's range. A step or two a cell then integrates it
_FIELD_NOISE = 1e-13  # the rounding error of the field, relative to its size
_SAMPLES = 32  # in the smallest cells
_DEPTH = 42  # halvings, which take a jump in the forcing to the rounding error of t
_MOST_CELLS = 2**12


@dataclass(frozen=True, eq=False)
class TimeMesh:
    """Cells between `bounds`, from 0 to 1, in each of which the forcing is smooth. Each gets `least` steps or more."""

    bounds: np.ndarray
    least: int = 1

    def ends(self, steps: int, upto: float = 1.0) -> np.ndarray:
        """The ends of steps no longer than 1/`steps`, as shares of the time `upto`."""
        bounds = np.append(self.bounds[self.bounds < upto], upto)
        counts = np.maximum(np.ceil(steps * np.diff(bounds)), self.least).astype(int)
        return np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), bounds / upto)

    def stops(self, since: float, until: float) -> np.ndarray:
        """These two times, in periods, and the bounds of all cells between them, in the order in which they come."""
        low, high = sorted((since, until))
        inner = (np.arange(np.floor(low), np.ceil(high))[:, None] + self.bounds[:-1]).ravel()
        return np.concatenate([[low], inner[(low < inner) & (inner < high)], [high]])[:: 1 if until >= since else -1]

    def refined(self, factor: float) -> TimeMesh:
        return replace(self, least=int(np.ceil(self.least * factor)))


def scan(forcing: Callable[[np.ndarray], np.ndarray], samples: int) -> TimeMesh | None:
    """The mesh for a function of shares of the period (n,) → (rows, n), or None if equal steps will do.

    It looks at `samples` instants, a power of two, and then more closely wherever they show a feature.
    Raises ArithmeticError if the function is rough everywhere.
    """
    starts, width = np.arange(_FIRST_CELLS) / _FIRST_CELLS, 1 / _FIRST_CELLS
    settled, allowed = [], None
    for _ in range(_DEPTH):
        count = max(_SAMPLES, int(samples * width))
        inside = (np.arange(count) + 0.5) / count
        values = np.nan_to_num(forcing((starts[:, None] + width * inside).ravel())).reshape(-1, len(starts), count)
        here = _MISFIT * np.ptp(values, axis=(1, 2)) + _FIELD_NOISE * abs(values).max(axis=(1, 2))
        allowed = here if allowed is None else np.maximum(allowed, here)
        basis = np.linalg.qr(np.polynomial.legendre.legvander(2 * inside - 1, _DEGREE))[0]
        is_rough = (abs(values - values @ basis @ basis.T).max(axis=2) > allowed[:, None]).any(axis=0)
        settled.append(starts[~is_rough])
        starts, width = np.concatenate([starts[is_rough], starts[is_rough] + width / 2]), width / 2
        if not len(starts):
            break
        if len(starts) > _MOST_CELLS:
            raise ArithmeticError
    bounds = np.sort(np.concatenate([*settled, starts, [1.0]]))
    # Twelve equal steps, the fewest that are ever taken, have several stages in a cell of this width.
    return None if np.diff(bounds).min() >= 1 / 32 else TimeMesh(bounds)
