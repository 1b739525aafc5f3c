"""The stability of a torus: its exponents, the type that they give, and the multipliers that exist. Collective."""

import math

import numpy as np

from newtori.equations import State
from newtori.equations.neutral import trivial_series
from newtori.linear.factory import Solvers
from newtori.spectrum import exponents, large, multipliers
from newtori.spectrum.exponents import Cocycle, Estimate
from newtori.spectrum.found import Spectrum
from newtori.spectrum.normal import NormalDynamics

NEUTRAL = 1e-7  # exponent, an iterate, that counts as zero on an exact torus
UNDECIDED = 1e-4  # uncertainty above which an exponent near zero is not called zero
ROUGH = 3e-3  # relative uncertainty that suffices along a family. The error is mostly far smaller
CONFIRMS = 0.1  # tail of J below which its exponents, if they equal those of the bundles, show that none was missed
ALIKE = 0.05  # difference within which they count as equal for that
INDEPENDENT = 1e-3  # the least singular value of unit bundles that count as such
MOST_VECTORS = 24  # that are carried in search of a negative exponent


def has_multipliers(state: State) -> bool:
    """Whether Floquet multipliers are sought: for a map whose J can be stored at every point."""
    equation = state.equation
    is_too_large = equation.is_large and (equation.dimension > 128 or equation.dimension**2 * state.layout.size > 2**24)
    return state.left_side.has_multipliers and not is_too_large


def analyse(
    state: State, count: int, error: float, solvers: Solvers, is_rough: bool = False, earlier: Cocycle | None = None
) -> Spectrum:
    """The leading `count` directions of a torus with this invariance error, which has no units.

    Exponents come from the bundles of the multipliers, and unless those tell all, from a cocycle. If it `is_rough`, as
    along a family, the latter get few more digits than their signs need, and the `earlier` torus's cocycle may help.
    """
    found: list[multipliers.Floquet] = []
    cocycle: Cocycle | None = None
    if has_multipliers(state):
        dynamics = NormalDynamics(state)
        directions = most = dynamics.count
        found = multipliers.floquet(dynamics, min(count, most), solvers)
        is_complete = len(found) == directions and _are_independent(state, found)
        if not (is_complete or (is_rough and len(found) == min(count, most) and _are_leading(dynamics, found))):
            cocycle = dynamics.cocycle()
    else:
        state = state.explicit("stability")
        directions = state.model.dimension - len(trivial_series(state))
        if directions > 0:
            cocycle = propagator = large.cocycle(state, min(count + 1, directions), earlier)
            most = min(propagator.rank - len(propagator.trivial), max(count + 1, MOST_VECTORS))
    values, uncertainties = known = _exponents_of(found)
    time, shown, neutral = 1.0, values, max(NEUTRAL, 10 * error)
    if cocycle:
        values, uncertainties = _leading(cocycle, min(count, most), most, known, ROUGH if is_rough else 0.0)
        time, uncertainties = cocycle.time, uncertainties + cocycle.error / cocycle.time
        shown = values[: max(np.count_nonzero(values * time > cocycle.faintest), len(found), 1)][:count]
    all_exponents = Estimate(values, np.maximum(neutral / time, 3 * uncertainties))
    if len(values) < directions and values[-1] >= -3 * uncertainties[-1]:  # those beyond were not seen
        is_hamiltonian = state.calibration.symplectic and state.calibration.keeps_form  # so they come in pairs ±σ
        values = np.append(values, -values[0])
        uncertainties = np.append(uncertainties, uncertainties[0] if is_hamiltonian else np.inf)
    kind, bundles = classify(values * time, uncertainties * time, neutral), _unit_bundles(state, found)
    eigenvalues = np.array([each.multiplier for each in found], complex)
    return Spectrum(kind, eigenvalues, shown, bundles, known.uncertainties, all_exponents, cocycle)


def _exponents_of(found: list[multipliers.Floquet]) -> Estimate:
    return Estimate(np.array([math.log(abs(x.multiplier)) for x in found]), np.array([x.error for x in found]))


def _unit_bundles(state: State, found: list[multipliers.Floquet]) -> np.ndarray:
    """(count, d, points) in the user's units, each with a root mean square of 1."""
    bundles = np.zeros((len(found), state.model.dimension, state.layout.points), complex)
    for bundle, each in zip(bundles, found, strict=True):
        bundle[: len(each.bundle)] = each.bundle
        bundle[...] = state.scaled(bundle, 1)
        bundle /= math.sqrt(state.layout.average((abs(bundle) ** 2).sum(axis=0)))
    return bundles


def _are_leading(dynamics: NormalDynamics, found: list[multipliers.Floquet]) -> bool:
    """Whether J is expensive, and a rough one shows that the exponents of these bundles are the leading ones.

    One that they missed would move all that follow down a place. Since the last contracts strongly, two digits show
    that, unless the missed one contracts as strongly, and then it decides nothing.
    """
    values = _exponents_of(found).values
    if not dynamics.is_expensive or values.min(initial=0) > -1:
        return False
    count = min(len(values) + 1, dynamics.count)
    cocycles = (cocycle for cocycle, tail in dynamics.cocycles(is_quick=True) if tail < CONFIRMS)
    estimates = (next(exponents.estimates(cocycle, count, exponents.FIRST_LENGTH)) for cocycle in cocycles)
    return any(abs(rough.values[: len(values)] - values).max() < ALIKE for rough in estimates)


def _are_independent(state: State, found: list[multipliers.Floquet]) -> bool:
    """Whether the bundles are so at every point. One for each normal direction then leaves no other exponent."""
    if len(found) < 2:
        return True
    vectors = np.array([each.bundle for each in found]).T
    vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    return not state.layout.team.any(np.linalg.svd(vectors, compute_uv=False).min(initial=1) < INDEPENDENT)


def _leading(cocycle: Cocycle, count: int, most: int, known: Estimate, share: float) -> Estimate:
    """At least `count` exponents, and more, up to `most`, until the last is negative.

    Each is sought to the cocycle's accuracy, or to a `share` of itself. Those `known` from bundles need no long orbit.
    """
    exact = cocycle.constant()
    if exact is not None:
        values = exact[: max(count, np.count_nonzero(exact > -NEUTRAL / cocycle.time)) + 1]
        return Estimate(values, 0 * values)
    length = exponents.FIRST_LENGTH // (2 if share else 1)
    while True:
        for estimate in exponents.estimates(cocycle, min(count + 1, most), length):
            values, uncertainties = estimate = _sharpened(estimate, known)
            # A strong contraction need not be known to many digits.
            wanted = cocycle.settled * np.exp(np.clip(-2 * values * cocycle.time, 0, 14)) / cocycle.time
            is_sharp = np.isin(values, known.values) | (uncertainties <= np.maximum(wanted, share * abs(values)))
            if is_sharp[:count].all():
                break
        if len(values) == most or values[-1] < -3 * uncertainties[-1]:
            return estimate
        count *= 2


def _sharpened(estimate: Estimate, known: Estimate) -> Estimate:
    """With each known exponent in place of the nearest estimate that agrees with it."""
    values, uncertainties = estimate.values.copy(), estimate.uncertainties.copy()
    is_taken = np.zeros(len(values), bool)
    for value, error in zip(*known, strict=True):
        misses = abs(values - value)
        misses[is_taken | (misses > 3 * uncertainties + 10 * error + 1e-9)] = np.inf
        nearest = misses.argmin()
        if misses[nearest] < np.inf:
            values[nearest], uncertainties[nearest], is_taken[nearest] = value, error, True
    order = np.argsort(-values, kind="stable")
    return Estimate(values[order], uncertainties[order])


def classify(values: np.ndarray, uncertainties: np.ndarray, neutral: float) -> str:
    """The type of a torus, from all its exponents that are not clearly negative, and one that is, if there is one.

    They are rates for each iterate, and count as zero up to `neutral`.
    """
    if len(values) == 0:
        return "neutral"
    signs = np.sign(values) * (abs(values) > np.maximum(neutral, 3 * uncertainties))
    if (uncertainties[signs == 0] > UNDECIDED * neutral / NEUTRAL).any():
        return "unstable" if signs.max() > 0 else "undetermined"
    if not signs.all():
        return "partially hyperbolic" if signs.any() else "elliptic"
    return "attracting" if signs.max() < 0 else "repelling" if signs.min() > 0 else "hyperbolic"
