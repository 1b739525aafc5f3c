"""Which cocycle gives the exponents of a whole torus or of a large map. Everything here is collective."""

from __future__ import annotations

import numpy as np

from newtori.equations import sampling
from newtori.equations.state import State
from newtori.linear.preconditioners import directions
from newtori.linear.preconditioners.two_level import coarse_space, coarsened
from newtori.spectrum import exponents
from newtori.spectrum.exponents import Cocycle
from newtori.spectrum.magnus import MagnusPropagator
from newtori.spectrum.propagators import ImexPropagator, MatrixFreePropagator, Normal

FULL = 64  # dimension up to which a flow's J is taken whole
SCOUTING = 96, 3  # iterates, and steps in each, of the rough run that finds the leading directions
FOLLOWED = 1.2  # radians in a step of that run, up to which it hardly damps an oscillation
HELD = 1e-4  # to which a few directions must hold the vectors of that run
MOST_DIRECTIONS = 72
REUSES = 7
_STEPPED = 3e-5  # error of the vectors in an iterate
_MOST_STEPS = 48


def cocycle(state: State, count: int, earlier: Cocycle | None = None) -> Normal:
    """For the leading `count` exponents.

    A rough run with all d coordinates misses no slow direction. If its vectors stay in a small subspace, as under
    diffusion, the projection on that gives the digits. If not, as for waves, the run is repeated with shorter steps.
    The subspace of an `earlier` torus of a family serves a few more, with the slowest directions of their own.
    """
    state, team = coarsened(state, 1e-9), state.layout.team
    if state.left_side.has_multipliers:
        return MatrixFreePropagator(state)
    if state.model.dimension <= FULL:
        return MagnusPropagator(state, np.eye(state.model.dimension))
    if earlier and earlier.basis is not None and earlier.age < REUSES:
        own, old = coarse_space(state, 0), earlier.scouted
        projected = MagnusPropagator(coarsened(state, 1e-7), team.lead(lambda: _completed(old, own)))
        projected.age, projected.scouted = earlier.age + 1, old
        return projected
    stepped, seen = ImexPropagator(state, SCOUTING[1]), list[np.ndarray]()
    rough = next(exponents.estimates(stepped, count, SCOUTING[0], seen))
    x = sampling.scattered(state, 128)[0]
    basis, rate = team.lead(lambda: _subspace(state, x, np.hstack(seen))), state.calibration.frequency_scale
    # The implicit steps damp what oscillates faster than they can follow, even if it is unstable.
    limit, last = FOLLOWED * SCOUTING[1] / stepped.time / rate, rough.values[-1] / rate
    growth, fast = team.lead(lambda: directions.fast(stepped.mean, limit, last, count))
    if basis is None and growth > 0:
        basis = coarse_space(state, 0)
    if basis is not None:
        projected = MagnusPropagator(coarsened(state, 1e-7), basis := team.lead(lambda: directions.joined(basis, fast)))
        projected.scouted, found = basis, next(exponents.estimates(projected, count, SCOUTING[0])).values[0]
        for is_last in (False, True):  # a projection may have unstable directions of its own making
            allowed = 3 * rough.uncertainties[0] + 0.02 / stepped.time
            if rough.values[0] - allowed <= found <= max(rough.values[0], growth * rate) + allowed or growth > 0:
                return projected
            if not is_last:
                stepped.set_steps(3 * stepped.steps)
                rough = next(exponents.estimates(stepped, count, SCOUTING[0]))
    vectors, s = seen[-1], np.zeros((state.layout.axes, 1))
    moved = next(stepped.motions(s))(vectors)
    while stepped.steps < _MOST_STEPS:
        stepped.set_steps(2 * stepped.steps)
        moved, before = next(stepped.motions(s))(vectors), moved
        stepped.error = float(team.max(np.linalg.norm(moved - before) / np.linalg.norm(moved))) / 7  # of order 3
        if stepped.error <= _STEPPED:
            break
    return stepped


def _completed(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    rest = vectors - basis @ (basis.T @ vectors)
    return directions.joined(
        basis, directions.leading_vectors(rest, 10 * HELD / float(np.linalg.norm(rest, 2) + 1e-300), MOST_DIRECTIONS)
    )


def _subspace(state: State, x: np.ndarray, vectors: np.ndarray) -> np.ndarray | None:
    own = directions.spanning(state, x, 1e-6, MOST_DIRECTIONS)
    whole = float(np.linalg.norm(vectors, 2))
    rest = vectors - own @ (own.T @ vectors)
    others = directions.leading_vectors(
        rest, HELD * whole / float(np.linalg.norm(rest, 2) + 1e-300), MOST_DIRECTIONS + 1
    )
    return (
        directions.joined(own, others)
        if own.shape[1] + others.shape[1] <= MOST_DIRECTIONS + 24 and others.shape[1] <= MOST_DIRECTIONS
        else None
    )
