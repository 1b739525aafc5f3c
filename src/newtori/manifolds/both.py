"""The manifolds that a torus has. Collective."""

from __future__ import annotations

import numpy as np

from newtori.equations.residual import units
from newtori.equations.state import State
from newtori.errors import NoTorus
from newtori.linear.factory import Solvers
from newtori.log import activity, log
from newtori.manifolds import expansion
from newtori.manifolds.series import Series
from newtori.spectrum import stability

ALL_EXPONENTS = 32  # dimension up to which the strongest stable direction is sought


def found(state: State, error: float, order: int, bounds: np.ndarray, solvers: Solvers) -> dict[str, Series]:
    """Of a torus with this invariance error. Raises NoTorus, with the reasons, if there is neither."""
    state = state.explicit("a manifold")
    d, result, reasons = state.model.dimension, {}, []
    has_all = d <= ALL_EXPONENTS and not state.equation.is_stiff
    with activity("finding the exponents"):
        spectrum = stability.analyse(state, d if has_all else 4, error / units(state).max(), solvers)
    assert spectrum.all_exponents
    values = spectrum.all_exponents.values
    for name in expansion.NAMES:
        is_seen, unseen = (
            name == "unstable" or has_all,
            "a stiff or large system has no strongest stable direction in reach",
        )
        with activity(f"finding the {name} bundle"):
            bundle = expansion.strongest(state, spectrum, name, solvers) if is_seen else unseen
        if isinstance(bundle, str):
            reasons.append(bundle)
            continue
        series = expansion.expanded(state, bundle, np.append(values, 0.0), order, bounds, solvers)
        if series.radius:
            result[name] = series
            log.log(30 if series.note else 10, "%s manifold: %s", name, series.note)
        else:
            reasons.append(
                f"its own error of {series.error:.1e} leaves the {name} manifold no room under the tolerance"
            )
    if not result:
        raise NoTorus("no-manifold", " and ".join(reasons))
    for reason in reasons:
        log.info("only one manifold: %s", reason)
    return result
