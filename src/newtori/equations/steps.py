"""The steps in time with which a flow is turned into a map.

Every point takes the same shares of its own time of flight as steps. An adaptive or a last partial step would make the
map rough at the level of the integration error, and Newton's method would stop there.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from newtori.integrators.grading import Grading
from newtori.integrators.runge_kutta import ends_of
from newtori.integrators.time_mesh import TimeMesh

MAX_STEPS = 200_000
ROUGHEST = 1e-5  # tolerance to which a flow is ever integrated; beyond it the error estimate is unreliable


@dataclass(frozen=True, eq=False)
class Steps:
    count: int = 0  # for one iterate; 0 until they have been chosen
    fewest: int = MAX_STEPS  # that are stable, and give a few digits
    planned: int = 0  # the count when the method and the grading were chosen
    return_time: float = 0.0  # a typical one
    accuracy: float = ROUGHEST  # that the count was chosen for
    is_stiff: bool = False  # whether they are implicit
    is_tight: bool = False  # whether the Jacobian gets as much care as the image
    tangent_factor: float = 1.0  # on the number of steps of the tangent vectors, where those have their own
    grading: Grading | None = None  # unless they are equal
    mesh: TimeMesh | None = None  # of a forcing with pulses
    scanned_at: Mapping[str, Any] | None = None  # the parameters at which the forcing was scanned for those

    def ends(self, count: int) -> np.ndarray:
        """Where each of `count` steps ends, as shares of an iterate: (count + 1,), from 0 to 1."""
        return self.grading.ends(count) if self.grading else ends_of(count)

    def first(self, count: int, leaving: int = 0) -> Any:
        """All but the last `leaving` of `count` steps, as the integrators take them: their number, or their ends."""
        if not self.grading:
            return count - leaving
        ends = self.grading.ends(count)[: count + 1 - leaving]
        return ends / ends[-1]

    def rough(self, share: float) -> int:
        """About this share of the count, for what needs fewer digits than the image."""
        return min(self.count, max(self.fewest, math.ceil(share * self.count)))

    def times(self, factor: float) -> Steps:
        return replace(self, count=math.ceil(self.count * factor), mesh=self.mesh and self.mesh.refined(factor))
