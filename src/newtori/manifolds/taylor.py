"""One Taylor coefficient in σ of the invariance error of a manifold's series. Everything here is collective.

Where the equations extend to complex numbers, it is a Cauchy integral over a small circle in σ. Where they do not,
it is that of a polynomial through real samples, which keeps fewer digits of the high orders.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from newtori.equations.state import State
from newtori.errors import Undefined
from newtori.grid.routing import share_out

NODES = 24, 8  # on a circle, and more than the order; the second where each is integrated. Half are conjugates
_ROUNDING = 1e-14
_WIDEST = 0.5  # share of the radius of convergence that samples may span
_MORE_DEGREES = 12  # of the real polynomial, beyond the coefficient wanted
_BATCH = 2**22  # numbers in one call of the equations
_AGREES = 1e-5  # share of the nonlinear terms by which complex and real samples may disagree


class Sampler:
    """The `terms` are W_1, W_2, … at this rank's points, in the user's units. Results are in those of the equations."""

    def __init__(self, state: State) -> None:
        self.state, self._x, self._theta = state, state.points(state.transform()), state.forced_angles()
        self._centre = share_out(state.layout, state.equation.image, self._x, self._theta)[0]
        self.is_analytic = True

    def reach(self, first: np.ndarray, slope: np.ndarray) -> float:
        """The σ at which f along W_1 is about as much nonlinear as linear. `slope` is J W_1."""
        layout, size = self.state.layout, self._size(slope) + self._size(first) * self.state.calibration.frequency_scale
        sigma = 1e-7 / self._size(first)
        for _ in range(20):
            try:
                ahead, behind = self._changes([first], np.array([sigma, -sigma]))
            except Undefined:
                return sigma / 3
            share = max(self._size(ahead + behind), self._size(ahead - behind - 2 * sigma * slope)) / (2 * sigma * size)
            if layout.team.any(share > 0.03 and sigma > 2e-7 / self._size(first)):
                return sigma / min(share, 1) ** 0.5
            sigma *= 3
        return 10 / self._size(first)

    def try_complex(self, first: np.ndarray, reach: float) -> None:
        """Whether the series from a circle predicts real samples. A modulus in the model prevents that."""
        radius, count = reach / 30, NODES[1]
        turns = np.exp(1j * np.pi * np.arange(1, count, 2) / count)
        try:
            values, real = (
                self._changes([first], radius * turns),
                self._changes([first], radius * np.array([0.5, -0.5])),
            )
        except (Undefined, _NotComplex):
            self.is_analytic = False
            return
        terms = [2 / count * np.tensordot(turns**-k, values, 1).real for k in range(count)]
        misses = [
            self._size(value - sum(term * x**k for k, term in enumerate(terms)))
            for x, value in zip((0.5, -0.5), real, strict=True)
        ]
        self.is_analytic = max(misses) <= _AGREES * self._size(terms[1]) + 100 * self.state.equation.noise + _ROUNDING

    def coefficient(self, terms: list[np.ndarray], reach: float, known: list[np.ndarray]) -> np.ndarray:
        """That of f(W) at the order after the last of the terms, if the series converges about as far as `reach`.

        `known` are its lower ones, from the first on. Taking them off leaves no large term to alias this one.
        """
        order, noise = len(terms) + 1, max(self.state.equation.noise, _ROUNDING)
        count = max(NODES[self.state.equation.is_expensive], order // 2 * 2 + 2) if self.is_analytic else _MORE_DEGREES
        share = noise ** (1 / (order + count)) * (1 if self.is_analytic else 2)
        return self._coefficients(terms, known, reach * min(share, _WIDEST), range(order, order + 1), count)[0]

    def defects(self, terms: list[np.ndarray], radius: float, known: list[np.ndarray]) -> np.ndarray:
        """What f(W) has beyond the `known` coefficients, at the orders from 2 to that of the series."""
        return self._coefficients(
            terms,
            known,
            radius,
            range(2, len(terms) + 1),
            2 * len(terms) + 4 if self.is_analytic else len(terms) + _MORE_DEGREES,
        )

    def _coefficients(
        self, terms: list[np.ndarray], known: list[np.ndarray], radius: float, orders: range, count: int
    ) -> np.ndarray:
        if self.state.model.angles:  # their changes must not be taken for whole turns
            radius = min(radius, 1 / self._size(terms[0]))
        if self.is_analytic:
            nodes = np.exp(1j * np.pi * np.arange(1, count, 2) / count)
            weights = 2 / count * nodes ** -np.array(orders)[:, None]
        else:
            nodes = chebyshev.chebpts1(orders[0] + count + 1)
            powers = np.array(
                [np.pad(chebyshev.cheb2poly(unit), (0, count))[: len(orders)] for unit in np.eye(count + 1)]
            )
            weights = powers.T @ np.linalg.pinv(chebyshev.chebvander(nodes, count) * nodes[:, None] ** orders[0])
        layout, total = self.state.layout, np.zeros((len(orders), *self._x.shape))
        width = max(1, _BATCH * layout.team.size // (len(self._x) * layout.size))
        for at in (slice(start, start + width) for start in range(0, len(nodes), width)):
            sigmas = radius * nodes[at]
            total += np.tensordot(weights[:, at], self._changes(terms, sigmas) - _series(known, sigmas), 1).real
        return total / radius ** np.array(orders)[:, None, None]

    def _changes(self, terms: list[np.ndarray], sigmas: np.ndarray) -> np.ndarray:
        """f(W(σ)) − f(W_0): (len(sigmas), d, points)."""
        equation, count = self.state.equation, len(sigmas)

        def work(x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray]:
            flat = np.ascontiguousarray(x.swapaxes(0, 1)).reshape(len(self._x), -1), np.tile(theta, count)
            values = equation.analytic_extension(*flat) if np.iscomplexobj(x) else equation.image(*flat)[0]
            if values is None:
                raise _NotComplex
            return (values.reshape(len(self._x), count, x.shape[-1]),)

        with np.errstate(all="ignore"):
            values = share_out(self.state.layout, work, self._x + _series(terms, sigmas), self._theta)[0]
        changes = values - self._centre[:, None]
        return (equation.model.difference(changes.real, 0 * changes.real) + (changes - changes.real)).swapaxes(0, 1)

    def _size(self, values: np.ndarray) -> float:
        return float(self.state.layout.team.max(abs(self.state.scaled(values)).max(initial=0)))


class _NotComplex(Exception):
    pass


def _series(terms: list[np.ndarray], sigmas: np.ndarray) -> np.ndarray:
    total = np.zeros((len(sigmas), *terms[0].shape), sigmas.dtype)
    for term in terms[::-1]:
        total += term
        total *= sigmas[:, None, None]
    return total
