"""What is said of a rotation that is rational, nearly so, or in the wrong units."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from newtori.equations import resonance
from newtori.equations.equation import Equation
from newtori.equations.problem import Problem
from newtori.errors import NoTorus
from newtori.log import log

FAVOURITES = ((5**0.5 - 1) / 2, 2**0.5 - 1, (3**0.5 - 1) / 2, 3**0.5 - 1)  # rotations that are often asked for


def examine(equation: Equation, problem: Problem) -> None:
    """Before any work: refuses a resonance, and warns of likely slips."""
    if equation.is_whole and problem.frequencies is not None and equation.calibration.symplectic:
        _reject_resonance(equation.left_side.resonance(np.concatenate([problem.frequencies, equation.forcing])))
    if problem.shift is not None and not equation.is_whole:
        _warn_of_units(problem.shift, problem.in_turns)
        if problem.fixes_shift:
            shift = np.concatenate([problem.shift, equation.forcing])
            _reject_resonance(resonance.strongest(shift) if len(shift) <= len(resonance.ORDERS) else None)
            _warn_if_rational(problem.shift)


def _reject_resonance(nearest: resonance.Resonance | None) -> None:
    if nearest and nearest.miss < resonance.EXACT:
        raise NoTorus("resonant", f"the rotation is rational ({nearest}), and such tori break into periodic orbits")


def _warn_of_units(shift: np.ndarray, in_turns: bool) -> None:
    for radians in shift:
        turns = radians / (2 * np.pi)
        if in_turns and abs(turns) > 1:
            log.warning(
                "torus.rotation = %.10g is over a whole turn; if it is in radians, give it as torus.shift", turns
            )
        elif not in_turns and any(abs(abs(radians) - x) < 3e-4 for known in FAVOURITES for x in (known, 1 - known)):
            log.warning("torus.shift = %.10g looks like turns, not radians; if so, give it as torus.rotation", radians)


def _warn_if_rational(shift: np.ndarray) -> None:
    for turns in shift / (2 * np.pi):
        fraction = Fraction(turns).limit_denominator(10**5)
        if abs(fraction - turns) < 1e-15 * max(1, abs(turns)) and 10**5 % fraction.denominator == 0:
            log.warning(
                "the rotation %.10g is the rational %s: too short a decimal to be irrational on a grid of %d points "
                'or more. Give it in full, or as an expression such as "(sqrt(5)-1)/2"',
                *(turns, fraction, 2 * fraction.denominator),
            )
