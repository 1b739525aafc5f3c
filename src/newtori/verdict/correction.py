"""Whether Newton's corrections, on a finer grid, are small and contract. Everything here is collective.

All of them use the operator at the iterate itself. Then the ratio of the second to the first estimates half of
Kantorovich's h, and a solution exists nearby if that is below 1/4. See Deuflhard, "Newton methods for nonlinear
problems" (2004), section 2.1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from newtori.equations import Closure, Linearization, Residual, State, Stored
from newtori.errors import Undefined
from newtori.grid import Layout, Transform, resample, series
from newtori.grid.layout import ladder
from newtori.linear.factory import Solvers
from newtori.verdict import divisors
from newtori.verdict.doubt import Doubt

SMALL = 0.03  # the largest first correction, in the coordinates' scales
CONTRACTION = 0.2  # just past a fold, where there is no solution, the ratio is above 1/4
NEGLIGIBLE = 1e-7  # past a fold a correction is at least the root of the distance, so this leaves 1e-14 of doubt
UNSOLVED = 1e-12  # residual that no correction removes, such as a flux or a drift, which is put down to rounding
ACCURACY = 1e-3  # of each linear solve
ROUNDS = 9  # enough for the slowest contraction allowed to go from SMALL to NEGLIGIBLE


_SMALL = 2**18  # unknowns up to which a finer grid costs little


class _Round(NamedTuple):
    length: float  # of the correction
    unsolved: float  # what GMRES left, or the unfolding terms


def failing(
    iterate: State, finer: Layout, closure: Closure, speed: np.ndarray, noise: float, solvers: Solvers
) -> Doubt | None:
    """A doubt, unless the corrections on the `finer` grid are small, contract and remove the residual.

    `speed` is that along each angle, and `noise` the rounding error of the residual.
    """
    team, floor = finer.team, max(UNSOLVED * speed.min(initial=1), 3 * noise)
    state = replace(iterate.on(finer), equation=iterate.equation.tightened())
    transform = state.transform()
    residual, before = Residual(state, transform), None
    if residual.norm <= noise:
        return None
    is_stored = state.equation.is_expensive and state.model.may_be_probed
    jacobian = _interpolated(iterate, transform) if is_stored else None
    operator, right = closure.linearize(residual, transform, jacobian)
    sizes, count = operator.border.sizes(), closure.unfoldings(state)
    # A parameter is measured against itself, or against the change of it that would move the residual by 1.
    units = [
        max(abs(free.value(state)) / (free.scale or 1), 1 / max(size, 1))
        for free, size in zip(closure.unknowns(state), sizes[count:], strict=True)
    ]
    with solvers.for_analysis() as linear:
        for _ in range(ROUNDS):
            size = residual.norm
            del residual
            solution, relative_residual = linear.solve(operator, right, min(max(ACCURACY * size, floor / 3), size / 10))
            change, extras = operator.split(solution)
            extras = team.broadcast(extras)
            length = max([state.layout.norm(change), *abs(extras[count:] / units)])
            now = _Round(length, max([relative_residual * size, *abs(extras * sizes)[:count]]))
            if (mode := divisors.distortion(state.layout, series.power(change), speed)).value > divisors.LIMIT:
                return divisors.too_strong(mode) if sum(map(abs, mode.k)) > 1 else _doubt("would change its size")
            if not length <= SMALL * speed.max(initial=1):
                return _doubt(f"is as large as {length:.1e}")
            if length <= NEGLIGIBLE and now.unsolved <= floor:
                return None
            if before and length > max(CONTRACTION * before.length, NEGLIGIBLE):
                return _doubt(f"goes from {before.length:.1e} to {length:.1e}, and so does not contract")
            if before and now.unsolved > max(CONTRACTION * before.unsolved, floor):
                return _doubt(f"cannot remove {now.unsolved:.1e} of the residual")
            state, before = closure.moved(state, change, extras, 1.0), now
            del solution, change
            try:
                # The integration's error counts as part of the correction, so it must contract as well.
                residual = Residual(state := replace(state, equation=state.equation.tightened()), transform)
            except Undefined as reason:
                return _doubt(f"leads to where {reason}")
            if residual.norm <= 3 * noise:
                return None
            right = closure.right_side(operator, residual)
    return _doubt("contracts too slowly")


def corrected(state: State, closure: Closure, solvers: Solvers, jacobian: Linearization | None = None) -> State:
    """The torus after one more Newton step, on a finer grid if that is small. It is off by about what it has moved.

    A residual at the level of rounding counts too. `jacobian` is J on the state's own grid, where that is expensive.
    """
    team, d, is_large = state.layout.team, state.model.dimension, state.equation.is_large
    is_small = d * state.layout.size <= _SMALL
    finer = Layout(team, [ladder(1.25 * n, fine=True) for n in state.layout.shape]) if is_small else state.layout
    start = replace(state.on(finer), equation=state.equation.tightened())
    residual = Residual(start, transform := start.transform())
    noise = max(state.equation.noise, 1e-16)
    if is_large and residual.norm <= 10 * noise:
        return state
    finer.add_constant(residual.coefficients, np.random.default_rng(0).choice([-noise, noise], d) / np.sqrt(d))
    operator, right = closure.linearize(residual, transform, jacobian and _interpolated(state, transform, jacobian))
    size = residual.norm + noise
    with solvers.for_analysis() as linear:
        change, extras = operator.split(linear.solve(operator, right, size * (0.1 if is_large else 0.01))[0])
    extras, length = team.broadcast(extras), finer.norm(change)
    # Where the operator is singular, as at a fold, the torus is off by no more than the root of its residual.
    return closure.moved(start, change, extras, min(1.0, np.sqrt(size) / length)) if 0 < length < np.inf else start


def _interpolated(state: State, finer: Transform, jacobian: Linearization | None = None) -> Linearization:
    """J on the finer grid from its modes on the state's. Integrating for it again would cost more than the solve."""
    if state.layout.size > finer.layout.size:
        state = state.on(finer.layout)
    transform = state.transform()
    rows = (transform.to_modes(row) for row in (jacobian or state.linearize(state.points(transform))).assembled())
    matrices = [finer.to_points(resample(row, state.layout, finer.layout)) for row in rows]
    return Stored(state.model.dimension, np.array(matrices))


def _doubt(what: str) -> Doubt:
    return Doubt("unverified", f"Newton's next correction {what}")
