"""Taylor coefficients in σ of f(W(s, σ)), for the series W of a manifold. Everything here is collective.

Where the equations extend to complex numbers, each is a Cauchy integral over a small circle in σ. Where they do not,
it is that of a polynomial through real samples, which keeps fewer digits of the high orders.
"""

import contextlib

import numpy as np
from numpy.polynomial import chebyshev

from newtori.equations import State
from newtori.errors import Undefined
from newtori.manifolds.reach import LINEAR_REACH, Changes, scaled_size
from newtori.verdict.manifold import power_series

NODES, FEW_NODES = 24, 8  # on a circle, and more than the order; few where f is expensive. Half are conjugates
_LEAST_NOISE = 1e-14
_WIDEST = 0.5  # share of the radius of convergence that samples may span
_MORE_DEGREES = 12  # of the real polynomial, beyond the coefficient wanted
_BATCH = 2**22  # numbers in one call of the equations
_AGREES = 1e-5  # share of the nonlinear terms by which complex and real samples may disagree
_ALIASED = 100.0  # times what the reach predicts, which the orders beyond a circle's nodes may be
_HALVINGS = 40  # of the reach, for one order


class Composition:
    """f(W), for the torus W_0 of this state. All arrays are (d, points) on this rank, in the user's units.

    `terms` holds W_1, W_2, …, and `targets` the coefficients that f(W) has at those orders if W is invariant.
    `reach` is an estimate of the radius of convergence. The caller keeps all three up to date.
    """

    def __init__(self, state: State, first: np.ndarray, target: np.ndarray) -> None:
        self.state, self.terms, self.targets = state, [first], [target]
        self._changes_along, length = Changes(state), self._size(first)
        rate = state.calibration.frequency_scale
        self._slope, self._noise = (
            self._size(target) + length * rate,
            (100 * state.equation.noise + _LEAST_NOISE) * rate,
        )
        self._linear_defect = 0.0  # that of the bundle
        self.reach = self._changes_along.reach(first, target) or LINEAR_REACH / length
        self.is_analytic = self._circle_predicts_real_samples()

    def next_coefficient(self) -> np.ndarray:
        """That of the order after the last term. The `reach` is halved until the samples resolve f, or it is Undefined.

        The terms so far say nothing of a pole or an obstacle that the torus hardly feels.
        """
        order, equation = len(self.terms) + 1, self.state.equation
        nodes = max(FEW_NODES if equation.is_expensive else NODES, order // 2 * 2 + 2)
        count, widening = (nodes, 1) if self.is_analytic else (_MORE_DEGREES, 2)
        share = min(widening * max(equation.noise, _LEAST_NOISE) ** (1 / (order + count)), _WIDEST)
        for _ in range(_HALVINGS):
            try:
                return self._coefficients(share * self.reach, np.array([order]), count, share ** (count - 1))[0]
            except Undefined:
                self.reach /= 2
        return self._coefficients(share * self.reach, np.array([order]), count, share ** (count - 1))[0]

    def defects(self, radius: float) -> np.ndarray:
        """The coefficients of f(W) less their targets, from the order 2 to the last, by samples at |σ| ≤ radius."""
        order = len(self.terms)
        count = 2 * order + 4 if self.is_analytic else order + _MORE_DEGREES
        return self._coefficients(radius, np.arange(2, order + 1), count, 1 / _ALIASED)

    def _circle_predicts_real_samples(self) -> bool:
        """It does not if f refuses complex numbers, or takes a modulus or a real part of them.

        A steep f may need a smaller circle. There it must agree as much better as an analytic function does.
        """
        nodes, weights = _cauchy_rule(np.arange(FEW_NODES), FEW_NODES)
        for share in (1, 1 / 8, 1 / 64):
            radius, inside = share * self.reach / 30, np.array([0.5, -0.5])
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                terms = np.tensordot(weights, self._changes(radius * nodes), 1).real
                misses = self._changes(radius * inside) - terms[0] - power_series(list(terms[1:]), inside)
                allowed = _AGREES * share ** (FEW_NODES - 1) * min(self._size(terms[1]), self._slope * radius)
                if max(map(self._size, misses)) <= allowed + self._noise:
                    self._linear_defect = self._size(terms[1] / radius - self.targets[0])
                    return True
        return False

    def _coefficients(self, radius: float, orders: np.ndarray, count: int, decay: float) -> np.ndarray:
        """Those of f(W) less the targets: (len(orders), d, points). Taking them off leaves no large term to alias.

        Raises Undefined unless the samples resolve f. The orders 0 and 1 of a circle vanish but for the aliases of
        higher ones, which should have fallen to the share `decay` of the linear term. Real samples have no such
        test, and must only stay below that term.
        """
        if self.state.model.angles:  # their changes must not be taken for whole turns
            radius = min(radius, 1 / self._size(self.terms[0]))
        if self.is_analytic:
            nodes, weights = _cauchy_rule(np.append([0, 1], orders), count)
        else:
            nodes, weights = _chebyshev_rule(orders, count)
        layout, total = self.state.layout, np.zeros((len(weights), *self.terms[0].shape))
        width, largest = max(1, _BATCH * layout.team.size // (len(self.terms[0]) * layout.size)), 0.0
        with np.errstate(all="ignore"):
            for start in range(0, len(nodes), width):
                sigmas, some = radius * nodes[start : start + width], weights[:, start : start + width]
                samples = self._changes(sigmas) - power_series(self.targets, sigmas)
                total += np.tensordot(some, samples, 1).real
                largest = max(largest, self._size(abs(samples).max(axis=0)))
            linear, wanted = self._slope * radius, total[-len(orders) :]
            if self.is_analytic:
                allowed = _ALIASED * decay * linear + 10 * self._linear_defect * radius + _LEAST_NOISE * linear
                excess = self._size(abs(total[:2]).max(axis=0)) / (allowed + self._noise + largest / _ALIASED**2)
            else:
                excess = largest / (linear + self._noise)
            if not excess <= 1:
                raise Undefined(f"{self.state.model.label} is singular or too steep next to the torus")
            return wanted / radius ** orders[:, None, None]

    def _changes(self, sigmas: np.ndarray) -> np.ndarray:
        """f(W(σ)) − f(W_0): (len(sigmas), d, points)."""
        return self._changes_along(power_series(self.terms, sigmas))

    def _size(self, values: np.ndarray) -> float:
        return scaled_size(self.state, values)


def _cauchy_rule(orders: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The upper half of `count` nodes on the unit circle, and weights: the coefficients are Re(weights @ samples)."""
    nodes = np.exp(1j * np.pi * np.arange(1, count, 2) / count)
    return nodes, 2 / count * nodes ** -orders[:, None]


def _chebyshev_rule(orders: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in (−1, 1), and weights that give the coefficients of a fit by σ^orders[0] times a polynomial."""
    nodes = chebyshev.chebpts1(orders[0] + degree + 1)
    powers = np.array([np.pad(chebyshev.cheb2poly(unit), (0, degree))[: len(orders)] for unit in np.eye(degree + 1)])
    return nodes, powers.T @ np.linalg.pinv(chebyshev.chebvander(nodes, degree) * nodes[:, None] ** orders[0])
