"""The series of the manifold of one real direction, order by order. Everything here is collective.

Each W_k solves the torus's own linear equation, with J over λ^k, or less k times the rate. See Haro and de la Llave,
"A parameterization method for the computation of invariant tori and their whiskers in quasi-periodic maps: numerical
algorithms", Discrete Contin. Dyn. Syst. B 6 (2006).
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from newtori.errors import Undefined
from newtori.grid import series
from newtori.grid.layout import Layout
from newtori.grid.routing import gather, resample
from newtori.grid.transform import Transform
from newtori.invariance.border import Border
from newtori.invariance.covers import covered
from newtori.invariance.equation import beats
from newtori.invariance.operator import Operator
from newtori.invariance.state import State
from newtori.krylov.linear import LinearSolver, check_interruption
from newtori.log import activity
from newtori.manifolds.series import Series
from newtori.manifolds.taylor import Sampler
from newtori.spectrum import directions
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.stability import Spectrum
from newtori.verdict.manifold import SPARE, Errors

NAMES = ("unstable", "stable")
RESONANT = 1e-6  # miss of k times the exponent from another, relative to the first, at which the order k may not exist
AMPLIFIED = 1e5  # a term this many times what the series so far would have it, at such an order, shows that it does not
SOLVED = 1e-12  # share of its right-hand side that a linear solve should leave
UNSOLVED = 1e-5  # the same, beyond which that order has not been found
GAINS = 1.05  # by which a lower order must reach further, for the higher ones to be dropped
_WINDOW = 0.2  # share of the radius of convergence that a series of order 10 is used to, roughly


def strongest(state: State, spectrum: Spectrum, name: str) -> Bundle | str:
    """The bundle of the strongest real direction of this kind, or why there is none."""
    assert spectrum.levels
    (values, margins), sign = spectrum.levels, 1 if name == "unstable" else -1
    indices = [
        index for index in np.argsort(-sign * values, kind="stable").tolist() if sign * values[index] > margins[index]
    ]
    if not indices:
        return f"it has no {name} direction"
    reason = f"its {name} directions are complex pairs"
    for index in indices[:6]:
        found = directions.bundle_of(state, spectrum, index)
        if found and directions.parity(found):
            return found
        reason = (
            reason if found else f"the {name} exponent {values[index]:.6g} has no smooth bundle that can be resolved"
        )
    return reason


def expanded(torus: State, bundle: Bundle, others: np.ndarray, order: int, bounds: np.ndarray) -> Series:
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
    first *= np.sign(mean[abs(mean).argmax()]) / state.layout.norm(first)
    terms, reach, note = _terms(state, first, exponent, others, order)
    terms = [resample(term, state.layout, torus.layout) for term in terms]
    with activity("measuring the manifold's error"):
        errors = Errors(torus, terms, exponent)
        best, (radius, error) = len(terms), errors.radius(bounds, _WINDOW * reach, len(terms))
        while best > 1 and (errors.largest(GAINS * radius, best - 1, (1.0, -1.0), 1) < SPARE * bounds).all() and radius:
            best -= 1
            radius, error = errors.radius(bounds, GAINS * radius, best)
            note = f"the orders above {best} do not help: the model is not analytic there, or rounding errors prevail"
    growth = exponent.real if torus.system.is_whole else float(np.exp(exponent).real)
    return Series(
        _values(torus, terms[:best], parity.halves % 2 == 1), growth, parity.halves % 2 == 1, radius, error, note
    )


def _terms(
    state: State, first: np.ndarray, exponent: complex, others: np.ndarray, order: int
) -> tuple[list[np.ndarray], float, str]:
    """The coefficients of W_1, W_2, …; about how far their series converges; and any note."""
    state = replace(state, system=state.system.tightened().replaced(memo=dict(state.system.memo, levels={})))
    layout, transform, equation, d = state.layout, state.transform(), state.equation, state.system.dimension
    jacobian, sampler, terms = state.linearize(state.points(transform)), Sampler(state), [first]
    values, known = [transform.to_points(first)], [_left_side(state, transform, first, exponent)]
    reach = sampler.reach(values[0], known[0])
    sampler.try_complex(values[0], reach)
    is_plain = sampler.is_analytic or state.system.name or state.system.is_stiff
    note = (
        ""
        if is_plain
        else "the model is not analytic as it is written, so real samples give the series, to fewer digits"
    )
    border, sizes = Border(layout, d, [], [], np.zeros((0, 0))), [layout.norm(state.scaled(first))]
    shrink = 1.0 if state.system.is_whole else min(1.0, math.exp(-exponent.real))  # of σ, so that its image stays near
    with closing(LinearSolver(layout.team, "auto")) as linear:
        for k in range(2, order + 1):
            check_interruption(layout.team)
            with activity(f"finding the manifold's order {k}"):
                try:
                    right = state.scaled(transform.to_modes(sampler.coefficient(values, reach, known)))
                except Undefined as reason:
                    return terms, reach / shrink, f"at the order {k}, {reason}"
                right *= 1 / state.system.rate if state.system.is_whole else np.exp(-k * exponent).real
                twisted, linear.drift = equation.twisted(jacobian, k * exponent, False), math.inf
                operator = Operator(transform, twisted, equation, state.shift, border, state)
                solution, left = _solved(linear, operator, operator.join(right, np.empty(0)))
            term = operator.split(solution)[0]
            size, nearest = layout.norm(term), others[abs(others - k * exponent.real).argmin()]
            is_near = abs(nearest - k * exponent.real) <= max(RESONANT * abs(exponent.real), 1e-9)
            if left > UNSOLVED or (
                is_near and size > AMPLIFIED * layout.norm(right) + 1e-8 * sizes[0] / reach ** (k - 1)
            ):
                why = (
                    f"{k} times its exponent is in resonance with the exponent {nearest:.8g}"
                    if is_near
                    else "GMRES makes no progress"
                )
                return terms, reach / shrink, f"the series ends at the order {k - 1}: {why}"
            terms.append(state.scaled(term, 1))
            values.append(transform.to_points(terms[-1]))
            known.append(_left_side(state, transform, terms[-1], k * exponent))
            sizes.append(size)
            reach = _convergence(sizes, reach, shrink)
    return terms, reach / shrink, note


def _solved(linear: LinearSolver, operator: Operator, right: np.ndarray) -> tuple[np.ndarray, float]:
    """And the share of its residual that is left. A second pass removes what rounding in the first has left."""
    size, solution, rest = linear.norm(right), np.zeros_like(right), right
    for _ in range(3 if size else 0):
        solution += size * linear.solve(operator, rest / size, max(SOLVED, 1e-8 * linear.norm(rest) / size))[0]
        operator.apply(solution, image := np.empty_like(right))
        before, rest = linear.norm(rest), right - image
        if not 3 * SOLVED * size < linear.norm(rest) < before / 10:
            break
    return solution, linear.norm(rest) / size if size else 0.0


def _left_side(state: State, transform: Transform, term: np.ndarray, exponent: complex) -> np.ndarray:
    """What f(W) must have at the order of this term, at the points."""
    if state.system.is_whole:
        return transform.to_points(term, 1j * beats(state.layout, state.shift) + exponent.real)
    return transform.to_points(term, transform.phases(state.shift) * np.exp(exponent).real)


def _convergence(sizes: list[float], before: float, shrink: float) -> float:
    """The σ to which f(W) converges, from the last two terms, since every other one may vanish."""
    ratios = [(sizes[0] / max(size, 1e-300)) ** (1 / k) for k, size in enumerate(sizes) if k and k >= len(sizes) - 2]
    return min(shrink * min(ratios), 1.5 * before)


def _values(torus: State, terms: list[np.ndarray], is_doubled: np.ndarray) -> np.ndarray:
    """On the grid of the torus as it was before any angle was doubled."""
    transform, layout = torus.transform(), torus.layout
    values = np.array([torus.points(transform), *(transform.to_points(term) for term in terms)])
    if not is_doubled.any():
        return values
    half = Layout(layout.team, np.array(layout.shape) // (1 + is_doubled))
    whole = gather(layout.team, values).reshape(*values.shape[:2], *layout.shape)
    return whole[(..., half.slab, *map(slice, half.shape[1:]))].reshape(*values.shape[:2], half.points)
