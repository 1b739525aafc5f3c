"""The series of the manifold of one real direction, order by order. Everything here is collective.

Each W_k solves the torus's own linear equation, with J over λ^k, or less k times the rate. See Haro and de la Llave,
"A parameterization method for the computation of invariant tori and their whiskers in quasi-periodic maps: numerical
algorithms", Discrete Contin. Dyn. Syst. B 6 (2006).
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from newtori import interruption
from newtori.equations.angles import covered
from newtori.equations.border import Border
from newtori.equations.operator import Operator
from newtori.equations.state import State
from newtori.errors import Undefined
from newtori.grid import series
from newtori.grid.layout import Layout
from newtori.grid.routing import gather, resample
from newtori.linear.factory import Solvers
from newtori.linear.solver import LinearSolver
from newtori.log import activity
from newtori.manifolds.series import Series
from newtori.manifolds.taylor import Sampler
from newtori.spectrum import directions
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.found import Spectrum
from newtori.verdict.manifold import Errors

NAMES = ("unstable", "stable")
RESONANT = 1e-6  # miss of k times the exponent from another, relative to the first, at which the order k may not exist
AMPLIFIED = 1e5  # a term this many times its right-hand side, at such an order, shows that it does not
SOLVED = 1e-12  # share of its right-hand side that a linear solve should leave
UNSOLVED = 1e-5  # the same, beyond which that order has not been found
GAINS = 1.5  # by which a lower order must err less, for the higher ones to be dropped
SWEEPS, CLOSE = 4, 0.7  # corrections of all orders, and the share of the radius hoped for that needs none
_WINDOW = 0.2  # share of the radius of convergence that a series of order 10 is used to, roughly


def strongest(state: State, spectrum: Spectrum, name: str, solvers: Solvers) -> Bundle | str:
    """The bundle of the strongest real direction of this kind, or why there is none."""
    assert spectrum.all_exponents
    (values, margins), sign = spectrum.all_exponents, 1 if name == "unstable" else -1
    indices = [
        index for index in np.argsort(-sign * values, kind="stable").tolist() if sign * values[index] > margins[index]
    ]
    if not indices:
        return f"it has no {name} direction"
    reason = f"its {name} directions are complex pairs"
    for index in indices[:6]:
        found = directions.bundle_of(state, spectrum, index, solvers)
        if found and directions.parity(found):
            return found
        reason = (
            reason if found else f"the {name} exponent {values[index]:.6g} has no smooth bundle that can be resolved"
        )
    return reason


def expanded(
    torus: State, bundle: Bundle, others: np.ndarray, order: int, bounds: np.ndarray, solvers: Solvers
) -> Series:
    """On the torus's own grid, with errors within the `bounds`. `others` are the torus's exponents."""
    parity, identity = directions.parity(bundle), np.eye(torus.layout.axes, dtype=int)
    assert parity
    state, matrix = torus.on(bundle.state.layout), identity
    if parity.is_one_sided:
        torus, (state, matrix) = covered(torus, parity.halves)[0], covered(state, parity.halves)
    exponent = complex(bundle.exponent.real, np.pi * (parity.sign < 0))
    first = state.scaled(directions.real_part(bundle, state.layout, matrix, parity.halves @ matrix // 2, True), 1)
    mean = (
        state.layout.mean(first) + 1e-3 * series.evaluate(state.layout, first, np.zeros((state.layout.axes, 1)))[:, 0]
    )
    if state.equation.section:
        first[state.equation.section.coordinate] = 0
    first *= np.sign(mean[abs(mean).argmax()]) / state.layout.norm(first)
    # Over a power of a small λ, J outweighs the shift, and its mean tells little.
    is_varied = abs(state.left_side.gain(exponent)) < 1
    with solvers.for_analysis("orbit" if is_varied else None) as linear:
        linear.lag = 30 * state.equation.is_large
        found = _Expansion(state, first, exponent, linear)
        note = found.extend(order, others)
        errors, radius, error = found.measured(torus, bounds)
        for _ in range(SWEEPS):
            if (
                not radius
                or radius > CLOSE * (hoped := found.hoped(bounds))
                or not found.correct(min(hoped, 10 * radius))
            ):
                break
            again = found.measured(torus, bounds)
            gain, (errors, radius, error) = (
                again[1] / radius,
                max(again, (errors, radius, error), key=lambda each: each[1]),
            )
            if gain < 1.2:
                break
    best = len(errors.terms)
    while best > 1 and radius and error > bounds.max() / 10:
        if (
            errors.largest(radius, best - 1, (1.0, -1.0), 1)
            > errors.largest(radius, best, (1.0, -1.0), 1).max() / GAINS
        ).any():
            break
        best -= 1
        radius, error = errors.radius(bounds, radius, best)
    if radius and (best < len(errors.terms) or (not note and radius < found.hoped(bounds) / 10)):
        cause = "the model is not analytic there, or rounding errors prevail"
        cause = "solve the torus on a finer torus.grid" if found.is_cut(torus.layout, 2 * radius, bounds) else cause
        note = f"{f'orders above {best} do not help' if best < len(errors.terms) else 'its radius is small'}: {cause}"
    growth, is_doubled = (
        float(torus.left_side.eigenvalue(exponent).real),
        parity.halves % 2 == 1,
    )
    return Series(_values(torus, errors.terms[:best], is_doubled), growth, is_doubled, radius, error, note)


class _Expansion:
    """The coefficients of W_1, W_2, … are its `terms`."""

    def __init__(self, state: State, first: np.ndarray, exponent: complex, linear: LinearSolver) -> None:
        self.state = state = replace(state, equation=state.equation.tightened())
        self.terms, self.exponent, self._linear, self._transform = [first], exponent, linear, state.transform()
        self._jacobian, self._sampler = state.linearize(state.points(self._transform)), Sampler(state)
        self._gain = abs(state.left_side.gain(exponent))
        self._shrink = 1 / max(self._gain, 1.0)  # so that σ's image stays near
        self._values, self._known = ([each] for each in self._at_points(1))
        self._reach = self._sampler.reach(self._values[0], self._known[0])
        self._escape = 0.0  # the σ at which f of the series leaves the manifold, if that limits the samples
        self._sampler.try_complex(self._values[0], self._reach)

    def extend(self, order: int, others: np.ndarray) -> str:
        """As far as that order, or as the returned note says."""
        state, layout, rate = self.state, self.state.layout, self.exponent.real
        for k in range(2, order + 1):
            with activity(f"finding the manifold's order {k}"):
                try:
                    term, given, left = self._next(k)
                except Undefined as reason:
                    return f"the series ends at the order {k - 1}: beyond, {reason}"
            nearest, sizes = others[abs(others - k * rate).argmin()], self._sizes()
            is_near = abs(nearest - k * rate) <= max(RESONANT * abs(rate), 1e-9)
            is_blown_up = layout.norm(state.scaled(term)) > AMPLIFIED * given + 1e-8 * sizes[0] / self._reach ** (k - 1)
            if left > UNSOLVED or (is_near and is_blown_up):
                why = f"{k} times its exponent is in resonance with the exponent {nearest:.8g}"
                return f"the series ends at the order {k - 1}: {why if is_near else 'GMRES makes no progress beyond'}"
            self.terms.append(term)
            for kept, values in zip((self._values, self._known), self._at_points(k), strict=True):
                kept.append(values)
            self._reach = min(self._shrink * self._convergence(), 1.3 * self._escape or 1.5 * self._reach)
        is_plain = self._sampler.is_analytic or state.equation.is_trusted or state.equation.is_stiff or order == 1
        return (
            ""
            if is_plain
            else "the model is not analytic as it is written, so real samples give the series, to fewer digits"
        )

    def _next(self, order: int) -> tuple[np.ndarray, float, float]:
        """Where errors off the manifold grow fast, f of the series so far leaves it early, but later at each order."""
        layout, first = self.state.layout, self._sizes()[0]
        for _ in range(2):
            values = self._sampled()
            found = self._solved(order, values)
            size, excess = (
                layout.norm(self.state.scaled(found[0])),
                math.sqrt(layout.average((self.state.scaled(values) ** 2).sum(axis=0))),
            )
            is_amplified = self._gain < 1 and excess > 30 * size > 0
            width = min(first * (first / max(size, 1e-300)) ** (1 / (order - 1)), 1.0)  # of the manifold, in the scales
            self._escape = (width / excess) ** (1 / order) / 3 if is_amplified else 0.0
            if not 3 * self._reach < self._escape < 100 * self._reach:
                break
            self._reach = self._escape
        return found

    def _sampled(self) -> np.ndarray:
        for _ in range(3):
            with suppress(Undefined):
                return self._sampler.coefficient(self._values, self._reach, self._known)
            self._reach /= 2
        return self._sampler.coefficient(self._values, self._reach, self._known)

    def correct(self, radius: float) -> bool:
        """All the orders at once, from samples as far out as the series is used. The first pass cannot go that far
        where errors off the manifold grow fast, and so magnifies the noise of the low orders."""
        try:
            defects = self._sampler.defects(self._values, radius * self._shrink, self._known)
        except Undefined:
            return False
        for k, defect in enumerate(defects, 2):
            self.terms[k - 1] = self.terms[k - 1] + self._solved(k, defect)[0]
            self._values[k - 1], self._known[k - 1] = self._at_points(k)
        return True

    def hoped(self, bounds: np.ndarray) -> float:
        """The radius that the terms suggest. Noise may have swollen the later ones."""
        sizes, order = self._sizes(), len(self.terms)
        early = [(sizes[0] / max(size, 1e-300)) ** (1 / k) for k, size in enumerate(sizes[:4]) if k]
        reach = min(early[-2:], default=0.0)
        error = float((bounds / self.state.equation.scale).min()) * min(self._gain, 1)
        return min(reach * (error / (sizes[0] * max(reach, 1e-300))) ** (1 / (order + 1)) / 2, 1 / sizes[0])

    def is_cut(self, layout: Layout, radius: float, bounds: np.ndarray) -> bool:
        """Whether the last modes on that grid matter at this radius."""
        state = self.state
        total = sum(
            term * (radius * self._shrink) ** k for k, term in enumerate(self.terms[:3], 1)
        ) + state.layout.zeros(1)
        for k, limit in zip(state.layout.wavenumbers, layout.modes, strict=True):
            images = self._jacobian.times(self._transform.to_points(state.scaled(total * (abs(k) >= limit - 1))))
            if (
                state.layout.team.max(
                    abs(state.scaled(images, 1) * state.calibration.frequency_scale / bounds[:, None]).max(initial=0)
                )
                > 0.3
            ):
                return True
        return False

    def measured(self, torus: State, bounds: np.ndarray) -> tuple[Errors, float, float]:
        """On the torus's own grid: with the radius and the error."""
        with activity("measuring the manifold's error"):
            errors = Errors(
                torus, [resample(term, self.state.layout, torus.layout) for term in self.terms], self.exponent
            )
            return errors, *errors.radius(bounds, _WINDOW * self._reach / self._shrink, len(self.terms))

    def _solved(self, order: int, values: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The term that makes up for this coefficient; the size of the right-hand side; the share that is left."""
        state, layout, transform, exponent = self.state, self.state.layout, self._transform, order * self.exponent
        interruption.check_together(layout.team)
        right = state.scaled(transform.to_modes(values)) / (
            state.left_side.frequency_scale * state.left_side.gain(exponent).real
        )
        goal = (
            min(SOLVED * 100 * 5.0**order, UNSOLVED / 10) if state.equation.is_large else SOLVED
        )  # high orders count little
        border = Border(layout, len(right), [], [], np.zeros((0, 0)))
        if abs(np.log(state.left_side.gain(self.exponent))) > 0.3:  # else the last order's factors may serve
            self._linear.drift = math.inf
        operator = Operator(
            transform,
            state.left_side.shifted_jacobian(self._jacobian, exponent, False),
            state.left_side,
            state.shift,
            border,
            state,
        )
        solution, left = _solved(self._linear, operator, operator.join(right, np.empty(0)), goal)
        term = operator.split(solution)[0]
        if state.equation.section:  # the map cannot see that coordinate, so it would not show in the error
            term[state.equation.section.coordinate] = 0
        return state.scaled(term, 1), layout.norm(right), left

    def _at_points(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """That term, and what f(W) must have at its order."""
        state, transform, exponent = self.state, self._transform, order * self.exponent
        factor = state.left_side.growing_symbol(transform, state.shift, exponent)
        return transform.to_points(self.terms[order - 1]), transform.to_points(self.terms[order - 1], factor)

    def _sizes(self) -> list[float]:
        return [self.state.layout.norm(self.state.scaled(term)) for term in self.terms]

    def _convergence(self) -> float:
        """Its radius, from the last two terms, since every other one may vanish."""
        sizes = self._sizes()
        return min(
            (sizes[0] / max(size, 1e-300)) ** (1 / k) for k, size in enumerate(sizes) if k and k >= len(sizes) - 2
        )


def _solved(linear: LinearSolver, operator: Operator, right: np.ndarray, goal: float) -> tuple[np.ndarray, float]:
    """And the share of its residual that is left. A second pass removes what rounding in the first has left."""
    size, solution, rest = linear.norm(right), np.zeros_like(right), right
    for _ in range(3 if size else 0):
        solution += size * linear.solve(operator, rest / size, max(goal, 1e-9 * linear.norm(rest) / size))[0]
        operator.apply(solution, image := np.empty_like(right))
        before, rest = linear.norm(rest), right - image
        if not 3 * goal * size < linear.norm(rest) < before / 10:
            break
    return solution, linear.norm(rest) / size if size else 0.0


def _values(torus: State, terms: list[np.ndarray], is_doubled: np.ndarray) -> np.ndarray:
    """On the grid of the torus as it was before any angle was doubled."""
    transform, layout = torus.transform(), torus.layout
    values = np.array([torus.points(transform), *(transform.to_points(term) for term in terms)])
    if not is_doubled.any():
        return values
    half = Layout(layout.team, np.array(layout.shape) // (1 + is_doubled))
    whole = gather(layout.team, values).reshape(*values.shape[:2], *layout.shape)
    return half.mine(whole[(..., *map(slice, half.shape))])
