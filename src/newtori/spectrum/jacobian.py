"""J along a torus, on a grid that resolves it. Everything here is collective.

J may have harmonics that the torus lacks. So each axis is scanned along a line, and the grid then grows until its last
modes are small.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from newtori import interruption
from newtori.equations import Linearization, State, Stored, footprint
from newtori.equations.neutral import conserved_gradients, neutral_vectors, sliding
from newtori.equations.underlying import reduction_of
from newtori.errors import InputError, Undefined
from newtori.grid import Layout, Transform, series, share_out
from newtori.grid.layout import ladder
from newtori.grid.lines import sampled_along
from newtori.spectrum.exponents import orthonormalized, outside
from newtori.spectrum.grading import Grading
from newtori.spectrum.lattice import Interpolant
from newtori.spectrum.precision import Precision
from newtori.spectrum.table import MOST_VALUES, Table, errors, finer_shape, tails, trimmed_shape

ROUNDING = 4e-15  # error of J, and of what is done to it, over its norm
SCAN = 1024  # points along each axis
_MILD = 32.0  # factor by which balancing may change a unit, where that magnifies the noise of trivial directions
_HUGE = 1e140  # entry of J, beyond which its squares overflow
_NOISE = 1e-5  # relative tail below which one that a finer grid does not halve is put down to noise


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The `table` of J for the torus `state`: per unit of the user's time for a flow, and in coordinates of its own.

    The columns of the `basis` (d, r) are its coordinate vectors, and the `dual` (d, r) takes a
    vector to its coordinates. `error` is what J's own errors may add to the mean of any entry.
    """

    state: State
    table: Table
    basis: np.ndarray
    dual: np.ndarray
    error: float
    grading: Grading | None = None  # in whose units the basis is

    @property
    def directions(self) -> np.ndarray:
        """The basis in the scaled state, whatever the grading."""
        return self.basis * np.exp(self.grading.logs)[:, None] if self.grading else self.basis

    @property
    def is_map(self) -> bool:
        return self.state.left_side.has_multipliers

    @property
    def shift(self) -> np.ndarray:
        return self.state.shift

    @property
    def sampling_time(self) -> float:
        return self.state.left_side.sampling_time(self.shift)

    @cached_property
    def slow_rate(self) -> float:
        """The frequency scale, or the slowest rate of the mean of J if that is faster."""
        rates = abs(np.linalg.eigvals(self.table.mean))
        return self.state.layout.team.broadcast(max(self.state.calibration.frequency_scale, float(rates.min())))

    @cached_property
    def trivial_series(self) -> list[np.ndarray]:
        """The trivial directions in its coordinates, on the torus's grid."""
        vectors, gradients = trivial_directions(self.state, self.grading)
        pairs = [(self.dual, each) for each in vectors] + [(self.basis, each) for each in gradients]
        return [np.tensordot(matrix.T, each.view(float), 1).view(complex) for matrix, each in pairs]

    @property
    def normal(self) -> int:
        """How many of its exponents are neither trivial nor stand in for infinite ones."""
        finite = self.state.model.dimension - infinite(self.state)[0]
        return min(self.table.rank, finite) - len(self.trivial)

    @cached_property
    def trivial(self) -> list[Interpolant]:
        return [Interpolant(self.state.layout, each) for each in self.trivial_series]

    def balanced(self) -> Jacobian:
        """In coordinates that are scaled so that each row of J is about as large as its column."""
        from scipy.linalg import matrix_balance

        table, team, r = self.table, self.table.layout.team, self.table.rank
        largest = team.max(abs(table.coefficients).max(initial=0))
        if not largest < _HUGE:
            raise Undefined(f"the derivative of {self.state.model.label} overflows on the torus")
        squares = (table.coefficients.real**2 + table.coefficients.imag**2) * table.layout.weights
        sizes, mean = np.sqrt(team.sum(squares.sum(axis=(1, 2)))).reshape(r, r), table.mean
        # Graded units would bring out the noise in the trivial directions.
        may_grade = r == len(self.basis) and not (self.grading or self.trivial_series)
        if may_grade and (grading := team.lead(lambda: Grading.needed(mean, sizes, self.state.left_side))):
            return replace(self, table=table.scaled(grading.ratios(np.s_[:, None], np.s_[:])), grading=grading)
        with np.errstate(all="ignore"):  # SciPy casts its factors to integers, in passing
            units = team.broadcast(matrix_balance(sizes, permute=False, separate=True)[1][0])
        if self.trivial_series:  # a coordinate on which nothing depends would get any unit
            units = np.clip(units / np.median(units), 1 / _MILD, _MILD)
        return replace(
            self, table=table.scaled(units / units[:, None]), basis=self.basis * units, dual=self.dual / units
        )


def trivial_directions(state: State, grading: Grading | None) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The neutral vectors and the conserved gradients, in the units of the grading."""
    logs = grading.logs[:, None, None] if grading else 0.0
    vectors = [each * np.exp(-logs) for each in _differential(state, neutral_vectors(state))]
    gradients = conserved_gradients(state)
    for whole, part in zip(gradients, _differential(state, gradients), strict=True):
        if part is not whole and state.layout.norm(whole - part) > _NOISE * state.layout.norm(whole):
            raise InputError("for stability, write system.invariants without the algebraic unknowns of system.mass")
    return vectors, [each * np.exp(logs) for each in gradients]


def _differential(state: State, vectors: list[np.ndarray]) -> list[np.ndarray]:
    """Series without their algebraic unknowns, which the underlying equation of a singular mass does not carry."""
    reduction = reduction_of(state)
    return [reduction.descriptor.differential(each) for each in vectors] if reduction else vectors


def infinite(state: State) -> tuple[int, float]:
    """How many infinite exponents a singular mass gives, and the finite one that stands in for each."""
    reduction = reduction_of(state)
    if not (reduction and reduction.descriptor.infinite):
        return 0, -math.inf
    return reduction.descriptor.infinite, -reduction.decay * state.calibration.frequency_scale


class Sample(NamedTuple):
    """J, without units, at the points of a state's grid moved by an `offset`."""

    state: State
    offset: np.ndarray
    jacobian: Linearization

    @classmethod
    def of(cls, state: State, offset: np.ndarray) -> Sample:
        x, theta = state.points(state.transform(), offset), state.forced_angles(offset)
        return cls(state, offset, state.equation.linearize(x, theta, partial(share_out, state.layout)))

    def coefficients(self, rows: np.ndarray) -> np.ndarray:
        """Of functions that have the values (count, points) at its points."""
        layout = self.state.layout
        self.require_finite(rows)
        transform, back = Transform(layout, min(len(rows), 64)), layout.phases(-self.offset)
        return np.concatenate([transform.to_modes(rows[at : at + 64]) * back for at in range(0, len(rows), 64)])

    def require_finite(self, products: np.ndarray) -> None:
        """Raises what the user's code raised while they were made, or Undefined unless they are finite."""
        with self.state.layout.team.agreement():
            self.jacobian.raise_failure()
            if not np.isfinite(products).all():
                raise Undefined(f"the derivative of {self.state.model.label} is NaN or infinite on the torus")

    def defect(self) -> float:
        """How far J is from keeping the span of the neutral vectors: the root mean square, for vectors of unit size."""
        state, vectors = self.state, _differential(self.state, neutral_vectors(self.state))
        if not vectors:
            return 0.0
        transform, left_side = state.transform(), state.left_side
        phases = transform.phases(self.offset)
        here, ahead, images = (
            np.array([transform.to_points(each, phases * factor) for each in vectors])
            for factor in (1, left_side.transport(transform, state.shift), left_side.symbol(transform, state.shift))
        )
        misses = np.array([self.jacobian.times(each) for each in here]) - images
        n = len(sliding(state))  # the others may shear along the tangents
        if n and len(vectors) > n:
            misses[n:] = outside(orthonormalized(ahead[:n].T)[0], misses[n:].T).T
        squares = state.layout.average(np.array([(misses**2).sum(axis=1), (here**2).sum(axis=1)]))
        return float(np.sqrt(squares[0] / squares[1]).max())


def tabulated(state: State, precision: Precision, known: Sample | None = None) -> Jacobian:
    """The whole of J. `known` saves evaluating it on the state's own grid."""
    fs, d = state.calibration.frequency_scale, state.model.dimension

    def table_of(sample: Sample) -> Jacobian:
        matrices = sample.jacobian.assembled()
        r = len(matrices)
        coefficients = sample.coefficients(matrices.reshape(r * r, matrices.shape[-1])) * fs
        if sample.jacobian.is_matrix_free:
            sample = sample._replace(jacobian=Stored(d, matrices))
        basis = np.eye(d, r)
        return Jacobian(state, Table(sample.state.layout, coefficients), basis, basis, fs * sample.defect()).balanced()

    s, between = off_grid(state, precision)
    matrices = fs * np.moveaxis(between.assembled(), -1, 0)

    def measure(sample: Sample) -> Measured:
        found = table_of(sample)
        table, r = found.table, found.table.rank
        scale = table.norm if found.is_map else min(found.slow_rate, table.norm)
        ratios = found.grading.ratios(np.s_[:, None], np.s_[:]) if found.grading else 1.0
        miss = table.miss(s, found.dual[:r].T @ (matrices * ratios) @ found.basis[:r])
        return Measured(found, table.beyond, miss, max(precision.jacobian_tail * scale, 3e-14 * table.norm))

    last, least, error = resolved(state, precision, measure, state.equation.jacobian_rank**2, known)
    found = last.result
    return replace(found, table=found.table.on(trimmed_shape(last.rests, least)), error=found.error + error)


def off_grid(state: State, precision: Precision) -> tuple[np.ndarray, Linearization]:
    """A few random angles (m, n), and J there on every rank."""
    s = np.random.default_rng([precision.seed, 1]).uniform(0, 2 * np.pi, (state.layout.axes, 4))
    x = series.evaluate(state.layout, state.coefficients, s) + state.slope @ s
    with state.layout.team.agreement():
        return s, state.equation.linearize(x, s[state.internal_angles :])


class Measured(NamedTuple):
    """What is made of J on one grid."""

    result: Any
    rests: list[np.ndarray]  # of its series, as `table.beyond` gives them
    miss: float  # of that series off the grid
    allowed: float  # for its error


def resolved(
    state: State, precision: Precision, measure: Callable[[Sample], Measured], width: int, known: Sample | None = None
) -> tuple[Measured, float, float]:
    """Measures J on ever finer grids, where a point takes `width` numbers.

    Returns the last, the size below which its modes are negligible or noise, and what aliasing may add to its mean.
    """
    team, random = state.layout.team, np.random.default_rng(precision.seed)
    offset, before = random.uniform(0, 2 * np.pi, state.layout.axes), math.inf
    shape = list(state.layout.shape)
    if not state.equation.is_expensive:
        scanned = np.maximum(shape, _scanned_shape(state, precision, random)).tolist()
        shape = scanned if _fits(state, scanned, width) else shape
    while True:
        interruption.check_together(team)
        is_known = known and tuple(shape) == known.state.layout.shape
        sample = known if known and is_known else Sample.of(state.on(Layout(team, shape)), offset)
        _, rests, miss, allowed = measured = measure(sample)
        along, size = errors(rests, miss), max((rest[0] for rest in rests), default=0.0)
        error, shape = along.max(initial=0), finer_shape(shape, along, allowed)
        is_noise = before / 2 < error < _NOISE * size
        if error <= allowed or is_noise or not _fits(state, shape, width):
            edge = max((float(rest[-2]) for rest in rests if len(rest) > 2), default=0.0)
            least = 4 * tails(rests).max() if is_noise else max(allowed / 100, 2e-15 * size)
            return measured, least, edge if error <= max(allowed, tails(rests).max(initial=0)) else error
        before = error


def _fits(state: State, shape: list[int], width: int) -> bool:
    return math.prod(shape) * width <= MOST_VALUES and not footprint.shortage(state.equation, state.layout.team, shape)


def _scanned_shape(state: State, precision: Precision, random: np.random.Generator) -> list[int]:
    """A grid for the harmonics that J times a random vector has along one line in each direction."""
    layout, shape = state.layout, []
    through, vector = random.uniform(0, 2 * np.pi, layout.axes), random.uniform(-1, 1, (state.model.dimension, 1))

    def product(periodic: np.ndarray, s: np.ndarray) -> np.ndarray:
        jacobian = state.equation.linearize(periodic + state.slope @ s, s[state.internal_angles :])
        images = np.nan_to_num(jacobian.times(np.repeat(vector, s.shape[1], axis=1)))
        jacobian.raise_failure()
        return images

    for axis, points in enumerate(layout.shape):
        n = max(ladder(2 * points), min(SCAN, ladder(2**19 / len(vector))))
        images = sampled_along(layout, state.coefficients, axis, through, n, product)
        sizes = np.sqrt(layout.team.sum((abs(np.fft.rfft(images, norm="forward")) ** 2).sum(axis=0)))
        noise = min(10 * np.median(sizes[n // 4 :]), _NOISE * sizes.max())
        strong = np.flatnonzero(sizes > max(noise, precision.jacobian_tail * min(sizes.max(), 1.0)))
        shape.append(ladder(max(2.3 * strong.max(initial=0) + 4, 8), fine=True))
    return layout.team.broadcast(shape)
