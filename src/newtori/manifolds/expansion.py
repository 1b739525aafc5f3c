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
from newtori.errors import NoTorus, Undefined
from newtori.grid import Layout, gather, resample, series
from newtori.linear.factory import Solvers
from newtori.linear.solver import LinearSolver
from newtori.log import activity
from newtori.manifolds.reach import LINEAR_REACH, Ray, scaled_size
from newtori.manifolds.series import Series
from newtori.manifolds.taylor import Composition
from newtori.spectrum import directions
from newtori.spectrum.bundle import Bundle, floquet_operator
from newtori.verdict.manifold import InvarianceError

NAMES = ("unstable", "stable")
RESONANT = 1e-6  # miss of k times the exponent from another, relative to the first, at which the order k may not exist
AMPLIFIED = 1e5  # a term this many times its right-hand side, at such an order, shows that it does not
SOLVED = 1e-12  # relative residual at which a linear solve stops
UNSOLVED = 1e-5  # relative residual beyond which that order has not been found
GAINS = 1.5  # by which a lower order must err less, for the higher ones to be dropped
SWEEPS, CLOSE = 4, 0.7  # corrections of all orders, and the share of the expected radius that needs none
AIMED, RESOLVED = 1e-3, 0.1  # shares of the motion at the edge of a series, which its error should and must stay below
_WINDOW = 0.2  # share of the radius of convergence that a series of order 10 is used to, roughly
_RANGE = 320.0  # logarithm of the largest number whose squares can be summed


def expanded(
    torus: State, bundle: Bundle, exponents: np.ndarray, order: int, bounds: np.ndarray, solvers: Solvers
) -> Series:
    """The manifold tangent to a real bundle, on the torus's grid, with the radius that keeps its errors in `bounds`.

    The bounds (d,) are in the user's units. The torus's `exponents` tell at which orders a resonance may end it.
    Raises NoTorus if the series holds at no radius.
    """
    parity, name = directions.parity(bundle), NAMES[bundle.exponent.real < 0]
    assert parity
    torus = replace(torus, equation=torus.equation.tightened())
    state, first, exponent = _tangent(torus, bundle)
    torus = covered(torus, parity.halves)[0] if parity.is_one_sided else torus
    # Over a power of a small λ, J outweighs the shift, and its mean tells little.
    with solvers.for_analysis("orbit" if abs(state.left_side.gain(exponent)) < 1 else None) as linear:
        linear.lag = 30 if state.equation.is_large else 0
        expansion = _Expansion(state, first, exponent, linear)
        note = expansion.extend(order, exponents)
        errors, estimate = _best_order(*expansion.corrected(torus, bounds), expansion.largest_radius)
    with activity("measuring the manifold's error"):
        # Under a weak exponent, an error within the bounds may be as large as the motion along the manifold.
        aimed = AIMED * expansion.speed * estimate * state.equation.scale
        if estimate and (aimed < bounds).any():
            stricter = errors.within(np.minimum(aimed, bounds))
            if (less := stricter.estimated_radius(estimate, estimate)) > estimate / 10:
                errors, estimate, bounds = stricter, less, stricter.bounds
        radius, share = errors.verified(estimate)
    best, error, unit = len(errors.terms), share * float(bounds.max()), expansion.unit
    if not radius and share > 0.5:
        raise NoTorus(
            "no-manifold", f"its own error of {error:.1e} leaves the {name} manifold no room under the tolerance"
        )
    is_lower = best < len(expansion.terms)
    is_resolved = share * (bounds / state.equation.scale).max() < RESOLVED * expansion.speed * radius
    if is_lower or not is_resolved or (not note and radius < expansion.expected_radius(bounds) / 10):
        note = f"orders above {best} do not help" if is_lower else "its radius is small"
        if errors.is_beyond_grid(2 * radius):
            note += ": solve the torus on a finer torus.grid"
        else:
            note += ": the model is not analytic or is very steep there, or rounding errors prevail"
    if not is_resolved:
        raise NoTorus("no-manifold", f"the error of the {name} manifold hides the motion along it, since {note}")
    terms = [term / unit**k for k, term in enumerate(errors.terms, 1)]
    growth, is_doubled = float(torus.left_side.eigenvalue(exponent).real), parity.halves % 2 == 1
    return Series(_values(torus, terms, is_doubled), growth, is_doubled, radius * unit, error, note)


def ray(torus: State, bundle: Bundle) -> Ray:
    """The first order of the manifold that is tangent to a real bundle."""
    state, first, exponent = _tangent(torus, bundle)
    transform = state.transform()
    symbol = state.left_side.growing_symbol(transform, state.shift, exponent)
    return Ray(state, transform.to_points(first), transform.to_points(first, symbol))


def _tangent(torus: State, bundle: Bundle) -> tuple[State, np.ndarray, complex]:
    """The torus on the bundle's grid, covered twice if that is one-sided; the coefficients of W_1; its exponent."""
    parity = directions.parity(bundle)
    assert parity
    state, matrix = torus.on(bundle.state.layout), np.eye(torus.layout.axes, dtype=int)
    if parity.is_one_sided:
        state, matrix = covered(state, parity.halves)
    first = directions.real_part(bundle, state.layout, matrix, parity.halves @ matrix // 2, is_real=True)
    exponent = complex(bundle.exponent.real, np.pi if parity.sign < 0 else 0)
    return state, _normalized(state, bundle.state.scaled(first, 1)), exponent


def _best_order(errors: InvarianceError, radius: float, largest: float) -> tuple[InvarianceError, float]:
    """The series without the last terms, if they only add to its error; and its estimated radius."""
    while 0 < radius < min(largest, 1) and len(errors.terms) > 1:
        lower = [errors.truncated(order) for order in errors.dispensable_orders(radius)]
        excess = [each.at_edge(radius) for each in lower]
        if min(excess) >= errors.at_edge(radius) / GAINS:
            break
        errors = lower[int(np.argmin(excess))]
        radius = errors.estimated_radius(radius, largest)
    return errors, radius


def _normalized(state: State, first: np.ndarray) -> np.ndarray:
    """The coefficients of W_1 with a root mean square of 1 in the scales, and with its largest mean positive."""
    layout = state.layout
    mean = layout.mean(first) + 1e-3 * series.evaluate(layout, first, np.zeros((layout.axes, 1)))[:, 0]
    if state.equation.section:
        first[state.equation.section.coordinate] = 0
    return first * (np.sign(mean[abs(mean).argmax()]) / layout.norm(state.scaled(first)))


class _Expansion:
    """`terms` holds the Fourier coefficients of W_1, W_2, …, in the user's units. σ grows as exp(exponent · t).

    σ is in the scales here, so that no power of it depends on those units. Times `unit`, it is the user's σ.
    """

    def __init__(self, state: State, first: np.ndarray, exponent: complex, linear: LinearSolver) -> None:
        self.state, self.unit = state, state.layout.norm(first)
        self.terms, self.exponent, self._linear, self._transform = [first], exponent, linear, state.transform()
        self._jacobian = state.linearize(state.points(self._transform))
        self._composition = Composition(state, *self._at_points(1))
        self._gain = abs(state.left_side.gain(exponent))
        self._shrink = 1 / max(self._gain, 1.0)  # so that σ's image stays near
        # A series may be a polynomial, and hold everywhere. The further it is used, the thinner its samples lie.
        self.largest_radius = max(LINEAR_REACH, 3 * self._composition.reach / self._shrink)
        self.speed = state.left_side.speed(exponent.real)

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
            is_resonant = abs(nearest - k * rate) <= max(
                RESONANT * abs(rate), 1e-9 * equation.calibration.frequency_scale
            )
            limit = AMPLIFIED * right_size + 1e-8 * self._size(self.terms[0]) / composition.reach ** (k - 1)
            if is_resonant and (residual > UNSOLVED or self._size(term) > limit):
                return f"{ended}: {k} times its exponent is in resonance with the exponent {nearest:.8g}"
            if not residual <= UNSOLVED:
                return f"{ended}: GMRES makes no progress beyond"
            self.terms.append(term)
            values, target = self._at_points(k)
            composition.terms.append(values)
            composition.targets.append(target)
            composition.reach = min(self._shrink * self._root_test(k), 1.3 * escape or 1.5 * composition.reach)
        if composition.is_analytic or equation.is_trusted or equation.is_stiff or order == 1:
            return ""
        return "the model is not analytic as it is written, so real samples give the series, to fewer digits"

    def corrected(self, torus: State, bounds: np.ndarray) -> tuple[InvarianceError, float]:
        """The best series on the grid of `torus` and its estimated radius, after correcting all orders at once.

        The corrections take samples as far out as the series is used. `extend` cannot go that far where errors off
        the manifold grow fast, and so magnifies the noise of the low orders.
        """
        best, composition = self._measured(torus, bounds), self._composition
        for _ in range(SWEEPS):
            radius, expected = best[1], self.expected_radius(bounds)
            if not 0 < radius <= CLOSE * expected:
                break
            try:
                for k, defect in enumerate(composition.defects(min(expected, 10 * radius) * self._shrink), 2):
                    self.terms[k - 1] = self.terms[k - 1] + self._term(k, defect)[0]
                    composition.terms[k - 1], composition.targets[k - 1] = self._at_points(k)
            except Undefined:
                break
            best = max(self._measured(torus, bounds), best, key=lambda each: each[1])
            if best[1] < 1.2 * radius:
                break
        return best

    def expected_radius(self, bounds: np.ndarray) -> float:
        """That at which truncation alone would reach the bounds, by the first terms: noise may swell later ones."""
        state, reach = self.state, self._root_test(4)
        rate = max(self.speed, state.calibration.frequency_scale)
        error = float((bounds / state.equation.scale).min()) * min(self._gain, 1) / rate
        return min(reach * (error / max(reach, 1e-300)) ** (1 / (len(self.terms) + 1)) / 2, 1.0)

    def _next(self, order: int) -> tuple[np.ndarray, float, float, float]:
        """What `_term` gives for this order, and the σ at which f of the series so far leaves the manifold, or 0.

        That σ limits the samples where errors off the manifold grow fast. It rises with each order.
        """
        state, composition = self.state, self._composition
        _require_range(
            order * math.log(self._gain), order * math.log(composition.reach), order * math.log(self.unit) / 2
        )
        for _ in range(2):
            values = composition.next_coefficient()
            term, right_size, residual = self._term(order, values)
            size, excess = self._size(term), math.sqrt(state.layout.average((state.scaled(values) ** 2).sum(axis=0)))
            width = max(size, 1.0) ** (-1 / (order - 1))  # of the manifold, in the scales
            escape = (width / excess) ** (1 / order) / 3 if self._gain < 1 and excess > 30 * size > 0 else 0.0
            if not 3 * composition.reach < escape < 100 * composition.reach:
                break
            composition.reach = escape
        _require_range((math.log(max(size, 1.0)) - (order - 1) * math.log(self.unit)) / 2)
        return term, right_size, residual, escape

    def _measured(self, torus: State, bounds: np.ndarray) -> tuple[InvarianceError, float]:
        with activity("measuring the manifold's error"):
            terms = [resample(term, self.state.layout, torus.layout) for term in self.terms]
            errors = InvarianceError(torus, terms, self.exponent, bounds)
            guess = _WINDOW * self._composition.reach / self._shrink
            return errors, errors.estimated_radius(guess, self.largest_radius)

    def _term(self, order: int, values: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The term that cancels this coefficient of f(W), the norm of the right side, and the relative residual."""
        state, left_side, exponent = self.state, self.state.left_side, order * self.exponent
        interruption.check_together(state.layout.team)
        unit = left_side.frequency_scale * left_side.gain(exponent).real
        _require_range(math.log(max(scaled_size(state, values), abs(unit))) - math.log(abs(unit)))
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


def _require_range(*logarithms: float) -> None:
    if not all(abs(each) < _RANGE for each in logarithms):
        raise Undefined("its terms leave the range of double precision")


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
