"""Newton's method for one multiplier and its bundle, on the full grid. Everything here is collective."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from newtori.grid import series
from newtori.grid.transform import Transform
from newtori.invariance.border import Border
from newtori.invariance.equation import MAP
from newtori.invariance.operator import Operator
from newtori.krylov.linear import LinearSolver
from newtori.spectrum.normal import NormalDynamics
from newtori.systems.linearization import Stored

STEPS = 8
DENSE = 3000  # unknowns


@dataclass(frozen=True)
class Floquet:
    multiplier: complex
    bundle: np.ndarray  # (r, points) on this rank
    error: float  # root mean square of Jψ/μ − ψ(s + ω), or of ψ's last modes, for ψ of unit size


def refine(dynamics: NormalDynamics, multiplier: complex, coefficients: np.ndarray) -> Floquet:
    """From a rough multiplier and the coefficients of Re ψ over Im ψ, for the projected J.

    A complex ψ is solved for as a real one of twice the length, on which 1 and i act as the `units`.
    """
    layout, shift, r = dynamics.state.layout, dynamics.state.shift, dynamics.rank
    units = [np.eye(2), np.array([[0.0, -1.0], [1.0, 0.0]])] if multiplier.imag else [np.eye(1)]
    d, count = r * len(units), len(units)
    transform = Transform(layout, d)
    real, imaginary = (dynamics.transform.to_points(part) for part in (coefficients[:r], coefficients[r:]))
    bundle = dynamics.lifted(real + 1j * imaginary, multiplier)
    psi = transform.to_modes(np.vstack([bundle.real, bundle.imag])[:d])
    best = math.inf, multiplier, psi
    with closing(_solver(dynamics, multiplier, d)) as linear:
        for step in range(STEPS):
            psi = psi / layout.norm(psi)
            scalar = np.tensordot([(1 / multiplier).real, (1 / multiplier).imag][:count], units, 1)
            matrices = np.einsum("ab,ijn->aibjn", scalar, dynamics.full).reshape(d, d, layout.points)
            ahead = psi * transform.phases(shift)
            defect = ahead - transform.to_modes(np.einsum("ijn,jn->in", matrices, transform.to_points(psi)))
            error, before = layout.norm(defect), best[0]
            best = min(best, (error, multiplier, psi), key=lambda entry: entry[0])
            if error < 1e-12 or (step > 1 and not error < before / 2):
                break
            columns, rows = ([np.tensordot(np.kron(unit, np.eye(r)), x, 1) for unit in units] for x in (ahead, psi))
            border = Border(layout, d, columns, rows, np.zeros((count, count)))
            operator = Operator(transform, Stored(d, matrices), MAP, shift, border)
            right = operator.join(-defect, np.zeros(count))
            change, extras = operator.split(linear.solve(operator, right, np.clip(1e-5 * error, 1e-14, 1e-6))[0])
            growth = complex(*layout.team.broadcast(extras))
            psi, multiplier, linear.drift = psi + change, multiplier * (1 + growth), linear.drift + abs(growth)
    error, multiplier, psi = best
    values = transform.to_points(psi)
    tail = max(math.sqrt(profile[-2:].sum()) for profile in series.profiles(layout, series.power(psi)))
    return Floquet(multiplier, values[:r] + 1j * values[r:] if count == 2 else values + 0j, max(error, tail))


def _solver(dynamics: NormalDynamics, multiplier: complex, dimension: int) -> LinearSolver:
    """Dividing by a faint μ magnifies the modes at the cut, which only the exact inverse gets right."""
    layout = dynamics.state.layout
    is_faint = abs(multiplier) < 1e-2 * layout.team.max(abs(dynamics.full).max(initial=0))
    kind = "dense" if is_faint and layout.axes == 1 and dimension * layout.size <= DENSE else "auto"
    return LinearSolver(layout.team, kind, prefers_mean=dynamics.state.internal_angles == 0)
