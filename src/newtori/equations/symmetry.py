"""Checking that the generators which a user gives are symmetries of the field. Nothing here is collective.

A discretization often keeps a symmetry only as far as it resolves the state, as where a product aliases. So a rough
guess refutes only a generator that is far off, and the torus itself decides.
"""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from newtori.errors import InputError
from newtori.log import log

if TYPE_CHECKING:
    from newtori.equations.equation import Equation
    from newtori.models import Arguments

FAR_OFF = 0.1  # share of its terms by which a commutator misses zero, beyond what a rough state could explain
BROKEN = 1e-5  # residual that a symmetry may leave on a torus that it has moved by its own size
COMMUTES = 1e-7  # share of its terms by which the commutator of two generators may miss zero


def require_symmetries(equation: Equation, arguments: Arguments) -> None:
    """Refuses generators that are no symmetries, do not commute or are not independent, near a guess."""
    model, x, scale = equation.model, arguments["x"], equation.scale[:, None]
    names, values = [g.function.name for g in model.symmetries], [g(x, model.keywords) for g in model.symmetries]
    for name, value, (miss, terms) in zip(names, values, _commutators(equation, arguments), strict=True):
        if not value.any():
            raise InputError(f"{name} (system.symmetries) is zero, so it generates nothing")
        if not miss <= FAR_OFF * terms:
            raise _no_symmetry(equation, name, f"by {miss / terms:.0%}")
    for i, j in itertools.combinations(range(len(names)), 2):
        a, b = (model.symmetries[k].along(x, values[other], model.keywords) / scale for k, other in ((i, j), (j, i)))
        if np.linalg.norm(a - b) > COMMUTES * (np.linalg.norm(a) + np.linalg.norm(b)) + 1e-12:
            raise InputError(f"{names[i]} and {names[j]} (system.symmetries) do not commute. Leave one of them out")
    units = [np.ravel(value / scale) / np.linalg.norm(value / scale) for value in values]
    if np.linalg.svd(units, compute_uv=False).min() < 1e-8:
        raise InputError(f"{' and '.join(names)} (system.symmetries) are not independent. Leave one of them out")


def require_unbroken(equation: Equation, x: np.ndarray, theta: np.ndarray, tolerance: float) -> None:
    """Refuses a generator that does not take the torus with these points to another. `tolerance` is in the scales."""
    model = equation.model
    arguments = equation.arguments(x, equation.covering.angles(theta))
    for generator, (miss, _) in zip(model.symmetries, _commutators(equation, arguments), strict=True):
        speed = np.linalg.norm(generator(x, model.keywords) / equation.scale[:, None])
        if speed > 1e-9 * np.sqrt(x.shape[1]) and (residual := miss / speed) > max(100 * tolerance, 1e-8):
            if residual > BROKEN:
                raise _no_symmetry(equation, generator.function.name, f"on the torus by {residual:.0e}")
            log.warning("%s is a symmetry only to %.0e, as from aliasing", generator.function.name, residual)


def _commutators(equation: Equation, arguments: Arguments) -> list[tuple[float, float]]:
    """For each generator g the norm of Df g − Dg f without units, and that of its terms.

    A singular mass is taken to commute with the generator.
    """
    explicit, x, found = equation.explicit(), arguments["x"], []
    function = explicit.function if explicit else equation.function.followed_by(None)
    parameters, scale = equation.model.keywords, equation.scale[:, None]
    weights = None if explicit else equation.calibration.row_weights
    units = scale * equation.calibration.frequency_scale / (1.0 if weights is None else weights[:, None])
    for generator in equation.model.symmetries:
        value = generator(x, parameters)
        length = max(abs(value / scale).max(), 1e-300)
        first = function.along(arguments, parameters, value / length) * length / units
        second = generator.along(x, function.function(arguments, parameters), parameters) / units
        terms = sum(float(np.linalg.norm(each)) for each in (first, second, value / scale))
        found.append((float(np.linalg.norm(first - second)), terms))
    return found


def _no_symmetry(equation: Equation, name: str, amount: str) -> InputError:
    return InputError(
        f"{name} (system.symmetries) is no symmetry of {equation.model.label}: the two fail to commute {amount}. "
        "Correct it or leave it out; if the mesh in space breaks it, refine that"
    )
