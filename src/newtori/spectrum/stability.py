"""The stability of a torus: its exponents with their errors, its type, and the multipliers that exist. Collective.

Every exponent is computed twice. The check differs in all that may be wrong: its torus has had one more Newton step,
and it has another grid, other steps, another derivative and other random vectors.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache

import numpy as np

from newtori.equations import Closure, State, sampling
from newtori.equations.neutral import is_hamiltonian, named, trivial_series
from newtori.equations.quantities import Constraint
from newtori.equations.underlying import underlying
from newtori.linear.factory import Solvers
from newtori.spectrum import compact, dense, jacobian, large, multipliers
from newtori.spectrum.dense import Found
from newtori.spectrum.found import Spectrum
from newtori.spectrum.jacobian import Sample
from newtori.spectrum.normal import NormalDynamics
from newtori.spectrum.precision import COARSE, EXPENSIVE, FINE
from newtori.verdict import correction
from newtori.verdict import spectrum as verdict
from newtori.verdict.spectrum import Estimate, Evidence

WHOLE_UP_TO, _WHOLE_VALUES = 64, 2**22  # states, and numbers in a table of J, up to which no subspace is sought
_FINITE = 0.75  # share of the stand-in for the infinite exponents, up to which an exponent is not taken for one
_RESOLVED = 0.3  # error of a map's exponent beyond which its multiplier is lost in the errors of J


def has_multipliers(state: State) -> bool:
    """Whether Floquet multipliers are sought: for a map whose J can be stored at every point."""
    equation = state.equation
    is_too_large = equation.is_large and (equation.dimension > 128 or equation.dimension**2 * state.layout.size > 2**24)
    return state.left_side.has_multipliers and not is_too_large and state.model.may_be_probed


def analyse(state: State, count: int, solvers: Solvers, closure: Closure | None, is_rough: bool = False) -> Spectrum:
    """The leading `count` directions of a torus that solves its equation under this closure.

    If it `is_rough`, as along a family, an expensive J is checked by a cheaper one, which makes the errors larger.
    """
    if (held := len(state.constraints) - len(named(state))) and not state.layout.axes:
        # A solve takes a direction for a continuum if it is far slower than the fastest, but it may have a sign.
        whole = _analysed(state, count + held, solvers, closure, is_rough, named(state))
        assert whole.all_exponents
        if np.count_nonzero(whole.all_exponents.signs == 0) < held and not whole.advice:
            return _analysed(state, count, solvers, closure, is_rough, named(state))
    return _analysed(state, count, solvers, closure, is_rough, state.constraints)


def _analysed(
    state: State,
    count: int,
    solvers: Solvers,
    closure: Closure | None,
    is_rough: bool,
    held: dict[Constraint, float],
) -> Spectrum:
    """Normal to the tangents, and to the directions in which these constraints hold the torus."""
    d, rate = state.model.dimension, state.calibration.frequency_scale
    none = np.empty(0)
    neutral = Spectrum("neutral", none + 0j, none, _unit_bundles(state, []), none, "", none, Estimate(none, none))
    if (directions := d - len(trivial_series(replace(state, constraints=held)))) <= 0:
        return neutral
    x, theta = sampling.sample(state)
    with state.layout.team.agreement():
        checking, careful = state.equation.for_variations(x, theta, is_rough)
    own = underlying(replace(state, equation=careful, constraints=held))
    if (directions := directions - jacobian.infinite(own)[0]) <= 0:
        return neutral
    sample = Sample.of(own, np.zeros(state.layout.axes)) if has_multipliers(state) else None

    @cache
    def other() -> State:
        known = sample.jacobian if sample and careful.is_expensive else None
        moved = correction.corrected(state, closure, solvers, known) if closure else state
        return underlying(replace(moved, equation=checking.with_model(moved.model), constraints=held), is_check=True)

    if not state.model.may_be_probed:
        found = compact.leading(other(), own, count, solvers, is_rough)
    elif careful.is_large and (d > WHOLE_UP_TO or d * d * state.layout.size > _WHOLE_VALUES):
        found = large.leading((other, lambda: own), count)
    else:
        found = _small(own, other(), count, sample, is_rough)
    floquet = (
        multipliers.floquet(NormalDynamics(own, sample.jacobian), min(count, directions), solvers) if sample else []
    )
    floquet = floquet if state.model.may_be_probed else compact.floquet(own, found, count)
    evidence = _evidence(own, found.estimate, directions)._replace(
        total=found.total, limit=found.limit or _limit(found)
    )
    if found.total and abs(found.total[0]) > found.total[1] + verdict.ZERO * rate:  # so it only seemed symplectic
        evidence = evidence._replace(is_paired=False)
    evidence = verdict.with_identities(evidence)
    floquet, leading = _agreeing(floquet, evidence.leading)
    evidence = evidence._replace(leading=leading)
    if not len(leading.values):  # all that is known of the first is that it lies below the ceiling
        leading = Estimate(np.array([evidence.ceiling]), np.array([np.inf]))
    return Spectrum(
        verdict.classify(evidence, rate),
        np.array([each.multiplier for each in floquet], complex),
        leading.values[:count],
        _unit_bundles(state, floquet),
        leading.uncertainties[:count],
        verdict.advice(evidence, rate),
        np.array([each.error for each in floquet]),
        evidence.leading,
        found.source,
    )


def _small(own: State, other: State, count: int, sample: Sample | None, is_rough: bool) -> Found:
    """From the whole of J."""
    is_expensive = own.equation.is_expensive and own.equation.jacobian_rank > 8
    first = (EXPENSIVE if is_rough else COARSE) if is_expensive else FINE
    precision = first.other(3 if is_expensive else 100)
    found = dense.leading(jacobian.tabulated(own, precision, sample), count, precision)
    check = dense.leading(jacobian.tabulated(other, first), found.needed, first)
    return dense.checked(found, check)


def _evidence(state: State, estimate: Estimate, directions: int) -> Evidence:
    """A map's exponents count only as far as they are resolved. Where a multiplier is as small as the errors of J,
    its exponent may be any lower one. So may one that is not clear of the stand-in for the infinite exponents."""
    is_paired = is_hamiltonian(state) and directions % 2 == 0
    if (is_infinite := estimate.values < _FINITE * jacobian.infinite(state)[1]).any():
        first = int(is_infinite.argmax())
        return Evidence(estimate.leading(first), directions, float(estimate.highs[first]))
    is_lost = (estimate.uncertainties > _RESOLVED) & (estimate.values < estimate.values[0] - 7)
    is_lost |= estimate.values < -600
    if not (state.left_side.has_multipliers and is_lost.any()):
        return Evidence(estimate, directions, is_paired=is_paired)
    first = int(is_lost.argmax())
    ceiling = estimate.values[first] + min(estimate.uncertainties[first], 7)
    return Evidence(estimate.leading(first), directions, float(ceiling), is_paired=is_paired)


def _limit(found: Found) -> str:
    if found.estimate.uncertainties.max() < 3 * found.sampling_error:
        return "the averages over the torus do not settle, as near a resonance or where rates cross along a slow angle"
    return "it is sensitive to the errors of the torus and of J, so tighten solver.tolerance, or give system.jacobian"


def _agreeing(floquet: list[multipliers.Floquet], estimate: Estimate) -> tuple[list[multipliers.Floquet], Estimate]:
    """The multipliers whose moduli the exponents bear out, and the exponents with the values of those that are sharper.

    An exponent's error grows by as much as it moves.
    """
    values, errors = map(np.copy, estimate)
    is_taken, kept = np.zeros(len(values), bool), []
    for each in floquet:
        value = math.log(abs(each.multiplier))
        misses = np.where(is_taken, np.inf, abs(values - value))
        if value < estimate.lows.min(initial=np.inf) and is_taken.all():  # too faint for the exponents to show
            kept.append(each)
        elif (misses <= errors + 10 * each.error).any():
            index = int(np.where(misses <= errors + 10 * each.error, misses, np.inf).argmin())
            is_taken[index] = True
            kept.append(each)
            if each.error < misses[index] < errors[index]:
                values[index], errors[index] = value, errors[index] + misses[index]
    order = np.argsort(-values, kind="stable")
    return kept, Estimate(values[order], errors[order])


def _unit_bundles(state: State, found: list[multipliers.Floquet]) -> np.ndarray:
    """(count, d, points) in the user's units, each with a root mean square of 1."""
    bundles = np.zeros((len(found), state.model.dimension, state.layout.points), complex)
    for bundle, each in zip(bundles, found, strict=True):
        bundle[: len(each.bundle)] = each.bundle
        bundle[...] = state.scaled(bundle, 1)
        bundle /= math.sqrt(state.layout.average((abs(bundle) ** 2).sum(axis=0)))
    return bundles
