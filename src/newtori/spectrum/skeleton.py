"""The J of a large system, as a combination of its values at a few points: J(s) = Σ c_a(s) J(s_a). Collective.

Products with random vectors show in which functions of s it varies, and a pivoted QR picks points that tell those
apart: the empirical interpolation of Drmač and Gugercin, SIAM J. Sci. Comput. 38 (2016). Projecting J on r directions
then takes r products at each of those points, and not at each point of the grid.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from newtori import interruption
from newtori.equations import Linearization, State, sampling
from newtori.equations.resonance import k_dot
from newtori.grid import Layout, gather, resample, series
from newtori.spectrum import jacobian
from newtori.spectrum.grading import Grading
from newtori.spectrum.jacobian import Jacobian, Measured, Sample
from newtori.spectrum.precision import Precision
from newtori.spectrum.table import Table, beyond, trimmed_shape

_ROWS = 96  # random sums of a product's rows that are kept
_MOST_PROBES = 24
_BATCH = 2**20  # numbers in one application of J
# A slight variation of J moves the exponents by its square, and a harmonic in resonance by its own size.
_RESONANT = 0.01  # so this share of that square is the largest tail
_PUMPS = 1e-4  # size of a harmonic of J, over the frequency scale, from which it may pump an oscillation


class Skeleton:
    """`layout` resolves J, and `pumping` is the highest frequency with which it varies noticeably."""

    def __init__(self, state: State, precision: Precision) -> None:
        self.state, team = state, state.layout.team
        self._random = np.random.default_rng(precision.seed)
        noise = _noise(state, self._random)

        angles, between = jacobian.off_grid(state, precision)

        def measure(sample: Sample) -> Measured:
            layout, (sums, vector) = sample.state.layout, self._probe()
            modes = sample.coefficients(rows := sums @ _times_one(sample.jacobian, vector))
            misses = series.evaluate(layout, modes, angles) - sums @ _times_one(between, vector)
            miss = float(team.max(np.linalg.norm(misses))) / math.sqrt(angles.shape[1])
            variation = layout.norm(layout.add_constant(modes.copy(), -layout.mean(modes)))
            tail = min(precision.jacobian_tail * min(layout.norm(modes), 1.0), _RESONANT * variation**2)
            allowed = max(tail, 3 * noise)
            return Measured((sample, rows, modes), beyond(layout, modes), miss, allowed)

        ((sample, rows, modes), rests, _, allowed), least, aliased = jacobian.resolved(state, precision, measure, _ROWS)
        grid, allowed = sample.state.layout, max(allowed, least)
        functions, miss = np.full((1, grid.size), grid.size**-0.5), 0.0
        for _ in range(_MOST_PROBES if grid.axes else 0):
            interruption.check_together(team)
            whole = gather(team, rows)
            functions, miss = team.lead(lambda whole=whole, known=functions: _extended(known, whole, allowed))  # type: ignore[misc]
            if miss <= 2 * allowed:
                break
            sums, vector = self._probe()
            sample.require_finite(rows := sums @ _times_one(sample.jacobian, vector))
        points, weights = team.lead(lambda: _interpolation(functions))
        s = (2 * np.pi * np.array(np.unravel_index(points, grid.shape or (1,)))[: grid.axes].T / grid.shape).T
        s = s + sample.offset[:, None]
        self._x = series.evaluate(state.layout, state.coefficients, s) + state.slope @ s
        self._theta = s[state.internal_angles :]
        self._weights = sample.coefficients(grid.mine(weights.reshape(len(points), *grid.shape)))
        self.layout = Layout(team, grid.shape if len(points) > 1 else [1] * grid.axes)
        self._weights, self._least = resample(self._weights, grid, self.layout), allowed
        self._error = sample.defect() + sum(each for each in (miss, aliased) if each > 2 * allowed)
        is_strong = series.power(modes) > max(_PUMPS, allowed) ** 2
        self.pumping = float(team.max(abs(k_dot(grid, state.shift))[is_strong].max(initial=0)))
        self.size = math.prod(trimmed_shape(rests, self._least)) if len(points) > 1 else 1  # points that a table needs

    def projected(self, basis: np.ndarray, grading: Grading | None = None) -> Jacobian:
        """Uᵀ J U for the orthonormal `basis` U (d, r). Both are in the units of the `grading`, if there is one."""
        state, team, (d, r), count = self.state, self.layout.team, basis.shape, self._x.shape[1]
        matrices, pairs = np.zeros((count * r, r)), np.arange(count * r)
        mine = pairs[team.share(len(pairs))]
        with team.agreement():
            for start in range(0, len(mine), width := max(_BATCH // d, 16)):
                interruption.check()
                points, columns = np.divmod(some := mine[start : start + width], r)
                images = times(state, self._x[:, points], self._theta[:, points], basis[:, columns], grading)
                matrices[some] = images.T @ basis
        rate = state.calibration.frequency_scale
        entries = rate * team.sum(matrices).reshape(count, r, r).swapaxes(1, 2).reshape(count, r * r)
        modes = np.tensordot(entries.T, np.ascontiguousarray(self._weights).view(float), 1).view(complex)
        table = Table(self.layout, modes).trimmed(rate * self._least)
        return Jacobian(state, table, basis, basis, rate * self._error, grading).balanced()

    def _probe(self) -> tuple[Any, np.ndarray]:
        """A sparse matrix that takes random sums of rows, and a random vector."""
        from scipy import sparse

        d = self.state.model.dimension
        vector, signs = self._random.choice([-1.0, 1.0], (2, d)) * self._random.uniform(0.5, 1.5, (2, d))
        return sparse.csr_matrix((signs, (self._random.permutation(d) % _ROWS, np.arange(d))), (_ROWS, d)), vector


def _times_one(linearization: Linearization, vector: np.ndarray) -> np.ndarray:
    """J at each of its points times the same vector."""
    return linearization.times(np.broadcast_to(vector[:, None], (len(vector), linearization.count)))


def times(
    state: State, x: np.ndarray, theta: np.ndarray, vectors: np.ndarray, grading: Grading | None = None
) -> np.ndarray:
    """J, without units, at the points x (d, n), times a vector for each. Local."""
    linearization = state.equation.linearize(x, theta)
    decades = 3 if state.equation.function.step else 100  # a finite difference loses the small entries
    images = grading.applied(linearization.times, vectors, decades) if grading else linearization.times(vectors)
    linearization.raise_failure()
    return images


def _noise(state: State, random: np.random.Generator) -> float:
    """The norm of the rounding error in J times a vector with entries of about 1, from how far it is from linear."""
    x, theta = sampling.sample(state)
    a, b = random.uniform(-1.5, 1.5, (2, *x.shape))
    with state.layout.team.agreement():
        first, second, both = (times(state, x, theta, each) for each in (a, b, a + b))
    sizes = (np.nan_to_num(np.linalg.norm(each, axis=0).max()) for each in (both - first - second, 1e-15 * both))
    return float(state.layout.team.max(sum(sizes) / 2))


def _extended(functions: np.ndarray, rows: np.ndarray, allowed: float) -> tuple[np.ndarray, float]:
    """Orthonormal `functions` (count, n) with those that the rows (some, n) add, and how far they missed the rows."""
    for _ in range(2):
        rows = rows - rows @ functions.T @ functions
    miss = float(np.linalg.norm(rows)) / math.sqrt(rows.shape[1])
    if miss <= 2 * allowed:
        return functions, miss
    _, values, new = np.linalg.svd(rows, full_matrices=False)
    new = new[np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / rows.shape[1]) > allowed / 2]
    new = np.linalg.qr((new - new @ functions.T @ functions).T)[0].T
    return np.vstack([functions, new])[: rows.shape[1]], miss


def _interpolation(functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of as many points as there are functions, and the combinations that are 1 at just one of those."""
    from scipy.linalg import qr

    points = qr(functions, mode="r", pivoting=True)[1][: len(functions)]
    return points, np.linalg.solve(functions[:, points], functions)
