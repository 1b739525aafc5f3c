"""What is known of a torus's stability."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from newtori.spectrum.dense import Modes
    from newtori.spectrum.exponents import Cocycle
    from newtori.verdict.spectrum import Estimate


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Exponents are rates for each iterate, or for each unit of a whole torus's time, and come largest first.

    `bundles` (count, d, points) holds one for each multiplier, at this rank's points and in the user's units. A
    spectrum from a file lacks the last three fields. One from an earlier release lacks `exponent_errors` too, and one
    from the first release the `exponents`.
    """

    type: str | None
    multipliers: np.ndarray
    exponents: np.ndarray | None = None
    bundles: np.ndarray | None = None
    exponent_errors: np.ndarray | None = None
    advice: str = ""  # what would settle the type, if it is not settled
    errors: np.ndarray | None = None  # of the multipliers
    all_exponents: Estimate | None = None  # those that decided the type, which may be more than were asked for
    cocycle: Cocycle | Modes | None = None  # from which their bundles can be guessed
