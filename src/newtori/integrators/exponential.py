"""Exponential time differencing for x' = rates · x + N(x), whose linear part is diagonal, real and perhaps stiff.

The steps are those of Cox and Matthews, "Exponential time differencing for stiff systems", J. Comput. Phys. 176
(2002): an Adams predictor and corrector, started by their Runge–Kutta method of order 4. The kernels act on a pack of
points, flattened with the points varying fastest. The same source runs under numba and under NumPy.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, Protocol

import numpy as np

from newtori import interruption
from newtori.models import Section
from newtori.native import LANES, Kernel, has_numba, indices

_NUMPY_PACK = 2**13  # numbers in a pack that NumPy steps, so that its work arrays stay in the cache
_RECIPROCALS = np.array([1 / math.factorial(m) for m in range(64)])

Term = Callable[[np.ndarray, np.ndarray, np.ndarray], None]  # (pack, constants, out)


class Semilinear(Protocol):
    """An autonomous model x' = rates · x + N(x) with d states."""

    @property
    def rates(self) -> np.ndarray:
        """(d,), per unit of time."""

    def nonlinear(self, x: np.ndarray) -> np.ndarray:
        """N at the points x (d, n)."""

    def tangent(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """N'(x) v, for k vectors v (k, d, n) at each of the points x (d, n)."""

    @property
    def kernels(self) -> tuple[Kernel, Kernel, np.ndarray] | None:
        """Two kernels f(a, constants, out) and their vector of constants, or None to leave the steps to NumPy.

        The first takes a flattened (d, LANES) and writes N. The second takes a flattened (1 + d, d), whose rows are a
        state x and d vectors v, and writes N(x) and each N'(x) v.
        """


class Exponential:
    """Equal steps for many points (d, n) at once. No method is collective."""

    def __init__(self, model: Semilinear) -> None:
        self.model = model
        self._kernels = model.kernels if model.kernels and has_numba() else None

    def advance(self, x: np.ndarray, time: Any, steps: int, order: int = 8, substeps: int = 1) -> np.ndarray:
        """The points after `time`, one value or one for each, by Adams steps of an even `order`.

        Each of the first order − 1 steps is taken as `substeps` Runge–Kutta steps. Given (1 + d, d, n), it
        advances each point x[0] along with its tangent vectors x[1:].
        """
        kernel, term, constants, width = self._prepared(_adams, x)
        packs, h = _packed(x, width), _packed(np.zeros(x.shape[-2:]) + time / max(steps, 1), width)
        kernel(term, constants, packs, self.model.rates.repeat(width), h, interpolants(order), steps, substeps)
        points = packs.reshape(len(packs), math.prod(x.shape[:-1]), width).swapaxes(0, 1)
        return np.ascontiguousarray(points.reshape(*x.shape[:-1], len(packs) * width)[..., : x.shape[-1]])

    def propagator(self, x: np.ndarray, time: Any, steps: int, order: int = 4) -> np.ndarray:
        """The Jacobian (d, d, n) of `advance` with respect to x."""
        d, n = x.shape
        block = np.concatenate([x[None], np.broadcast_to(np.eye(d)[..., None], (d, d, n))])
        return np.ascontiguousarray(self.advance(block, time, steps, order)[1:].swapaxes(0, 1))

    def crossings(
        self, x: np.ndarray, section: Section, step: float, count: int, longest: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states (d, n, count) at the last step before each orbit's next crossings, and their times (n, count).

        It takes Runge–Kutta steps. An orbit that does not cross for the time `longest` has NaN for its further times.
        """
        d, n = x.shape
        kernel, term, constants, width = self._prepared(_crossings, x)
        packs, rates = _packed(x, width), self.model.rates.repeat(width)
        states, taken = np.zeros((len(packs), width, count, d)), np.full((len(packs), width, count), np.nan)
        plane = section.coordinate, float(section.value), section.sign
        kernel(
            term, constants, packs, rates, np.full(len(rates), float(step)), *plane, int(longest / step), states, taken
        )
        return states.reshape(-1, count, d)[:n].transpose(2, 0, 1), step * taken.reshape(-1, count)[:n]

    def is_cached(self) -> bool:
        """Whether `compile` would find everything on disk."""
        return not self._kernels or all(each.is_cached() for each in (_adams, _crossings, *self._kernels[:2]))

    def compile(self) -> None:
        """Compiles the kernels now, or loads them from disk. Otherwise each call does so for its own."""
        x = np.zeros((len(self.model.rates), 1))
        self.advance(x, 1.0, 0)
        self.propagator(x, 1.0, 0)
        self.crossings(x, Section(0), 1.0, 1, 0.0)

    def _prepared(self, kernel: Kernel, x: np.ndarray) -> tuple[Callable, Term, np.ndarray, int]:
        """The kernel as it is to run on x, the model's term with its constants, and the number of points in a pack."""
        has_tangents = x.ndim == 3
        if self._kernels:
            nonlinear, variational, constants = self._kernels
            term, width = (variational, 1) if has_tangents else (nonlinear, LANES)
            return kernel.compiled, term.callback, constants, width

        def by_numpy(pack: np.ndarray, constants: np.ndarray, out: np.ndarray) -> None:
            interruption.check()
            pack, out = pack.reshape(*x.shape[:-1], -1), out.reshape(*x.shape[:-1], -1)
            if has_tangents:
                out[0], out[1:] = self.model.nonlinear(pack[0]), self.model.tangent(pack[0], pack[1:])
            else:
                out[...] = self.model.nonlinear(pack)

        return kernel, by_numpy, np.empty(0), max(1, math.ceil(x.shape[-1] / (1 + x.size // _NUMPY_PACK)))


def _packed(array: np.ndarray, width: int) -> np.ndarray:
    """A copy of (..., n), with a flattened (..., width) in each row. The last point fills any spare places."""
    n, height = array.shape[-1], math.prod(array.shape[:-1])
    packs = array.reshape(height, n).take(np.arange(n + -n % width).reshape(-1, width), axis=1, mode="clip")
    return np.ascontiguousarray(packs.swapaxes(0, 1), float).reshape(-1, height * width)


@cache
def interpolants(order: int) -> np.ndarray:
    """m! times the coefficient of τ^m in Lagrange's polynomials for the nodes 0, −1, …, and then for τ = 1 too."""
    nodes, result = -np.arange(order), np.zeros((order + 1, order + 1))
    for j, (own, others) in enumerate([*((node, nodes[nodes != node]) for node in nodes), (1, nodes)]):
        result[j, : len(others) + 1] = np.polynomial.polynomial.polyfromroots(others) / np.prod(own - others)
    return result * [math.factorial(m) for m in range(order + 1)]


@Kernel
def _phi(rates: np.ndarray, h: np.ndarray, count: int) -> np.ndarray:
    """Row m ≥ 1 is h φ_m(z), where z = h · rates and φ_m(z) = Σ_j z^j / (j + m)!. Row 0 is exp(z) − 1."""
    size = len(rates)
    result, work = np.empty((count + 1, size)), np.zeros((4, size))
    is_small, small, large, downward = work[0], work[1], work[2], work[3]
    # The recurrence φ_m = z φ_{m+1} + 1/m! is stable downward for small z and upward for large z. Both are taken,
    # each with a harmless z in place of the others, so that the loops have no branches.
    for i in indices(size):
        z = h[i] * rates[i]
        is_small[i], result[0, i] = abs(z) < (count + 1) / 2, np.expm1(z)
        small[i], large[i] = is_small[i] * z, (1 - is_small[i]) * z + is_small[i] * count
    for m in range(count):
        reciprocal = _RECIPROCALS[m] if m else 0.0
        for i in indices(size):
            result[m + 1, i] = (result[m, i] - reciprocal) / large[i]
    for m in range(2 * count + 20, 0, -1):
        for i in indices(size):
            downward[i] = small[i] * downward[i] + _RECIPROCALS[m]
        if m <= count:
            for i in indices(size):
                result[m, i] = h[i] * (is_small[i] * downward[i] + (1 - is_small[i]) * result[m, i])
    return result


@Kernel
def runge_kutta_weights(rates: np.ndarray, h: np.ndarray, out: np.ndarray) -> None:
    """Six rows, with z = h · rates: exp(z) − 1, exp(z/2), the weight of N in a half step, and its three in a step."""
    phi = _phi(rates, h, 3)
    for i in indices(len(rates)):
        first, second, third, half = phi[1, i], phi[2, i], phi[3, i], np.exp(h[i] * rates[i] / 2)
        out[0, i], out[1, i], out[2, i] = phi[0, i], half, first / (1 + half)
        out[3, i], out[4, i], out[5, i] = first - 3 * second + 4 * third, 2 * second - 4 * third, 4 * third - second


@Kernel
def adams_weights(rates: np.ndarray, h: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """A row for each of the `interpolants` in the table, and then exp(h · rates) − 1.

    The predictor weights N at the last steps, the latest first. The corrector weights the difference between N at the
    predicted point and its extrapolation.
    """
    count = len(table)
    phi = _phi(rates, h, count)
    for j in range(count):
        for i in indices(len(rates)):
            out[j, i], out[count, i] = 0.0, phi[0, i]
        for m in range(count):
            for i in indices(len(rates)):
                out[j, i] += table[j, m] * phi[m + 1, i]


@Kernel
def _runge_kutta(term: Term, constants: np.ndarray, a: np.ndarray, weights: np.ndarray, work: np.ndarray) -> None:
    """One step, in place."""
    n0, n1, n2, n3, first, stage = work[0], work[1], work[2], work[3], work[4], work[5]
    growth, half, push, w0, w1, w2 = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    term(a, constants, n0)
    for i in indices(len(a)):
        first[i] = half[i] * a[i] + push[i] * n0[i]
    term(first, constants, n1)
    for i in indices(len(a)):
        stage[i] = half[i] * a[i] + push[i] * n1[i]
    term(stage, constants, n2)
    for i in indices(len(a)):
        stage[i] = half[i] * first[i] + push[i] * (2 * n2[i] - n0[i])
    term(stage, constants, n3)
    for i in indices(len(a)):
        stage[i] = growth[i] * a[i] + w0[i] * n0[i] + w1[i] * (n1[i] + n2[i]) + w2[i] * n3[i]
    for i in indices(len(a)):  # apart, so that the compiler cannot add the small terms to the state one by one
        a[i] += stage[i]


@Kernel
def _adams(
    term: Term, constants: np.ndarray, packs: np.ndarray, rates: np.ndarray, h: np.ndarray, table: np.ndarray,
    steps: int, substeps: int
) -> None:  # fmt: skip
    """Predict, evaluate, correct, evaluate, in place. Tangent vectors take the `rates` and the `h` of their point."""
    order, size, period = len(table) - 1, packs.shape[1], len(rates)
    weights, past, work = np.empty((order + 8, size)), np.empty((order, size)), np.empty((6, size))
    change, ahead, rate, predicted = work[0], work[1], work[2], work[3]
    last, growth, signs, short = weights[order + 6], weights[order + 7], np.empty(order), np.empty(period)
    signs[0] = order
    for j in range(1, order):  # the binomial coefficients that extrapolate a polynomial by one step
        signs[j] = -signs[j - 1] * (order - j) / (j + 1)
    for pack in range(len(packs)):
        a = packs[pack]
        for i in indices(period):
            short[i] = h[pack, i] / substeps
        runge_kutta_weights(rates, short, weights)
        if steps >= order:
            adams_weights(rates, h[pack], table, weights[6:])
        for start in range(period, size, period):
            for row in range(len(weights)):
                copy = weights[row, start : start + period]
                for i in indices(period):
                    copy[i] = weights[row, i]
        for step in range(steps):
            term(a, constants, past[step % order])
            if step < order - 1:
                for _ in range(substeps):
                    _runge_kutta(term, constants, a, weights, work)
                continue
            for i in indices(size):
                change[i], ahead[i] = growth[i] * a[i], 0.0
            for j in range(0, order, 2):
                one, two = past[(step - j) % order], past[(step - j - 1) % order]
                first, second, odd, even = weights[6 + j], weights[7 + j], signs[j], signs[j + 1]
                for i in indices(size):
                    change[i] += first[i] * one[i] + second[i] * two[i]
                for i in indices(size):
                    ahead[i] += odd * one[i] + even * two[i]
            for i in indices(size):
                predicted[i] = a[i] + change[i]
            term(predicted, constants, rate)
            for i in indices(size):
                a[i] += change[i] + last[i] * (rate[i] - ahead[i])


@Kernel
def _crossings(
    term: Term, constants: np.ndarray, packs: np.ndarray, rates: np.ndarray, h: np.ndarray, row: int, value: float,
    sign: int, most_steps: int, states: np.ndarray, taken: np.ndarray
) -> None:  # fmt: skip
    """Fills in the `states` (packs, width, count, d) before the crossings, and the steps `taken` to them."""
    size, (_, width, count, d) = len(rates), states.shape
    weights, work, before = np.empty((6, size)), np.empty((6, size)), np.empty(size)
    runge_kutta_weights(rates, h, weights)
    for pack in range(len(packs)):
        a, crossed = packs[pack], np.empty(width, np.bool_)
        found, deadline = np.zeros(width, np.int64), np.full(width, most_steps)
        old, new = before[row * width : (row + 1) * width], a[row * width : (row + 1) * width]
        step, end = 0, most_steps
        while step < end:
            for i in indices(size):
                before[i] = a[i]
            _runge_kutta(term, constants, a, weights, work)
            for i in indices(width):
                crossed[i] = (sign * (old[i] - value) < 0) & (sign * (new[i] - value) >= 0) & (step < deadline[i])
            if crossed.any():
                end = 0
                for lane in range(width):
                    if crossed[lane]:
                        column = before[lane::width]
                        for i in indices(d):
                            states[pack, lane, found[lane], i] = column[i]
                        taken[pack, lane, found[lane]] = step
                        found[lane] += 1
                        deadline[lane] = step + most_steps if found[lane] < count else 0
                    end = max(end, deadline[lane])
            step += 1
