"""The mean of J, factored mode by mode. It suits forced hyperbolic tori, which have no small divisors."""

import numpy as np

from newtori.equations import Operator
from newtori.linear.preconditioners.base import Eliminating, require_room
from newtori.linear.resolvent import schur_solve


class Mean(Eliminating):
    cost = 1.0
    reach = 1e-3

    def factor(self, operator: Operator) -> None:
        require_room(operator)
        mean = operator.layout.average(operator.jacobian.assembled())
        self._rank, self._leads, self._symbol = len(mean), operator.layout.team.leads, operator.symbol
        self._divide = schur_solve(mean, operator.left_side.mass, operator.symbol)
        self._eliminate(operator, 0)

    def _solve(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        result[: self._rank] = self._divide(series[: self._rank])
        np.divide(series[self._rank :], self._symbol, out=result[self._rank :])  # J vanishes outside its leading block
        if self._leads:
            result[:, 0, 0].imag = 0
        return np.empty(0)
