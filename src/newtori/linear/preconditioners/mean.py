"""The mean of J, factored mode by mode. It suits forced hyperbolic tori, which have no small divisors."""

from __future__ import annotations

import numpy as np

from newtori.equations.operator import Operator
from newtori.linear.preconditioners.base import Eliminating, Unsuitable, require_room


class Mean(Eliminating):
    cost = 1.0
    reach = 1e-3

    def factor(self, operator: Operator) -> None:
        require_room(operator)
        self.invert(operator, operator.layout.average(operator.jacobian.assembled()))
        self._eliminate(operator, 0)

    def invert(self, operator: Operator, mean: np.ndarray) -> None:
        """Prepares `divide`, which ignores the border."""
        from scipy.linalg import qz, schur

        if not np.isfinite(mean).all():
            raise Unsuitable("J is not finite")
        self._layout, self._symbol = operator.layout, operator.symbol
        if (mass := operator.left_side.mass) is None:
            self._triangle, self._basis = schur(mean, "complex")
            self._mass, self._dual = np.eye(len(mean)), self._basis
        else:
            self._triangle, self._mass, self._dual, self._basis = qz(mean, mass.toarray(), "complex")
        divisors = np.diag(self._mass)[:, None, None] * operator.symbol - np.diag(self._triangle)[:, None, None]
        divisors[abs(divisors) < 1e-10] = 1  # the border makes up for a singular mode
        self._quotients = 1 / divisors

    def _solve(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        self.divide(series, result)
        return np.empty(0)

    def divide(self, series: np.ndarray, result: np.ndarray) -> None:
        rank = len(self._basis)
        rotated = np.tensordot(self._dual.conj().T, series[:rank], 1)
        for i in reversed(range(rank)):
            rotated[i] += np.tensordot(self._triangle[i, i + 1 :], rotated[i + 1 :], 1)
            if (row := self._mass[i, i + 1 :]).any():
                rotated[i] -= self._symbol * np.tensordot(row, rotated[i + 1 :], 1)
            rotated[i] *= self._quotients[i]
        result[:rank] = np.tensordot(self._basis, rotated, 1)
        np.divide(series[rank:], self._symbol, out=result[rank:])
        if self._layout.team.leads:
            result[:, 0, 0].imag = 0
