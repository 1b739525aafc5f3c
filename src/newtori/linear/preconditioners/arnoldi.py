"""The preconditioner of a dissipative map whose J is expensive to apply, as a stepper's is.

Such a J is compact. It is replaced by U A(s) Uᵀ for a few directions U, in which the orbit LU inverts the operator.
In all others the operator is then the shift alone. Applying this takes no product with J.
"""

import numpy as np

from newtori.equations import Border, Operator, State
from newtori.equations.linearization import Shifted, Stored
from newtori.equations.sampling import coarsened
from newtori.grid import Transform
from newtori.linear import subspace
from newtori.linear.preconditioners.base import Preconditioner, Unsuitable
from newtori.linear.preconditioners.dense import Dense
from newtori.linear.preconditioners.orbit import Orbit
from newtori.log import log

ACCURACY = (1e-2, 1e-3, 1e-4)  # to which the directions hold J, at each level
MOST = (32, 64, 128)  # directions
STALE = (0.1, 0.03, 0.01)  # change of A from which it is taken again
NOT_COMPACT = 0.5  # norm of what the directions lack of J, from which another kind is better, if there is one
EXACT_UP_TO = 1200  # unknowns for which dense LU costs little, and saves the products that the orbit LU would need


class Arnoldi(Preconditioner):
    cost = 4.0
    reach = 3e-3
    levels = len(ACCURACY)

    def factor(self, operator: Operator) -> None:
        if (state := operator.state) is None or not operator.left_side.has_multipliers:
            raise Unsuitable("it needs the equations of a map")
        if (known := self.experience.projection) and state.model.may_be_probed and known[1].rest > NOT_COMPACT:
            raise Unsuitable("J is not compact")
        layout, border, projection = operator.layout, operator.border, self._projection(state)
        basis, matrices = projection.basis, projection.at_points(layout)
        if isinstance(shifted := operator.jacobian, Shifted):
            basis, matrices = np.kron(basis, np.eye(shifted.parts)), shifted.of(matrices)
        self._basis, self._symbol, self._border, r = basis, operator.symbol, border, basis.shape[1]
        columns = [border.column(index) for index in range(border.count)]
        self._responses = [self._outside(column) for column in columns]
        nothing, corner = np.zeros(border.count), border.corner.copy()
        for index, response in enumerate(self._responses):
            corner[:, index] -= border.conditions(response, nothing)
        rows = [self._inside(border.row(index)) for index in range(border.count)]
        small = Border(layout, r, [self._inside(column) for column in columns], rows, corner)
        projected = Operator(Transform(layout, r), Stored(r, matrices), operator.left_side, operator.shift, small)
        self._coarse = Dense() if r * layout.size <= EXACT_UP_TO else Orbit()
        self._coarse.factor(projected)

    def apply(self, series: np.ndarray, conditions: np.ndarray, result: np.ndarray) -> np.ndarray:
        outside, part = self._outside(series), self._inside(series)
        solution = np.empty_like(part)
        extras = self._coarse.apply(part, conditions - self._border.conditions(outside, 0 * conditions), solution)
        np.add(outside, np.tensordot(self._basis, solution, 1), out=result)
        for amount, response in zip(extras, self._responses, strict=True):
            result -= amount * response
        return extras

    def _inside(self, series: np.ndarray) -> np.ndarray:
        return np.tensordot(self._basis.T, series, 1)

    def _outside(self, series: np.ndarray) -> np.ndarray:
        """The solution for the part of a series that the basis lacks."""
        return (series - np.tensordot(self._basis, self._inside(series), 1)) / self._symbol

    def _projection(self, state: State) -> subspace.Projection:
        """That of an earlier step, grid or torus, for as long as it serves."""
        rough, (level, known) = coarsened(state, ACCURACY[self.level]), self.experience.projection or (-1, None)
        if known and level == self.level and len(known.shape) == state.layout.axes:
            is_fine = all(1.5 * n >= wanted for n, wanted in zip(known.shape, rough.layout.shape, strict=True))
            if is_fine and len(known.basis) == state.model.dimension and known.miss(state) <= STALE[self.level]:
                return known
        accuracy = max(ACCURACY[self.level], subspace.noise(state))
        found = subspace.dominant(rough, accuracy, MOST[self.level])
        log.debug("Arnoldi: %d directions on %s points leave %.0e of J", found.basis.shape[1], rough.layout, found.rest)
        self.experience.projection = self.level, found
        return found
