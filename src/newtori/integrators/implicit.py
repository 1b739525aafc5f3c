"""One orbit of M x' = f(t, x), by adaptive steps of Radau IIA with sparse M and J. M may be singular, up to index 2.

The rule is stiffly accurate, so each step ends on the constraints. Its error estimate, and the weight of the algebraic
unknowns, are those of Hairer and Wanner, "Solving ordinary differential equations II", sections IV.8 and VII.4.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from newtori import interruption
from newtori.errors import Undefined
from newtori.integrators.radau import STAGES, tableau
from newtori.integrators.section import blow_up
from newtori.models.descriptor import SINGULAR, Descriptor, kernels

_TIGHTEST = 1e-9  # of the error estimate, which has order 5 where the step has order 9
_SOLVED = 0.03  # error of the stages, as a share of the tolerance
_ITERATIONS = 8
_RUNG = 2**0.5  # ratio of two lengths of step. Few lengths need few factorizations
_KEPT = 3  # lengths whose factors are kept
_LONGEST, _SHORTEST = 1 / 4, 1e-13  # steps, in periods
_JUMP = 1e-7  # step, in periods, that takes a start to the constraints
_JUMP_ITERATIONS, _DAMPINGS = 60, 30


@dataclass(frozen=True, eq=False)
class ImplicitField:
    """M y' = f in coordinates of about unit size, for a motion of about this `period`.

    `rates(t, y)` takes times (n,) and points (d, n). `jacobian(t, y)` takes one point (d,), and is sparse.
    """

    mass: Any
    rates: Callable[[np.ndarray, np.ndarray], np.ndarray]
    jacobian: Callable[[float, np.ndarray], Any]
    period: float
    label: str

    def sampled(self, start: np.ndarray, since: float, times: np.ndarray, accuracy: float) -> np.ndarray:
        """The points (d, n) at `times`, which run from `since`. The start need not meet the constraints."""
        result, done, sign = np.empty((len(start), len(times))), 0, math.copysign(1, times[-1] - since)
        with np.errstate(all="ignore"):
            stepper = _Stepper(self, since, start, sign, max(accuracy, _TIGHTEST))
            while done < len(times):
                stepper.advance()
                reached = int(np.searchsorted(sign * times, sign * stepper.t, "right"))
                result[:, done:reached], done = stepper.at(times[done:reached]), reached
        return result


class _Stepper:
    def __init__(self, field: ImplicitField, t: float, y: np.ndarray, sign: float, tolerance: float) -> None:
        self.field, self.t, self.y, self._sign, self._tolerance = field, t, y, sign, tolerance
        self._nodes = np.append(0, tableau().nodes)
        self._to_powers = np.linalg.inv(np.vander(self._nodes, increasing=True))[:, 1:].T
        self._powers, self._last = np.zeros((len(y), STAGES + 1)), field.period  # the last step's polynomial and length
        self._rung, self._is_fresh = 10, False
        kernel = kernels(field.mass, SINGULAR)[1]
        self._algebraic = kernel @ kernel.T
        self._refresh()
        if kernel.shape[1]:
            # The first jump meets the constraints. Its multipliers are an impulse, which the second one forgets.
            for _ in range(2):
                self._jump(sign * _JUMP * field.period)
            self._refresh()
            Descriptor.of(field.mass, self._jacobian * field.period)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The points (d, n) of the last step's collocation polynomial."""
        shares = 1 + (times - self.t) / self._last
        return self.y[:, None] + self._powers @ (np.vander(shares, STAGES + 1, increasing=True).T - 1)

    def advance(self) -> None:
        """By one accepted step. Raises Undefined if no step is short enough."""
        while (share := _LONGEST / _RUNG**self._rung) > _SHORTEST:
            interruption.check()
            h = self._sign * share * self.field.period
            stages, iterations = self._stages(h)
            if stages is None:
                self._rung += 2 * self._is_fresh
                self._refresh()
                continue
            error = self._error(stages, h)
            rungs = math.ceil(math.log(2 * error + 1e-30, _RUNG) / (STAGES + 1))
            if error > 1:
                self._rung += min(rungs, 6)
                continue
            self.t, self.y, self._is_fresh = self.t + h, self.y + stages[:, -1], False
            self._powers, self._last = stages @ self._to_powers, h
            if iterations <= _ITERATIONS // 2:
                self._rung = max(self._rung + int(np.clip(rungs, -4, 0)), 0)
            elif iterations > _ITERATIONS - 2:
                self._refresh()
            return
        raise blow_up(self.field.label, self.t)

    def _refresh(self) -> None:
        self._jacobian, self._is_fresh = self.field.jacobian(self.t, self.y), True
        self._factors: dict[float, list[Callable]] = {}

    def _solve(self, z: complex, jacobian: Any) -> Callable[[np.ndarray], np.ndarray]:
        """With zM − J. It gives NaN if that is singular."""
        from scipy.sparse.linalg import splu

        try:
            return splu((z * self.field.mass - jacobian).tocsc()).solve
        except RuntimeError:
            return lambda right: right * np.nan

    def _solves(self, h: float) -> list[Callable]:
        if h not in self._factors:
            solves = [self._solve((z if z.imag else z.real) / h, self._jacobian) for z in tableau().values]
            self._factors = dict(list(self._factors.items())[1 - _KEPT :]) | {h: solves}
        return self._factors[h]

    def _rates(self, times: Any, points: np.ndarray) -> np.ndarray:
        try:
            return self.field.rates(np.atleast_1d(times), points) if np.isfinite(points).all() else points * np.nan
        except Undefined:
            return points * np.nan

    def _size(self, changes: np.ndarray, h: float) -> float:
        """Of changes (d, n), in tolerances. An error in the others moves a multiplier by that over h."""
        weighed = changes - (1 - min(abs(h) / self.field.period, 1)) * (self._algebraic @ changes)
        size = np.sqrt(np.mean((weighed / (0.1 + np.minimum(abs(self.y), 1e3))[:, None]) ** 2)) / self._tolerance
        return float(size) if np.isfinite(size) else math.inf

    def _stages(self, h: float) -> tuple[np.ndarray | None, int]:
        """Their differences (d, STAGES) from y, or None if the simplified Newton method fails; and its iterations."""
        rule, before = tableau(), math.inf
        times = self.t + h * rule.nodes
        stages = self.at(times) - self.y[:, None] if abs(h) <= 1.5 * abs(self._last) else 0 * self._powers[:, 1:]
        for count in range(1, _ITERATIONS + 1):
            defect = self._rates(times, self.y[:, None] + stages) - self.field.mass @ (stages @ rule.inverse.T / h)
            parts = zip(self._solves(h), rule.values, rule.left @ defect.T, strict=True)
            change = (rule.right @ np.array([solve(part if z.imag else part.real) for solve, z, part in parts])).real.T
            stages, size = stages + change, self._size(change, h)
            if size <= _SOLVED or (count > 1 and size * size <= _SOLVED * (before - size)):
                return stages, count
            if not size < (before if count > 2 else math.inf):
                break
            before = size
        return None, _ITERATIONS

    def _error(self, stages: np.ndarray, h: float) -> float:
        """In tolerances: the defect of the polynomial at the start of the step, filtered by the real factors."""
        solve, y = self._solves(h)[int(abs(tableau().values.imag).argmin())], self.y[:, None]
        slope = self.field.mass @ (stages @ self._to_powers[:, 1:2] / h)
        error = solve(self._rates(self.t, y) - slope)
        if self._size(error, h) > 1:  # a stiff part that is off its slow manifold does no harm, since it is damped
            error = solve(self._rates(self.t, y + error) - slope)
        return min(self._size(error, h), 1e30)

    def _jump(self, h: float) -> None:
        """One step of the implicit Euler rule, by Newton's method with damping."""
        t, y, solve = self.t + h, self.y, self._solve(1 / h, self._jacobian)

        def correction(point: np.ndarray) -> np.ndarray:
            return solve(self._rates(t, point[:, None]) - self.field.mass @ (point - self.y)[:, None] / h)

        for _ in range(_JUMP_ITERATIONS):
            interruption.check()
            change = correction(y)
            if (size := self._size(change, h)) == math.inf:
                break
            for damping in 0.5 ** np.arange(_DAMPINGS):
                rest = correction(moved := y + damping * change[:, 0])
                if (left := self._size(rest, h)) <= max((1 - damping / 2) * size, _SOLVED):
                    break
            y = moved
            if left <= _SOLVED and abs(rest).max() <= 1e-3 * (1 + abs(y).max()):
                self.t, self.y = t, y + rest[:, 0]
                return
            self._jacobian = self.field.jacobian(t, y)
            solve = self._solve(1 / h, self._jacobian)
        raise Undefined(
            f"no point near the start meets the algebraic equations of {self.field.label}, where system.mass is "
            "singular, and is determined by them"
        )
