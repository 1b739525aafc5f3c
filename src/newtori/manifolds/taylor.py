"""Taylor coefficients in σ of f(W(s, σ)), for the series W of a manifold. Everything here is collective.

Where the equations extend to complex numbers, each is a Cauchy integral over a small circle in σ. Where they do not,
it is that of a polynomial through real samples, which keeps fewer digits of the high orders.
"""

import numpy as np
from numpy.polynomial import chebyshev

from newtori.equations import State
from newtori.errors import Undefined
from newtori.verdict.manifold import power_series, stacked_images

NODES, FEW_NODES = 24, 8  # on a circle, and more than the order; few where f is expensive. Half are conjugates
_LEAST_NOISE = 1e-14
_WIDEST = 0.5  # share of the radius of convergence that samples may span
_MORE_DEGREES = 12  # of the real polynomial, beyond the coefficient wanted
_BATCH = 2**22  # numbers in one call of the equations
_AGREES = 1e-5  # share of the nonlinear terms by which complex and real samples may disagree


class Composition:
    """f(W), for the torus W_0 of this state. All arrays are (d, points) on this rank, in the user's units.

    `terms` holds W_1, W_2, …, and `targets` the coefficients that f(W) has at those orders if W is invariant.
    `reach` is an estimate of the radius of convergence. The caller keeps all three up to date.
    """

    def __init__(self, state: State, first: np.ndarray, target: np.ndarray) -> None:
        self.state, self.terms, self.targets = state, [first], [target]
        self._x, self._theta = state.points(state.transform()), state.forced_angles()
        self._centre = stacked_images(state, self._x[None], self._theta)
        self.reach = self._nonlinear_scale()
        self.is_analytic = self._circle_predicts_real_samples()

    def next_coefficient(self) -> np.ndarray:
        """That of the order after the last term. The `reach` is halved, up to three times, while f is undefined."""
        order, equation = len(self.terms) + 1, self.state.equation
        nodes = max(FEW_NODES if equation.is_expensive else NODES, order // 2 * 2 + 2)
        count, widening = (nodes, 1) if self.is_analytic else (_MORE_DEGREES, 2)
        share = min(widening * max(equation.noise, _LEAST_NOISE) ** (1 / (order + count)), _WIDEST)
        for _ in range(3):
            try:
                return self._coefficients(share * self.reach, np.array([order]), count)[0]
            except Undefined:
                self.reach /= 2
        return self._coefficients(share * self.reach, np.array([order]), count)[0]

    def defects(self, radius: float) -> np.ndarray:
        """The coefficients of f(W) less their targets, from the order 2 to the last, by samples at |σ| ≤ radius."""
        order = len(self.terms)
        count = 2 * order + 4 if self.is_analytic else order + _MORE_DEGREES
        return self._coefficients(radius, np.arange(2, order + 1), count)

    def _nonlinear_scale(self) -> float:
        """The σ at which f along W_1 is about as much nonlinear as linear."""
        length, slope = self._size(self.terms[0]), self.targets[0]
        size, sigma = self._size(slope) + length * self.state.calibration.frequency_scale, 1e-7 / length
        for _ in range(20):
            try:
                ahead, behind = self._changes(np.array([sigma, -sigma]))
            except Undefined:
                return sigma / 3
            share = max(self._size(ahead + behind), self._size(ahead - behind - 2 * sigma * slope)) / (2 * sigma * size)
            if self.state.layout.team.any(share > 0.03 and sigma > 2e-7 / length):
                return sigma / min(share, 1) ** 0.5
            sigma *= 3
        return 10 / length

    def _circle_predicts_real_samples(self) -> bool:
        """It does not if f refuses complex numbers, or takes a modulus or a real part of them."""
        radius, inside = self.reach / 30, np.array([0.5, -0.5])
        nodes, weights = _cauchy_rule(np.arange(FEW_NODES), FEW_NODES)
        try:
            terms = np.tensordot(weights, self._changes(radius * nodes), 1).real
            misses = self._changes(radius * inside) - terms[0] - power_series(list(terms[1:]), inside)
        except Undefined:
            return False
        allowed = _AGREES * self._size(terms[1]) + 100 * self.state.equation.noise + _LEAST_NOISE
        return max(map(self._size, misses)) <= allowed

    def _coefficients(self, radius: float, orders: np.ndarray, count: int) -> np.ndarray:
        """Those of f(W) less the targets: (len(orders), d, points). Taking them off leaves no large term to alias."""
        if self.state.model.angles:  # their changes must not be taken for whole turns
            radius = min(radius, 1 / self._size(self.terms[0]))
        nodes, weights = _cauchy_rule(orders, count) if self.is_analytic else _chebyshev_rule(orders, count)
        layout, total = self.state.layout, np.zeros((len(orders), *self._x.shape))
        width = max(1, _BATCH * layout.team.size // (len(self._x) * layout.size))
        for start in range(0, len(nodes), width):
            sigmas, some = radius * nodes[start : start + width], weights[:, start : start + width]
            total += np.tensordot(some, self._changes(sigmas) - power_series(self.targets, sigmas), 1).real
        return total / radius ** orders[:, None, None]

    def _changes(self, sigmas: np.ndarray) -> np.ndarray:
        """f(W(σ)) − f(W_0), with angles compared on the circle: (len(sigmas), d, points)."""
        values = stacked_images(self.state, self._x + power_series(self.terms, sigmas), self._theta)
        changes = (values - self._centre).swapaxes(0, 1)
        return (self.state.model.difference(changes.real, 0 * changes.real) + (changes - changes.real)).swapaxes(0, 1)

    def _size(self, values: np.ndarray) -> float:
        return float(self.state.layout.team.max(abs(self.state.scaled(values)).max(initial=0)))


def _cauchy_rule(orders: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The upper half of `count` nodes on the unit circle, and weights: the coefficients are Re(weights @ samples)."""
    nodes = np.exp(1j * np.pi * np.arange(1, count, 2) / count)
    return nodes, 2 / count * nodes ** -orders[:, None]


def _chebyshev_rule(orders: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in (−1, 1), and weights that give the coefficients of a fit by σ^orders[0] times a polynomial."""
    nodes = chebyshev.chebpts1(orders[0] + degree + 1)
    powers = np.array([np.pad(chebyshev.cheb2poly(unit), (0, degree))[: len(orders)] for unit in np.eye(degree + 1)])
    return nodes, powers.T @ np.linalg.pinv(chebyshev.chebvander(nodes, degree) * nodes[:, None] ** orders[0])
