"""Which cocycle gives the exponents of a whole torus or of a large map. Everything here is collective."""

import numpy as np

from newtori.equations import State, sampling
from newtori.linear.preconditioners import directions
from newtori.linear.preconditioners.two_level import coarse_space, coarsened
from newtori.spectrum import exponents
from newtori.spectrum.exponents import Cocycle, Estimate
from newtori.spectrum.propagators import ImexPropagator, MagnusPropagator, MatrixFreePropagator, Propagator

FULL = 64  # dimension up to which a flow's J is taken whole
SCOUT_ITERATES, SCOUT_STEPS = 96, 3  # of the rough run that finds the leading directions; the steps are in each iterate
FOLLOWED = 1.2  # radians in a step of that run, up to which it hardly damps an oscillation
SPANNED = 1e-4  # relative accuracy to which a few directions must span the vectors of that run
MOST_DIRECTIONS = 72
REUSES = 7  # tori of a family that those directions serve
_STEP_ERROR = 3e-5  # of the vectors in an iterate
_MOST_STEPS = 48


def cocycle(state: State, count: int, earlier: Cocycle | None = None) -> Propagator:
    """One that suits the leading `count` exponents.

    For a large flow, a rough run with all d coordinates misses no slow direction. If its vectors stay in a small
    subspace, as under diffusion, the projection on that gives the digits. If not, as for waves, the run is repeated
    with shorter steps. The subspace of an `earlier` torus of a family serves a few more, with their slowest directions.
    """
    state, team, d = coarsened(state, 1e-9), state.layout.team, state.model.dimension
    if state.left_side.has_multipliers:
        return MatrixFreePropagator(state)
    if d <= FULL:
        return MagnusPropagator(state, np.eye(d), scouted=np.eye(d))
    if isinstance(earlier, MagnusPropagator) and earlier.age < REUSES:
        slowest, old = coarse_space(state, 0), earlier.scouted
        completed = team.lead(lambda: directions.joined(old, _outside(old, slowest, 10 * SPANNED, MOST_DIRECTIONS)))
        return MagnusPropagator(coarsened(state, 1e-7), completed, old, earlier.age + 1)
    imex, seen = ImexPropagator(state, SCOUT_STEPS), list[np.ndarray]()
    rough = next(exponents.estimates(imex, count, SCOUT_ITERATES, seen))
    x = sampling.scattered(state, 128)[0]
    basis = team.lead(lambda: _subspace(state, x, np.hstack(seen)))
    # The implicit steps damp what oscillates faster than they can follow, even if it is unstable.
    limit, last = FOLLOWED * SCOUT_STEPS / imex.scaled_time, rough.values[-1] / state.calibration.frequency_scale
    growth, fast = team.lead(lambda: directions.fast(imex.mean, limit, last, count))
    if basis is None and growth > 0:
        basis = coarse_space(state, 0)
    if basis is not None:
        scouted = team.lead(lambda: directions.joined(basis, fast))
        projected = MagnusPropagator(coarsened(state, 1e-7), scouted, scouted)
        if growth > 0 or _is_confirmed(projected, imex, rough, count, growth * state.calibration.frequency_scale):
            return projected
    _shorten_steps(imex, seen[-1])
    return imex


def _is_confirmed(projected: Propagator, imex: ImexPropagator, rough: Estimate, count: int, fast: float) -> bool:
    """Whether the projection has the largest exponent of the `rough` run, or of one with thrice the steps.

    It may have unstable directions of its own making. It may also lead with the `fast` exponent, which the run damps.
    """
    largest = next(exponents.estimates(projected, count, SCOUT_ITERATES)).values[0]

    def agrees(estimate: Estimate) -> bool:
        allowed = 3 * estimate.uncertainties[0] + 0.02 / imex.time
        return estimate.values[0] - allowed <= largest <= max(estimate.values[0], fast) + allowed

    if agrees(rough):
        return True
    imex.set_steps(3 * imex.steps)
    return agrees(next(exponents.estimates(imex, count, SCOUT_ITERATES)))


def _shorten_steps(imex: ImexPropagator, vectors: np.ndarray) -> None:
    """Doubles its steps until one iterate of these vectors is accurate, and sets its `error`."""
    s = np.zeros((imex.layout.axes, 1))
    moved = next(imex.motions(s))(vectors)
    while imex.steps < _MOST_STEPS:
        imex.set_steps(2 * imex.steps)
        moved, before = next(imex.motions(s))(vectors), moved
        imex.error = float(imex.layout.team.max(np.linalg.norm(moved - before) / np.linalg.norm(moved))) / 7  # order 3
        if imex.error <= _STEP_ERROR:
            break


def _outside(basis: np.ndarray, vectors: np.ndarray, least: float, most: int) -> np.ndarray:
    """Up to `most` singular vectors of the part of the vectors outside the basis, with values above `least`. Local."""
    rest = vectors - basis @ (basis.T @ vectors)
    return directions.leading_vectors(rest, least / float(np.linalg.norm(rest, 2) + 1e-300), most)


def _subspace(state: State, x: np.ndarray, vectors: np.ndarray) -> np.ndarray | None:
    """A basis (d, r) that spans the torus's points x and these vectors, or None if it would be too large. Local."""
    torus = directions.spanning(state, x, 1e-6, MOST_DIRECTIONS)
    others = _outside(torus, vectors, SPANNED * float(np.linalg.norm(vectors, 2)), MOST_DIRECTIONS + 1)
    is_small = others.shape[1] <= MOST_DIRECTIONS - max(torus.shape[1] - 24, 0)
    return directions.joined(torus, others) if is_small else None
