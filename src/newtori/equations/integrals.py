"""Which of the first integrals that a user names are independent. Nothing here is collective."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from newtori.equations.linear_invariants import NONE, LinearInvariants
from newtori.log import log

if TYPE_CHECKING:
    from newtori.equations.equation import Equation

DEPENDENT = 1e-7  # share of a gradient outside the span of others, up to which it depends on them


def beside_energy(equation: Equation, x: np.ndarray) -> LinearInvariants:
    """The linear invariants, less one if the energy is a function of them, since that can be given and varied."""
    invariants = equation.calibration.linear_invariants or NONE
    if not (invariants and equation.calibration.energy):
        return invariants
    gradient = _units(equation, equation.energy_gradient(x))
    shares, rest = _split(equation.linear_invariants.gradients, gradient)
    if np.linalg.norm(rest, axis=0).max() > DEPENDENT or not shares.any():
        return invariants
    return invariants.some(np.delete(np.arange(len(invariants)), abs(shares).sum(axis=1).argmax())) or NONE


def independent(equation: Equation, x: np.ndarray, least: float = DEPENDENT) -> list[int]:
    """The indices of the named invariants whose gradients, at some of the points x, have more than this share outside
    the span of those of the linear invariants, the energy and the earlier ones."""
    found, basis, chosen = equation.calibration, list[np.ndarray](), []
    for index in range(-bool(found.energy), len(found.invariants)):
        rest = _units(equation, equation.energy_gradient(x) if index < 0 else equation.invariant_gradient(index, x))
        rest = _split(equation.linear_invariants.gradients, rest)[1] if found.linear_invariants else rest
        for earlier in basis:
            rest = rest - earlier * (earlier * rest).sum(axis=0)
        if (sizes := np.linalg.norm(rest, axis=0)).max() > least:
            basis.append(rest / np.where(sizes > least, sizes, np.inf))
            chosen += [index] if index >= 0 else []
        elif index >= 0:
            log.info("%s is fixed by the other conserved quantities here", found.invariants[index].function.name)
    return chosen


def _units(equation: Equation, gradients: np.ndarray) -> np.ndarray:
    """Scaled, within any section, and of unit length unless they vanish."""
    scaled = np.nan_to_num(gradients) * equation.scale[:, None]
    if equation.section:
        scaled[equation.section.coordinate] = 0
    return scaled / np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)


def _split(columns: Any, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vectors' coefficients along these dense or sparse columns, by least squares, and what is left of them."""
    if isinstance(columns, np.ndarray):
        shares = np.linalg.lstsq(columns, vectors, rcond=None)[0]
    else:
        from scipy.sparse.linalg import splu

        shares = splu((columns.T @ columns).tocsc()).solve(columns.T @ vectors)
    return shares, vectors - columns @ shares
