"""The manifolds that a torus has. Collective."""

import logging

import numpy as np

from newtori.equations import State
from newtori.errors import NoTorus
from newtori.linear.factory import Solvers
from newtori.log import activity, log
from newtori.manifolds import expansion
from newtori.manifolds.series import Series
from newtori.spectrum import directions, stability
from newtori.spectrum.bundle import Bundle
from newtori.spectrum.found import Spectrum

ALL_EXPONENTS = 32  # dimension up to which the strongest stable direction is sought


def found(state: State, error: float, order: int, bounds: np.ndarray, solvers: Solvers) -> dict[str, Series]:
    """The series by name, for a torus with this invariance error. Raises NoTorus, with the reasons, if it has none.

    The error, and the `bounds` (d,) on that of each series, are in the user's units.
    """
    state = state.explicit("a manifold")
    d, result, reasons = state.model.dimension, {}, []
    has_all = d <= ALL_EXPONENTS and not state.equation.is_stiff
    with activity("finding the exponents"):
        spectrum = stability.analyse(state, d if has_all else 4, solvers, None)
    assert spectrum.all_exponents
    exponents = np.append(spectrum.all_exponents.values, 0.0)
    for name in expansion.NAMES:
        if name == "stable" and not has_all:
            reasons.append("a stiff or large system has no strongest stable direction in reach")
            continue
        with activity(f"finding the {name} bundle"):
            bundle = _strongest(state, spectrum, name, solvers)
        if isinstance(bundle, str):
            reasons.append(bundle)
            continue
        series = expansion.expanded(state, bundle, exponents, order, bounds, solvers)
        if series.radius:
            result[name] = series
            log.log(logging.WARNING if series.note else logging.DEBUG, "%s manifold: %s", name, series.note)
        else:
            reasons.append(
                f"its own error of {series.error:.1e} leaves the {name} manifold no room under the tolerance"
            )
    if not result:
        raise NoTorus("no-manifold", " and ".join(reasons))
    for reason in reasons:
        log.info("only one manifold: %s", reason)
    return result


def _strongest(state: State, spectrum: Spectrum, name: str, solvers: Solvers) -> Bundle | str:
    """The bundle of the strongest real "unstable" or "stable" direction, or the reason why there is none."""
    assert spectrum.all_exponents
    values, margins = spectrum.all_exponents
    strengths = values if name == "unstable" else -values
    indices = [index for index in np.argsort(-strengths, kind="stable") if strengths[index] > margins[index]]
    reason = f"its {name} directions are complex pairs" if indices else f"it has no {name} direction"
    for index in indices[:6]:
        bundle = directions.bundle_of(state, spectrum, index, solvers)
        if bundle is None:
            reason = f"the {name} exponent {values[index]:.6g} has no smooth bundle that can be resolved"
        elif directions.parity(bundle):
            return bundle
    return reason
