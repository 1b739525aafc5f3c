"""A manifold as a Fourier–Taylor series, W(s, σ) = Σ W_k(s) σ^k."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Series:
    """`values` holds each W_k at this rank's points of the torus's grid: (order + 1, d, points).

    σ is multiplied by `growth` in an iterate, or for a whole torus grows at that rate. Along an angle that is
    `one_sided`, a turn takes σ to −σ. The `note` says why the order or the radius is lower than was asked for.
    """

    values: np.ndarray
    growth: float
    one_sided: np.ndarray
    radius: float = 0.0
    error: float = np.inf
    note: str = ""
