"""What is known of a torus's stability."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from newtori.spectrum.exponents import Cocycle, Estimate


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Exponents are rates for each iterate, or for each unit of a whole torus's time, and come largest first.

    `bundles` (count, d, points) holds one for each multiplier, at this rank's points and in the user's units. A
    spectrum from a file lacks the last three fields, and if the first release wrote it, the `exponents` too.
    """

    type: str | None
    multipliers: np.ndarray
    exponents: np.ndarray | None = None
    bundles: np.ndarray | None = None
    errors: np.ndarray | None = None  # of the multipliers
    all_exponents: Estimate | None = None  # with the distance from zero beyond which each has a sign
    cocycle: Cocycle | None = None  # that they were found with, unless the multipliers told all
