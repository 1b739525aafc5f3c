"""Dense LU of the whole matrix, on the leading rank: the method of Lan, Chandre and Cvitanović."""

import warnings

import numpy as np

from newtori.equations import Operator
from newtori.grid import gather
from newtori.grid.hartley import Hartley
from newtori.grid.memory import shortage
from newtori.linear.preconditioners.base import Preconditioner, Unsuitable


def assemble(operator: Operator, basis: Hartley) -> np.ndarray:
    """The bordered matrix in the Hartley basis on the leader, and an empty one elsewhere. Collective."""
    team, border, n = operator.layout.team, operator.border, basis.count
    jacobian = gather(team, operator.jacobian.assembled())
    columns = [basis.encode(border.column(index)) for index in range(border.count)]
    rows = [basis.encode(border.row(index)) for index in range(border.count)]
    if not team.leads:
        return np.empty((0, 0))
    size = operator.dimension * n
    matrix = np.zeros((size + border.count,) * 2)
    for i, j in np.ndindex(jacobian.shape[:2]):
        matrix[i * n : (i + 1) * n, j * n : (j + 1) * n] = basis.product(-jacobian[i, j])
    symbol = operator.left_side.symbol_at(operator.shift @ basis.wavenumbers)
    mass = operator.left_side.times_mass(np.eye(operator.dimension))
    for i, j in zip(*mass.nonzero(), strict=True):
        basis.add_symbol(matrix[i * n : (i + 1) * n, j * n : (j + 1) * n], mass[i, j] * symbol)
    for index, (column, row) in enumerate(zip(columns, rows, strict=True), size):
        matrix[:size, index], matrix[index, :size] = column.ravel(), row.ravel()
    matrix[size:, size:] = border.corner
    return matrix


class Dense(Preconditioner):
    cost = 30.0
    reach = np.inf

    def factor(self, operator: Operator) -> None:
        from scipy.linalg import lu_factor

        self._team = operator.layout.team
        self._basis = basis = Hartley(operator.layout)
        if lack := shortage(self._team, 8 * (operator.dimension**2 + 5) * basis.count**2, on_leader=True):
            raise Unsuitable(lack)
        matrix = assemble(operator, basis)
        if self._team.leads:
            with warnings.catch_warnings(action="ignore"):  # GMRES will notice a singular matrix
                self._factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)

    def apply(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        from scipy.linalg import lu_solve

        right = np.concatenate([self._basis.encode(series).ravel(), conditions])
        solution = self._team.lead(lambda: lu_solve(self._factors, right, trans=1, check_finite=False))
        size = len(solution) - len(conditions)
        result[...] = self._basis.decode(solution[:size].reshape(len(series), -1))
        return solution[size:]
