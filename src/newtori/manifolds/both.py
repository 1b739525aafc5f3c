"""The manifolds that a torus has. Collective."""

import logging

import numpy as np

from newtori.equations import Closure, State
from newtori.equations.residual import units
from newtori.equations.tolerance import Tolerance
from newtori.errors import NoTorus
from newtori.linear.factory import Solvers
from newtori.log import activity, log
from newtori.manifolds import expansion, reach
from newtori.manifolds.series import Series
from newtori.spectrum import directions, stability
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.exponents import Cocycle
from newtori.spectrum.found import Spectrum

ALL_EXPONENTS = 32  # dimension up to which the strongest stable direction is sought
VANISHES = 36.0  # e-foldings in one step, beside the leading direction, after which rounding leaves nothing of another


def found(
    state: State, closure: Closure | None, error: float, order: int, bounds: np.ndarray, solvers: Solvers
) -> dict[str, Series]:
    """The series by name, for a torus solved under this closure to this error. Raises NoTorus, with reasons, if none.

    The error, and the `bounds` (d,) on that of each series, are in the user's units.
    """
    state = state.explicit("a manifold")
    exponents, bundles = _bundles(state, closure, solvers)
    fitted, bounds = _fitted(state, [each for each in bundles.values() if isinstance(each, Bundle)], error, bounds)
    if fitted is not state:
        exponents, bundles = _bundles(fitted, closure, solvers)
    result, reasons = {}, []
    for name, bundle in bundles.items():
        if isinstance(bundle, str):
            reasons.append(bundle)
            continue
        try:
            result[name] = series = expansion.expanded(fitted, bundle, exponents, order, bounds, solvers)
            log.log(logging.WARNING if series.note else logging.DEBUG, "%s manifold: %s", name, series.note)
        except NoTorus as failure:
            reasons.append(failure.detail)
    if not result:
        raise NoTorus("no-manifold", " and ".join(reasons))
    for reason in reasons:
        log.info("only one manifold: %s", reason)
    return result


def _bundles(state: State, closure: Closure | None, solvers: Solvers) -> tuple[np.ndarray, dict[str, Bundle | str]]:
    """The exponents, with that of the tangents; and by name each bundle, or the reason why there is none."""
    d, result = state.model.dimension, dict[str, Bundle | str]()
    has_all = d <= ALL_EXPONENTS and not state.equation.is_stiff
    with activity("finding the exponents"):
        spectrum = stability.analyse(state, d if has_all else 4, solvers, closure)
    assert spectrum.all_exponents
    for name in expansion.NAMES:
        if name == "stable" and not has_all:
            result[name] = "a stiff or large system has no strongest stable direction in reach"
            continue
        with activity(f"finding the {name} bundle"):
            result[name] = _strongest(state, spectrum, name, solvers)
    return np.append(spectrum.all_exponents.values, 0.0), result


def _fitted(state: State, bundles: list[Bundle], error: float, bounds: np.ndarray) -> tuple[State, np.ndarray]:
    """The state with scales and steps in time that suit these manifolds; and the bounds, which follow the scales."""
    rays = [expansion.ray(state, bundle) for bundle in bundles]
    scaled = reach.with_scales(state, rays, error)
    if scaled is not state:
        old, new = (10 * Tolerance().bounds(each) * units(each) for each in (state, scaled))
        bounds = new if np.array_equal(bounds, old) else np.minimum(bounds, new)  # only the default may rise
    return reach.with_steps(scaled, rays, bounds), bounds


def _strongest(state: State, spectrum: Spectrum, name: str, solvers: Solvers) -> Bundle | str:
    """The bundle of the strongest real "unstable" or "stable" direction, or the reason why there is none."""
    assert spectrum.all_exponents
    values, margins = spectrum.all_exponents
    strengths = values if name == "unstable" else -values
    indices = [index for index in np.argsort(-strengths, kind="stable") if strengths[index] > margins[index]]
    reason = f"its {name} directions are complex pairs" if indices else f"it has no {name} direction"
    if not indices and spectrum.advice:
        reason = f"no direction is known to be {name} ({spectrum.advice})"
    for index in indices[:6]:
        cocycle, lag = spectrum.cocycle, values[0] - values[index]
        if isinstance(cocycle, Cocycle) and lag * cocycle.time > VANISHES and not state.equation.is_large:
            bundle = _fast_bundle(state, values[index], margins[index], solvers)
        else:
            bundle = directions.bundle_of(state, spectrum, index, solvers)
        if bundle is None:
            reason = f"the {name} exponent {values[index]:.6g} has no smooth bundle that can be resolved"
        elif directions.parity(bundle):
            return bundle
    return reason


def _fast_bundle(state: State, exponent: float, margin: float, solvers: Solvers) -> Bundle | None:
    """That of a direction too fast for any orbit of vectors to show, from an eigenvector of the mean of J."""
    layout, rate = state.layout, state.calibration.frequency_scale
    mean = layout.average(state.linearize(state.points(state.transform())).assembled())
    eigenvalues, vectors = layout.team.lead(lambda: tuple(np.linalg.eig(rate * mean)))
    index = abs(eigenvalues - state.left_side.eigenvalue(exponent)).argmin()
    guess = layout.add_constant(layout.zeros(len(mean)), vectors[:, index].real)
    bundle = directions.tracked(Bundle(state, complex(exponent), guess[:, None]), state, solvers)
    return bundle if bundle and abs(bundle.exponent.real - exponent) <= 3 * margin + 1e-4 * abs(exponent) else None
