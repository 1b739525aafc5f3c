"""The stability of a torus: its exponents, the type that they give, and the multipliers that exist. Collective."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from newtori.equations.neutral import trivial_series
from newtori.equations.state import State
from newtori.grid.layout import Layout
from newtori.linear.factory import Solvers
from newtori.spectrum import exponents, large, multipliers
from newtori.spectrum.exponents import Cocycle, Estimate
from newtori.spectrum.found import Spectrum
from newtori.spectrum.normal import NormalDynamics

NEUTRAL = 1e-7  # exponent, an iterate, that counts as zero on an exact torus
UNDECIDED = 1e-4  # uncertainty above which an exponent near zero is not called zero
SETTLED = 1e-8  # uncertainty at which longer orbits are not worth their time
LARGE_SETTLED = 1e-6  # the same where each iterate is dear
ROUGH = 3e-3  # the same along a family, as a share of the exponent. The error is mostly far smaller
CONFIRMS = 0.1  # tail of J below which its exponents, if they equal those of the bundles, show that none was missed
ALIKE = 0.05  # difference within which they count as equal for that
INDEPENDENT = 1e-3  # the least singular value of unit bundles that count as such
MOST_VECTORS = 24  # that are carried in search of a negative exponent


def has_multipliers(state: State) -> bool:
    """Whether they are sought."""
    equation = state.equation
    is_dear = equation.is_large and (equation.dimension > 128 or equation.dimension**2 * state.layout.size > 2**24)
    return state.left_side.has_multipliers and not is_dear


def analyse(
    state: State, count: int, error: float, solvers: Solvers, is_rough: bool = False, earlier: Cocycle | None = None
) -> Spectrum:
    """The leading `count` directions of a torus with this invariance error, which has no units.

    If it `is_rough`, as along a family, exponents without a bundle get few more digits than their signs need.
    """
    if not has_multipliers(state):
        return _by_exponents(state.explicit("stability"), count, error, is_rough, earlier)
    dynamics = NormalDynamics(state)
    found = multipliers.floquet(dynamics, min(count, dynamics.count), solvers)
    if (
        len(found) < min(count, dynamics.count, 3)
        and found
        and state.layout.axes
        and not state.layout.is_spread
        and state.layout.size <= 256
    ):
        finer = NormalDynamics(
            state.on(Layout(state.layout.team, [2 * state.layout.size]))
        )  # faint bundles vary faster
        more = [
            replace(each, bundle=each.bundle[:, ::2])
            for each in multipliers.floquet(finer, min(count, dynamics.count), solvers)
        ]
        found = max(found, more, key=len)
    known = [(math.log(abs(each.multiplier)), each.error) for each in found]
    values, uncertainties = np.reshape(known, (-1, 2)).T
    is_complete = len(found) == dynamics.count and _are_independent(state, found)
    may_lead = is_rough and len(found) == min(count, dynamics.count)
    cocycle = None
    if not (is_complete or (may_lead and _are_leading(dynamics, values))):
        cocycle = dynamics.cocycle()
        values, uncertainties = leading(cocycle, min(count, dynamics.count), dynamics.count, known, SETTLED, is_rough)
    bundles = np.zeros((len(found), state.model.dimension, state.layout.points), complex)
    for bundle, each in zip(bundles, found, strict=True):
        bundle[: len(each.bundle)] = each.bundle
        bundle[...] = state.scaled(bundle, 1)
        bundle /= math.sqrt(state.layout.average((abs(bundle) ** 2).sum(axis=0)))
    kind = classify(values, uncertainties, max(NEUTRAL, 10 * error))
    shown = values[:count][(values[:count] > dynamics.faintest) | (np.arange(len(values[:count])) < max(len(found), 1))]
    return Spectrum(
        kind,
        np.array([each.multiplier for each in found], complex),
        shown,
        bundles,
        np.array([each.error for each in found]),
        Estimate(values, np.maximum(max(NEUTRAL, 10 * error), 3 * uncertainties)),
        cocycle,
    )


def _are_leading(dynamics: NormalDynamics, values: np.ndarray) -> bool:
    """Whether J is dear, and a rough one shows that these exponents of the bundles are the leading ones.

    One that they missed would move all that follow down a place. Since the last contracts strongly, two digits show
    that, unless the missed one contracts as strongly, and then it decides nothing.
    """
    if not dynamics.is_dear or values.min(initial=0) > -1:
        return False
    for cocycle in dynamics.cocycles(CONFIRMS):
        rough = next(exponents.estimates(cocycle, min(len(values) + 1, dynamics.count)))
        if abs(rough.values[: len(values)] - values).max() < ALIKE:
            return True
    return False


def _are_independent(state: State, found: list[multipliers.Floquet]) -> bool:
    """Bundles that are so at every point, one for each normal direction, leave no room for another exponent."""
    if len(found) < 2:
        return True
    vectors = np.array([each.bundle for each in found]).T
    vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    return not state.layout.team.any(np.linalg.svd(vectors, compute_uv=False).min(initial=1) < INDEPENDENT)


def _by_exponents(state: State, count: int, error: float, is_rough: bool, earlier: Cocycle | None) -> Spectrum:
    """By applying J alone. No multipliers are sought."""
    directions, nothing = state.model.dimension - len(trivial_series(state)), np.empty(0)
    bundles = np.empty((0, state.model.dimension, state.layout.points), complex)
    if directions <= 0:
        return Spectrum("neutral", nothing + 0j, nothing, bundles, nothing, Estimate(nothing, nothing))
    count = min(count, directions)
    cocycle = large.cocycle(state, min(count + 1, directions), earlier)
    most = min(cocycle.rank - len(cocycle.trivial), max(count + 1, MOST_VECTORS))
    values, uncertainties = leading(cocycle, min(count, most), most, [], LARGE_SETTLED, is_rough)
    shown = values[:count][(values[:count] * cocycle.time > cocycle.faintest) | (np.arange(len(values[:count])) == 0)]
    values, uncertainties = values * cocycle.time, uncertainties * cocycle.time + cocycle.error
    levels = Estimate(values / cocycle.time, np.maximum(max(NEUTRAL, 10 * error), 3 * uncertainties) / cocycle.time)
    if len(values) < directions and values[-1] >= -3 * uncertainties[-1]:  # those beyond were not seen
        mirrored = state.calibration.symplectic and state.calibration.keeps_form
        values, uncertainties = (
            np.append(values, -values[0]),
            np.append(uncertainties, uncertainties[0] if mirrored else np.inf),
        )
    kind = classify(values, uncertainties, max(NEUTRAL, 10 * error))
    return Spectrum(kind, nothing + 0j, shown, bundles, nothing, levels, cocycle)


def leading(
    cocycle: Cocycle, count: int, most: int, known: list[tuple[float, float]], settled: float, is_rough: bool
) -> Estimate:
    """At least `count` exponents, and more, up to `most`, until the last is negative.

    `known` holds exponents that verified bundles give, with their errors. Each is one of these, only sharper.
    """
    if (exact := cocycle.constant()) is not None:
        values = exact[: max(count, np.count_nonzero(exact > -NEUTRAL / cocycle.time)) + 1]
        return Estimate(values, 0 * values)
    while True:
        for estimate in exponents.estimates(cocycle, min(count + 1, most), exponents.FIRST_LENGTH // (1 + is_rough)):
            values, uncertainties = estimate = _sharpened(estimate, known)
            # A strong contraction need not be known to many digits.
            wanted = settled * np.exp(np.clip(-2 * values * cocycle.time, 0, 14)) / cocycle.time
            wanted = np.maximum(wanted, is_rough * ROUGH * abs(values))
            is_sharp = np.isin(values, [value for value, _ in known]) | (uncertainties <= wanted)
            if is_sharp[:count].all():
                break
        if len(values) == most or values[-1] < -3 * uncertainties[-1]:
            return estimate
        count *= 2


def _sharpened(estimate: Estimate, known: list[tuple[float, float]]) -> Estimate:
    values, uncertainties = estimate.values.copy(), estimate.uncertainties.copy()
    is_taken = np.zeros(len(values), bool)
    for value, error in known:
        misses = abs(values - value)
        misses[is_taken | (misses > 3 * uncertainties + 10 * error + 1e-9)] = np.inf
        if misses[nearest := misses.argmin()] < np.inf:
            values[nearest], uncertainties[nearest], is_taken[nearest] = value, error, True
    order = np.argsort(-values, kind="stable")
    return Estimate(values[order], uncertainties[order])


def classify(values: np.ndarray, uncertainties: np.ndarray, neutral: float) -> str:
    """From all the exponents that are not clearly negative, and one that is, if there is one."""
    if len(values) == 0:
        return "neutral"
    signs = np.sign(values) * (abs(values) > np.maximum(neutral, 3 * uncertainties))
    if (uncertainties[signs == 0] > UNDECIDED * neutral / NEUTRAL).any():
        return "unstable" if signs.max() > 0 else "undetermined"
    if not signs.all():
        return "partially hyperbolic" if signs.any() else "elliptic"
    return "attracting" if signs.max() < 0 else "repelling" if signs.min() > 0 else "hyperbolic"
