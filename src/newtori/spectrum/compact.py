"""The leading exponents of a stepper, from J in the directions that Arnoldi's method finds. Everything is collective.

A product with J is a call of the simulator. So J is tabulated once in those directions, and all orbits use the table.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from newtori.equations import Border, Operator, State, Stored
from newtori.equations.neutral import sliding, trivial_series
from newtori.equations.sampling import coarsened
from newtori.grid import Transform
from newtori.linear import subspace
from newtori.linear.factory import Solvers
from newtori.log import activity
from newtori.spectrum import dense, matrix_free
from newtori.spectrum.dense import Found, Modes
from newtori.spectrum.jacobian import Jacobian
from newtori.spectrum.multipliers import Floquet
from newtori.spectrum.precision import COARSE, EXPENSIVE
from newtori.spectrum.table import Table, tails
from newtori.verdict.spectrum import below

ACCURACY, ROUGH = (1e-5, 1e-6), (1e-3, 1e-4)  # of J in the check and in the result; the same along a family
MOST = 96, 128  # directions, in each
_UNSEEN = 3.0  # times what random vectors show of J outside the basis, which it is unlikely to exceed
_CROWDED = "the stepper damps too few directions in one period, so ask for fewer, or give it a scheme that damps more"
_NOISY = "it is sensitive to the errors of the torus and of differences, so tighten the stepper's own tolerance"


@dataclass(frozen=True, eq=False)
class _Projected(Jacobian):
    """With its own neutral vector along the flow, in place of the derivative with respect to T."""

    along_flow: np.ndarray | None = None

    @cached_property
    def trivial_series(self) -> list[np.ndarray]:
        found = [np.tensordot(self.basis.T, each, 1) for each in trivial_series(self.state)]
        if self.along_flow is not None:
            found[self.state.internal_angles] = self.along_flow
        return found


def leading(check: State, own: State, count: int, solvers: Solvers, is_rough: bool) -> Found:
    """At least `count` exponents, from two ways to the torus and its J, of which the second is reported."""
    results, precision = [], EXPENSIVE if is_rough else COARSE
    least = count + len(own.constraints) + own.layout.axes + 3
    for way, state in enumerate((check, own)):
        accuracy = max((ROUGH if is_rough else ACCURACY)[way], subspace.noise(state))
        with activity("finding the leading directions"):
            projection = subspace.dominant(coarsened(state, accuracy), accuracy, max(MOST[way], least), least, way)
        jacobian = _tabulated(state, projection, accuracy, solvers)
        results.append(dense.leading(jacobian, count, precision.other(3) if way else precision))
    found, rank = dense.checked(results[1], results[0]), len(projection.matrices)
    found = found._replace(estimate=found.estimate.leading(found.needed), limit=_NOISY)
    if rank == own.model.dimension:
        return found
    ceiling, level = math.log(_UNSEEN * projection.rest + 1e-300), float(found.estimate.highs[-1])
    if ceiling > level and rank >= MOST[1]:  # J is hardly compact, but the rest may decay all the same
        search = matrix_free.search(matrix_free.MatrixFree(own, None), projection.basis, level, 0.0, 0)
        ceiling, found = min(ceiling, search.ceiling), found._replace(limit=_CROWDED)
    return found._replace(estimate=below(found.estimate, ceiling))


def floquet(state: State, found: Found, count: int) -> list[Floquet]:
    """The multipliers of a periodic orbit that have three digits, with vectors normal to the flow. A torus has none."""
    if state.layout.axes or not isinstance(found.source, Modes):
        return []
    pairs = zip(found.source.exponents, found.source.vectors.T, found.estimate.uncertainties[:count], strict=False)
    return [
        Floquet(complex(np.real_if_close(np.exp(exponent))), state.layout.mine(vector) + 0j, float(error))
        for exponent, vector, error in pairs
        if error < 1e-3
    ]


def _tabulated(state: State, projection: subspace.Projection, accuracy: float, solvers: Solvers) -> Jacobian:
    layout, basis, r = state.layout, projection.basis, len(projection.matrices)
    table = Table(layout, projection.coefficients(layout).reshape(r * r, *layout.spectral_shape))
    table = table.on(projection.shape)
    error = subspace.noise(state) / 10 + float(tails(table.beyond).max(initial=0)) ** 2
    along_flow, defect = None, 0.0
    if state.model.drifts:
        along_flow, defect = _along_flow(state, projection, solvers)
    jacobian = _Projected(state, table.trimmed(accuracy / 10), basis, basis, error + defect)
    return replace(jacobian, along_flow=along_flow)


def _along_flow(state: State, projection: subspace.Projection, solvers: Solvers) -> tuple[np.ndarray, float]:
    """The neutral vector of the projected J that lies along the flow, and how far from neutral it is.

    A longer duration also lengthens the stepper's own steps, so the derivative with respect to T is only near it.
    """
    layout, r = state.layout, len(projection.matrices)
    rows = [np.tensordot(projection.basis.T, each, 1) for each in sliding(state)]
    transform, n = Transform(layout, r), len(rows)
    rows = [each / layout.norm(each) for each in rows]
    border = Border(layout, r, [each * transform.phases(state.shift) for each in rows], rows, np.zeros((n, n)))
    operator = Operator(transform, Stored(r, projection.at_points(layout)), state.left_side, state.shift, border)
    goals = np.array([layout.inner(each, rows[-1]) for each in rows])
    with solvers.for_analysis() as linear:
        solution, left = linear.solve(operator, operator.join(layout.zeros(r), goals), 1e-10)
    vector, extras = operator.split(solution)
    return vector, float(abs(layout.team.broadcast(extras)[-1]) + left)
