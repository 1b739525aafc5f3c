"""Finding the linear invariants of a system from values of its function. Nothing here is collective.

A candidate is a combination of the function's rows that vanishes near the guess, to within their rounding errors. It is
kept if it also vanishes further away, at other times, and at other values of each parameter.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from newtori.arrays import largest
from newtori.equations import null_space, sparsity
from newtori.equations.linear_invariants import NONE, LinearInvariants, dense, lengths, rows_times
from newtori.errors import InputError
from newtori.grid import ALONE, Team
from newtori.log import log
from newtori.models import Arguments, Model, noise
from newtori.models.function import some

if TYPE_CHECKING:
    from newtori.equations.equation import Equation

NEAR = (0.1, 1e-2, 1e-4, 1e-6)  # distances from the guess, in the scales, of which the first in the domain is taken
FAR = 0.5  # the same, at which a term of a high order shows
CHANGE = 0.05  # of a parameter: once relative, and once absolute, since it may be zero
POINTS, INSTANTS = 8, 64  # at which a candidate is tried; and the same for a forcing, which may come in pulses
FIELDS = 12  # the most fields whose sums are tried, if J is both too large and too full to be searched
_INDEPENDENT = 1e-10  # share of a gradient that lies outside the span of the others
_SOLVED = 1e-5  # residual of J y = b for a random b. If J is singular, one so small has about this probability
_ITERATIONS, _OFF_NEUTRAL = 200, 0.05  # of GMRES for that, and the distance of its resolvent's shift from neutral
_EPSILON = np.finfo(float).eps


def found(equation: Equation, x: np.ndarray, theta: np.ndarray, team: Team = ALONE) -> LinearInvariants:
    """Those of the calibration that still hold near these points; or all, if they have not been looked for.

    With a `team` it is collective, and only the leader searches.
    """
    known, model = equation.calibration.linear_invariants, equation.model
    if known is not None and not known:
        return known
    if equation.calibration.symplectic or len(model.angles) == model.dimension:
        return NONE
    if known is None:
        with np.errstate(all="ignore"):  # with other random points than those that then test the candidates
            weights = team.lead(lambda: _Rates(equation, x, theta, seed=1).candidates())
    with team.agreement(), np.errstate(all="ignore"):
        rates = _Rates(equation, x, theta)
        if known is not None:
            weights = rates.surviving(known.weights, model, rates.spread, POINTS)
            return known if weights is known.weights else independent(equation, weights, known)
        if weights.shape[1]:
            for spread in (rates.spread, FAR):
                weights = rates.surviving(weights, model, spread, INSTANTS if len(model.frequencies) else POINTS)
            for other in other_models(model):
                weights = rates.surviving(weights, other, rates.spread, POINTS)
    if result := independent(equation, weights, LinearInvariants(weights, model.mass)):
        log.info("%s conserves %d linear combination(s) of its state", model.label, len(result))
    return result


def other_models(model: Model) -> Iterator[Model]:
    """The model with each parameter changed in turn, and in a frame that drifts."""
    random = np.random.default_rng(0)
    for name, value in model.parameters.items():
        if not isinstance(value, bool) and np.asarray(value).dtype.kind in "if":
            step = CHANGE * random.uniform(0.5, 1, np.shape(value))
            for changed in (value * (1 - step), value + step):
                with suppress(InputError):
                    yield model.with_parameters({name: changed})
    if model.symmetries:
        yield replace(model, drifts=tuple(model.drifts + random.uniform(1, 2, len(model.drifts))))


def independent(equation: Equation, weights: Any, invariants: LinearInvariants) -> LinearInvariants:
    """With an orthonormal basis of these weights, less any that a singular mass leaves without a quantity."""
    if not weights.shape[1]:
        return NONE
    row_weights, mass = equation.calibration.row_weights, invariants.mass
    units = equation.scale / (1.0 if row_weights is None else row_weights)
    weights = rows_times(null_space.orthonormal(rows_times(weights, units)), 1 / units)
    if mass and mass.at(equation.model.keywords).factors is None:
        from scipy.linalg import qr

        gradients = dense(rows_times(mass.at(equation.model.keywords).matrix.T @ weights, equation.scale))
        triangle, order = qr(gradients, mode="r", pivoting=True)
        weights = weights[:, order[abs(triangle.diagonal()) > _INDEPENDENT]]
    return replace(invariants, weights=weights) if weights.shape[1] else NONE


class _Rates:
    """The user's field, or the increments of the user's map, at random points near x. Angles have no part in it."""

    def __init__(self, equation: Equation, x: np.ndarray, theta: np.ndarray, seed: int = 0) -> None:
        self.equation, self.x, self.theta = equation, x, theta
        self.function, self.random = replace(equation.function.function, then=None), np.random.default_rng(seed)
        self.rows = np.setdiff1d(np.arange(equation.dimension), equation.model.angles)
        self.spread = next((each for each in NEAR if self._is_defined(each)), NEAR[-1])

    def candidates(self) -> Any:
        """Weights (d, r) that are conserved near the guess at these parameters, and perhaps some more."""
        equation, d = self.equation, self.equation.dimension
        if d > sparsity.ALWAYS_DENSE and equation.is_large:
            if equation.model.resolvent and self._has_full_range():
                return np.empty((d, 0))
            pattern = equation.calibration.pattern or sparsity.pattern_near(equation, self.x, self.theta)
            if pattern and pattern.is_complete and 8 * len(pattern.rows) < d * d:
                return self._sparse(pattern)
        if d > sparsity.DENSE:
            return self._combined(sums_of_fields(d, self.rows), equation.model, self.spread)
        values, errors = self.measured(equation.model, self.spread, _enough(len(self.rows)))
        shares = null_space.of_dense((values / errors[:, None])[self.rows]) if values.size else np.empty((0, 0))
        weights = np.zeros((d, shares.shape[1]))
        weights[self.rows[: len(shares)]] = shares
        return weights / errors[:, None]

    def surviving(self, weights: Any, model: Model, spread: float, count: int) -> Any:
        """The combinations of these weights that this model conserves at that distance; themselves if it does all."""
        if not weights.shape[1] or (holds := self._holds(weights, model, spread, count)).all():
            return weights
        from scipy import sparse

        mixed = self._combined(weights[:, np.flatnonzero(~holds)], model, spread, count)
        mixed = mixed[:, np.flatnonzero(self._holds(mixed, model, spread, count))]
        return sparse.hstack([sparse.csc_matrix(each) for each in (weights[:, np.flatnonzero(holds)], mixed)], "csc")

    def measured(self, model: Model, spread: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The values (d, n) at those of so many points where there are any, and each row's rounding error."""
        arguments = self._arguments(model, spread, count)
        try:
            values = self._at(model, arguments)
            is_finite = np.isfinite(values).all(axis=0)
            values, arguments = values[:, is_finite], some(arguments, is_finite)
            return values, self._errors(model, arguments, values)
        except InputError:  # the points or the parameters lie outside the model's domain, and tell nothing
            return np.empty((model.dimension, 0)), np.ones(model.dimension)

    def _holds(self, weights: Any, model: Model, spread: float, count: int) -> np.ndarray:
        values, errors = self.measured(model, spread, count)
        misses = abs(weights.T @ values).max(axis=1, initial=0)
        return misses <= null_space.WITHIN * lengths(rows_times(weights, errors))

    def _combined(self, weights: Any, model: Model, spread: float, count: int = POINTS) -> Any:
        from scipy import sparse

        values, errors = self.measured(model, spread, max(count, _enough(weights.shape[1])))
        sizes = lengths(rows_times(weights, errors))
        if values.shape[1] <= len(sizes):
            return weights[:, :0]
        shares = null_space.of_dense(weights.T @ values / sizes[:, None]) / sizes[:, None]
        return sparse.csc_matrix(weights) @ sparse.csc_matrix(shares)

    def _has_full_range(self) -> bool:
        """Whether GMRES, with the user's resolvent, solves J y = b for a random b; for a map, with J − I.

        Then nothing linear is conserved, since its weights would be a left null vector of that matrix.
        """
        from scipy.sparse.linalg import LinearOperator, gmres

        equation, d = self.equation, self.equation.dimension
        jacobian, neutral = equation.linearize(self.x[:, :1], self.theta[:, :1]), equation.left_side.symbol_at(0.0)

        def product(vector: np.ndarray) -> np.ndarray:
            solution = equation.resolved(np.array([neutral + _OFF_NEUTRAL + 0j]), vector.reshape(d, 1) + 0j).real
            return (np.real(neutral) * solution - jacobian.times(solution))[:, 0]

        wanted, matrix = self.random.standard_normal(d), LinearOperator((d, d), product, dtype=float)
        solution = gmres(matrix, wanted, rtol=0.0, atol=_SOLVED / 3, restart=_ITERATIONS, maxiter=1)[0]
        return bool(np.linalg.norm(product(solution) - wanted) < _SOLVED)

    def _sparse(self, pattern: sparsity.Pattern) -> Any:
        """Finite changes of f in single coordinates are conserved exactly, and share the pattern of J."""
        from scipy import sparse

        model, scale = self.equation.model, self.equation.scale[:, None]
        base, errors = self._arguments(model, self.spread / 2, 1), self.measured(model, self.spread, POINTS)[1]
        before = self._at(model, base)

        def changes(steps: np.ndarray) -> np.ndarray:
            moved = some(base, np.zeros(steps.shape[1], int)) | {"x": base["x"] + self.spread / 2 * scale * steps}
            return (self._at(model, moved) - before) / errors[:, None]

        is_angle = np.isin(np.arange(model.dimension), model.angles)
        try:
            matrix = sparse.csr_matrix(pattern.filled(changes))
            weights = null_space.of_sparse(matrix)
        except (InputError, RuntimeError):  # outside the model's domain, or with a pivot that is exactly zero
            return np.empty((model.dimension, 0))
        weights = rows_times(weights, ~is_angle / errors).tocsc()
        return weights[:, np.flatnonzero(lengths(weights))]

    def _is_defined(self, spread: float) -> bool:
        model = self.equation.model
        with suppress(InputError), np.errstate(all="ignore"):
            return bool(np.isfinite(self._at(model, self._arguments(model, spread, POINTS))).all())
        return False

    def _arguments(self, model: Model, spread: float, count: int) -> Arguments:
        equation, uniform = self.equation, self.random.uniform
        x = self.x[:, np.arange(count) % self.x.shape[1]]
        x = x + spread * equation.scale[:, None] * uniform(-1, 1, x.shape)
        arguments = equation.arguments(x, uniform(0, 2 * np.pi, (len(self.theta), count)))
        return arguments | ({"t": uniform(0, model.period, count)} if model.period else {})

    def _at(self, model: Model, arguments: Arguments) -> np.ndarray:
        n, block = arguments["x"].shape[1], self.equation.block
        parts = [
            self.function(some(arguments, slice(at, at + block)), model.keywords) for at in range(0, n or 1, block)
        ]
        return np.hstack(parts) - (0.0 if model.is_field else arguments["x"])

    def _errors(self, model: Model, arguments: Arguments, values: np.ndarray) -> np.ndarray:
        """From the function's own rounding, from that of the state, and from that of the largest values."""
        few = some(arguments, slice(POINTS))
        x, own = few["x"], values[:, :POINTS]
        if not x.size:
            return np.ones(model.dimension)
        twice = some(few, np.tile(np.arange(x.shape[1]), 2)) | {"x": noise.either_side(x, self.equation.scale)}
        moved = (self._at(model, few | {"x": x + 1e3 * noise.of_points(x)}) - own) / 1e3
        sizes = largest(values) + (0.0 if model.is_field else largest(arguments["x"]))
        errors = np.nan_to_num([noise.of_rows(own, self._at(model, twice)), largest(moved), _EPSILON * sizes], posinf=0)
        errors = errors.max(axis=0) / self.equation.scale
        return np.where(errors > 0, errors, errors.max() or 1.0) * self.equation.scale


def _enough(rows: int) -> int:
    """Random points at which so many independent rows are clearly independent."""
    return rows + max(POINTS, rows // 4)


def sums_of_fields(d: int, rows: np.ndarray) -> Any:
    """The sums over these rows of each of a few fields on one mesh, stored field by field or node by node."""
    from scipy import sparse

    count = np.gcd(d, np.lcm.reduce(np.arange(1, FIELDS + 1)))
    count = max(each for each in range(1, FIELDS + 1) if count % each == 0)
    groups = np.unique(rows * count // d * count + rows % count, return_inverse=True)[1]
    return sparse.csc_matrix((np.ones(len(rows)), (rows, groups)), (d, groups.max() + 1))
