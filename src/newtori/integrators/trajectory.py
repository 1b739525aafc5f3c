"""One long orbit at even times, by SciPy's adaptive methods: an implicit one where the field is stiff."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from newtori import interruption
from newtori.errors import Undefined
from newtori.integrators.section import finite
from newtori.log import log

STIFF = 30.0  # the fastest rate of the field over that of the motion, beyond which explicit steps waste their time
SMALL = 40  # dimension up to which LSODA's dense differences are cheaper than a sparse Jacobian
_REPORTS = 2.0  # seconds between lines of progress


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`velocity(t, y)` and the sparse `jacobian(t, y)` are for one point (d,)."""

    velocity: Callable[[float, np.ndarray], np.ndarray]
    jacobian: Callable[[float, np.ndarray], Any]
    scale: np.ndarray
    is_stiff: bool
    accuracy: float
    label: str

    def sampled(self, start: np.ndarray, since: float, times: np.ndarray) -> np.ndarray:
        """The points (d, n) at `times`, which run from `since`, forward or backward."""
        result, done, shown = np.empty((len(start), len(times))), 0, time.monotonic()
        with np.errstate(all="ignore"):
            stepper = self._stepper(start, since, times[-1])
            while done < len(times):
                stepper.step()
                if stepper.status == "failed":
                    raise Undefined(f"an orbit of {self.label} blows up at t = {stepper.t:.6g}")
                reached = np.searchsorted(stepper.direction * times, stepper.direction * stepper.t, "right")
                if reached > done:
                    result[:, done:reached] = finite(stepper.dense_output()(times[done:reached]), self.label)
                    done = reached
                if interruption.is_requested():
                    raise interruption.Interrupted
                if time.monotonic() > shown + _REPORTS:
                    shown = time.monotonic()
                    log.info("following the orbit: t = %.6g of %.6g", stepper.t, times[-1])
        return result

    def _stepper(self, start: np.ndarray, since: float, until: float) -> Any:
        from scipy import integrate

        given = self.velocity, since, start, until
        bounds = {"rtol": self.accuracy, "atol": self.accuracy * self.scale / 10}
        if not self.is_stiff:
            return (integrate.DOP853 if self.accuracy < 1e-6 else integrate.RK45)(*given, **bounds)
        if len(start) <= SMALL:
            return integrate.LSODA(*given, **{name: bound / 100 for name, bound in bounds.items()})
        return integrate.BDF(*given, jac=self.jacobian, **bounds)
