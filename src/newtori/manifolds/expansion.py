"""The series of the manifold of one real direction, order by order. Everything here is collective.

Each W_k solves the torus's own linear equation, with J over λ^k, or less k times the rate. See Haro and de la Llave,
"A parameterization method for the computation of invariant tori and their whiskers in quasi-periodic maps: numerical
algorithms", Discrete Contin. Dyn. Syst. B 6 (2006).
"""

import math
from dataclasses import replace

import numpy as np

from newtori import interruption
from newtori.equations import Operator, State
from newtori.equations.angles import covered
from newtori.errors import Undefined
from newtori.grid import Layout, gather, resample, series
from newtori.linear.factory import Solvers
from newtori.linear.solver import LinearSolver
from newtori.log import activity
from newtori.manifolds.series import Series
from newtori.manifolds.taylor import Composition
from newtori.spectrum import directions
from newtori.spectrum.bundle import Bundle, floquet_operator
from newtori.verdict.manifold import InvarianceError, power_series

NAMES = ("unstable", "stable")
RESONANT = 1e-6  # miss of k times the exponent from another, relative to the first, at which the order k may not exist
AMPLIFIED = 1e5  # a term this many times its right-hand side, at such an order, shows that it does not
SOLVED = 1e-12  # relative residual at which a linear solve stops
UNSOLVED = 1e-5  # relative residual beyond which that order has not been found
GAINS = 1.5  # by which a lower order must err less, for the higher ones to be dropped
SWEEPS, CLOSE = 4, 0.7  # corrections of all orders, and the share of the expected radius that needs none
_WINDOW = 0.2  # share of the radius of convergence that a series of order 10 is used to, roughly


def expanded(
    torus: State, bundle: Bundle, exponents: np.ndarray, order: int, bounds: np.ndarray, solvers: Solvers
) -> Series:
    """The manifold tangent to a real bundle, on the torus's grid, with the radius that keeps its errors in `bounds`.

    The bounds (d,) are in the user's units. The torus's `exponents` tell at which orders a resonance may end it.
    """
    parity = directions.parity(bundle)
    assert parity
    state, matrix = torus.on(bundle.state.layout), np.eye(torus.layout.axes, dtype=int)
    if parity.is_one_sided:
        torus, (state, matrix) = covered(torus, parity.halves)[0], covered(state, parity.halves)
    exponent = complex(bundle.exponent.real, np.pi if parity.sign < 0 else 0)
    first = directions.real_part(bundle, state.layout, matrix, parity.halves @ matrix // 2, is_real=True)
    # Over a power of a small λ, J outweighs the shift, and its mean tells little.
    with solvers.for_analysis("orbit" if abs(state.left_side.gain(exponent)) < 1 else None) as linear:
        linear.lag = 30 if state.equation.is_large else 0
        expansion = _Expansion(state, _normalized(state, state.scaled(first, 1)), exponent, linear)
        note = expansion.extend(order, exponents)
        errors, radius, error = expansion.corrected(torus, bounds)
    best = len(errors.terms)
    while best > 1 and radius and error > bounds.max() / 10:
        if errors.at_edge(radius, best - 1).max() > errors.at_edge(radius, best).max() / GAINS:
            break
        best -= 1
        radius, error = errors.radius(bounds, radius, best)
    if radius and (best < len(errors.terms) or (not note and radius < expansion.expected_radius(bounds) / 10)):
        note = f"orders above {best} do not help" if best < len(errors.terms) else "its radius is small"
        if expansion.is_truncation_limited(torus.layout, 2 * radius, bounds):
            note += ": solve the torus on a finer torus.grid"
        else:
            note += ": the model is not analytic there, or rounding errors prevail"
    growth, is_doubled = float(torus.left_side.eigenvalue(exponent).real), parity.halves % 2 == 1
    return Series(_values(torus, errors.terms[:best], is_doubled), growth, is_doubled, radius, error, note)


def _normalized(state: State, first: np.ndarray) -> np.ndarray:
    """The coefficients of W_1 with a root mean square of 1, and the sign that makes its largest mean positive."""
    layout = state.layout
    mean = layout.mean(first) + 1e-3 * series.evaluate(layout, first, np.zeros((layout.axes, 1)))[:, 0]
    if state.equation.section:
        first[state.equation.section.coordinate] = 0
    return first * (np.sign(mean[abs(mean).argmax()]) / layout.norm(first))


class _Expansion:
    """`terms` holds the Fourier coefficients of W_1, W_2, …, in the user's units. σ grows as exp(exponent · t)."""

    def __init__(self, state: State, first: np.ndarray, exponent: complex, linear: LinearSolver) -> None:
        self.state = state = replace(state, equation=state.equation.tightened())
        self.terms, self.exponent, self._linear, self._transform = [first], exponent, linear, state.transform()
        self._jacobian = state.linearize(state.points(self._transform))
        self._composition = Composition(state, *self._at_points(1))
        self._gain = abs(state.left_side.gain(exponent))
        self._shrink = 1 / max(self._gain, 1.0)  # so that σ's image stays near

    def extend(self, order: int, exponents: np.ndarray) -> str:
        """Adds terms up to this order. Returns a note for the user if it ends sooner or loses digits, else ""."""
        equation, composition, rate = self.state.equation, self._composition, self.exponent.real
        for k in range(2, order + 1):
            ended = f"the series ends at the order {k - 1}"
            try:
                with activity(f"finding the manifold's order {k}"):
                    term, right_size, residual, escape = self._next(k)
            except Undefined as reason:
                return f"{ended}: beyond, {reason}"
            nearest = exponents[abs(exponents - k * rate).argmin()]
            is_resonant = abs(nearest - k * rate) <= max(RESONANT * abs(rate), 1e-9)
            limit = AMPLIFIED * right_size + 1e-8 * self._size(self.terms[0]) / composition.reach ** (k - 1)
            if is_resonant and (residual > UNSOLVED or self._size(term) > limit):
                return f"{ended}: {k} times its exponent is in resonance with the exponent {nearest:.8g}"
            if residual > UNSOLVED:
                return f"{ended}: GMRES makes no progress beyond"
            self.terms.append(term)
            values, target = self._at_points(k)
            composition.terms.append(values)
            composition.targets.append(target)
            composition.reach = min(self._shrink * self._root_test(k), 1.3 * escape or 1.5 * composition.reach)
        if composition.is_analytic or equation.is_trusted or equation.is_stiff or order == 1:
            return ""
        return "the model is not analytic as it is written, so real samples give the series, to fewer digits"

    def corrected(self, torus: State, bounds: np.ndarray) -> tuple[InvarianceError, float, float]:
        """The best series on the grid of `torus`, its radius and its error, after correcting all orders at once.

        The corrections take samples as far out as the series is used. `extend` cannot go that far where errors off
        the manifold grow fast, and so magnifies the noise of the low orders.
        """
        best, composition = self._measured(torus, bounds), self._composition
        for _ in range(SWEEPS):
            radius, expected = best[1], self.expected_radius(bounds)
            if not 0 < radius <= CLOSE * expected:
                break
            try:
                defects = composition.defects(min(expected, 10 * radius) * self._shrink)
            except Undefined:
                break
            for k, defect in enumerate(defects, 2):
                self.terms[k - 1] = self.terms[k - 1] + self._term(k, defect)[0]
                composition.terms[k - 1], composition.targets[k - 1] = self._at_points(k)
            best = max(self._measured(torus, bounds), best, key=lambda each: each[1])
            if best[1] < 1.2 * radius:
                break
        return best

    def expected_radius(self, bounds: np.ndarray) -> float:
        """That at which truncation alone would reach the bounds, by the first terms: noise may swell later ones."""
        size, reach = self._size(self.terms[0]), self._root_test(4)
        error = float((bounds / self.state.equation.scale).min()) * min(self._gain, 1)
        return min(reach * (error / (size * max(reach, 1e-300))) ** (1 / (len(self.terms) + 1)) / 2, 1 / size)

    def is_truncation_limited(self, layout: Layout, radius: float, bounds: np.ndarray) -> bool:
        """Whether the last Fourier modes of that grid make an error comparable to the bounds at this radius."""
        state = self.state
        total = state.scaled(power_series(self.terms[:3], np.array([radius * self._shrink]))[0])
        for k, limit in zip(state.layout.wavenumbers, layout.modes, strict=True):
            images = self._jacobian.times(self._transform.to_points(total * (abs(k) >= limit - 1)))
            errors = abs(state.scaled(images, 1)) * state.calibration.frequency_scale
            if state.layout.team.any((errors > 0.3 * bounds[:, None]).any()):
                return True
        return False

    def _next(self, order: int) -> tuple[np.ndarray, float, float, float]:
        """What `_term` gives for this order, and the σ at which f of the series so far leaves the manifold, or 0.

        That σ limits the samples where errors off the manifold grow fast. It rises with each order.
        """
        state, composition, first = self.state, self._composition, self._size(self.terms[0])
        for _ in range(2):
            values = composition.next_coefficient()
            term, right_size, residual = self._term(order, values)
            size, excess = self._size(term), math.sqrt(state.layout.average((state.scaled(values) ** 2).sum(axis=0)))
            width = min(first * (first / max(size, 1e-300)) ** (1 / (order - 1)), 1.0)  # of the manifold, in the scales
            escape = (width / excess) ** (1 / order) / 3 if self._gain < 1 and excess > 30 * size > 0 else 0.0
            if not 3 * composition.reach < escape < 100 * composition.reach:
                break
            composition.reach = escape
        return term, right_size, residual, escape

    def _measured(self, torus: State, bounds: np.ndarray) -> tuple[InvarianceError, float, float]:
        with activity("measuring the manifold's error"):
            terms = [resample(term, self.state.layout, torus.layout) for term in self.terms]
            errors = InvarianceError(torus, terms, self.exponent)
            return errors, *errors.radius(bounds, _WINDOW * self._composition.reach / self._shrink, len(terms))

    def _term(self, order: int, values: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The term that cancels this coefficient of f(W), the norm of the right side, and the relative residual."""
        state, left_side, exponent = self.state, self.state.left_side, order * self.exponent
        interruption.check_together(state.layout.team)
        unit = left_side.frequency_scale * left_side.gain(exponent).real
        right = state.scaled(self._transform.to_modes(values)) / unit
        # High orders count little, so a large system spares their digits.
        goal = min(SOLVED * 100 * 5.0**order, UNSOLVED / 10) if state.equation.is_large else SOLVED
        if abs(np.log(left_side.gain(self.exponent))) > 0.3:  # else the last order's factors may serve
            self._linear.drift = math.inf
        operator = floquet_operator(state, self._transform, self._jacobian, exponent)
        solution, residual = _refined_solve(self._linear, operator, operator.join(right, np.empty(0)), goal)
        term = operator.split(solution)[0]
        if state.equation.section:  # the map cannot see that coordinate, so it would not show in the error
            term[state.equation.section.coordinate] = 0
        return state.scaled(term, 1), state.layout.norm(right), residual

    def _at_points(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The values of that term, and those of the coefficient that f(W) must have at its order."""
        transform, term = self._transform, self.terms[order - 1]
        symbol = self.state.left_side.growing_symbol(transform, self.state.shift, order * self.exponent)
        return transform.to_points(term), transform.to_points(term, symbol)

    def _size(self, term: np.ndarray) -> float:
        return self.state.layout.norm(self.state.scaled(term))

    def _root_test(self, order: int) -> float:
        """The radius of convergence, from the last two terms up to this order, since every other one may vanish."""
        first, *others = map(self._size, self.terms[:order])
        radii = [(first / max(size, 1e-300)) ** (1 / k) for k, size in enumerate(others, 1)]
        return min(radii[-2:], default=0.0)


def _refined_solve(
    linear: LinearSolver, operator: Operator, right: np.ndarray, goal: float
) -> tuple[np.ndarray, float]:
    """The solution, by up to three passes of iterative refinement, and its relative residual."""
    size, solution, rest = linear.norm(right), np.zeros_like(right), right
    if not size:
        return solution, 0.0
    image, residual = np.empty_like(right), 1.0
    for _ in range(3):
        solution += size * linear.solve(operator, rest / size, max(goal, 1e-9 * residual))[0]
        operator.apply(solution, image)
        rest = right - image
        before, residual = residual, linear.norm(rest) / size
        if not 3 * goal < residual < before / 10:
            break
    return solution, residual


def _values(torus: State, terms: list[np.ndarray], is_doubled: np.ndarray) -> np.ndarray:
    """W_0, W_1, … at this rank's points of the grid that the torus had before any angle was doubled."""
    transform, layout = torus.transform(), torus.layout
    values = np.array([torus.points(transform), *(transform.to_points(term) for term in terms)])
    if not is_doubled.any():
        return values
    half = Layout(layout.team, np.array(layout.shape) // (1 + is_doubled))
    whole = gather(layout.team, values).reshape(*values.shape[:2], *layout.shape)
    return half.mine(whole[(..., *map(slice, half.shape))])
