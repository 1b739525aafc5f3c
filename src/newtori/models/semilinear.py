"""A PDE in its modes, x' = rates · x + N(x), whose higher modes are strongly damped."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Semilinear:
    """What exponential integrators need to know of it. The cuts are wavenumbers, and the steps are times."""

    terms: Callable[..., Any]  # of the number of modes and the parameters: as `integrators.exponential` takes them
    spacing: Callable[..., float]  # of the parameters: the wavenumber of the first mode
    live_cut: float  # up to which modes are integrated, unless the last of them stand above the rounding errors
    tangent_cut: float  # beyond which modes are so damped that they hardly feed back
    rough_cut: float  # the same for three digits, which is all that Newton's method needs of the Jacobian
    search_cut: float  # up to which modes are kept in the search for a torus
    longest_step: float  # at which the Adams steps are stable
    tangent_step: float  # for those three digits
    rough_step: float  # for four digits: enough to find the section, and an orbit for the guess
    longest_return: float
