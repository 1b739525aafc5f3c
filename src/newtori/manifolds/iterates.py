"""Images and preimages of many points under a map, of which some may be lost. This runs on one rank."""

from collections.abc import Callable
from typing import Any

import numpy as np

from newtori.equations import Equation
from newtori.errors import InputError, Undefined

_ESCAPED = 1e100
_TRIALS = 60  # of Newton's method, with those that are taken back


def images(equation: Equation, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """f(x), with NaN where it is undefined."""
    with np.errstate(all="ignore"):
        return _where_defined(lambda *at: equation.image(*at)[0], x.shape[:1], x, theta)


def _where_defined(work: Callable, shape: tuple[int, ...], x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """`work(x, θ)` (*shape, n), NaN where it is undefined. One such point fails a call, so halving finds it."""
    result, is_live = np.full((*shape, x.shape[1]), np.nan), (abs(x) < _ESCAPED).all(axis=0)
    try:
        if is_live.any():
            result[..., is_live] = work(x[:, is_live], theta[:, is_live])
    except Undefined:
        for half in np.array_split(np.flatnonzero(is_live), 2) if is_live.sum() > 1 else ():
            result[..., half] = _where_defined(work, shape, x[:, half], theta[:, half])
    return result


def preimages(
    equation: Equation, y: np.ndarray, theta: np.ndarray, guesses: tuple[np.ndarray, np.ndarray], allowed: Any
) -> np.ndarray:
    """The points (d, n) that f takes to y, by Newton's method with backtracking from the first of the `guesses`.

    Where f is undefined there, it retreats to the second. NaN where it misses by more than is `allowed`, in the scales.
    """
    if equation.is_large:
        raise InputError("a large map cannot be inverted, so its stable manifold ends with its series")
    (trial, x), scale, d = map(np.copy, guesses), equation.scale[:, None], len(y)
    sizes, allowed = np.maximum(abs(y / scale).max(axis=0), 1), np.broadcast_to(allowed, y.shape[1])
    errors, lengths = np.full((2, len(sizes)), np.inf)  # of the residual at x, and of Newton's step from there
    inverses, live = np.zeros((len(sizes), d, d)), np.flatnonzero(np.isfinite(sizes))
    for _ in range(_TRIALS):
        if not len(live):
            break
        misses = equation.model.difference(images(equation, trial[:, live], theta[:, live]), y[:, live]) / scale
        # Deuflhard's natural monotonicity test. Under a strong contraction the residual itself is a poor guide.
        is_better = np.linalg.norm(_times(inverses[live], misses), axis=0) < lengths[live]
        better = live[is_better]
        x[:, better], errors[better] = trial[:, better], abs(misses[:, is_better]).max(axis=0) / sizes[better]
        is_open = errors[live] > np.where(is_better, np.minimum(1e-14, allowed[live] / 10), allowed[live])
        ahead, back, live = live[is_open & is_better], live[is_open & ~is_better], live[is_open]
        slopes = _where_defined(lambda *at: equation.linearize(*at).assembled(), (d, d), x[:, ahead], theta[:, ahead])
        inverses[ahead] = _inverses(slopes, 1e-100)
        steps = _times(inverses[ahead], misses[:, is_open & is_better])
        lengths[ahead] = np.linalg.norm(steps, axis=0)
        trial[:, ahead] -= scale * _shortened(steps, sizes[ahead])
        trial[:, back] = (trial[:, back] + x[:, back]) / 2
    return np.where(errors < allowed, x, np.nan)


def newton_steps(matrices: np.ndarray, misses: np.ndarray, longest: Any, cutoff: float) -> np.ndarray:
    """Least-squares solutions (c, n) of n systems (r, c, n) and (r, n), each shortened to at most `longest`.

    Singular values below `cutoff` times the largest count as zero. A system that is not finite gives NaN.
    """
    return _shortened(_times(_inverses(matrices, cutoff), misses), longest)


def _inverses(matrices: np.ndarray, cutoff: float) -> np.ndarray:
    """The pseudo-inverses (n, c, r) of matrices (r, c, n). NaN for one that is not finite."""
    stack = np.moveaxis(matrices, -1, 0)
    is_finite = np.isfinite(stack).all(axis=(1, 2), keepdims=True)
    return np.where(is_finite, np.linalg.pinv(np.where(is_finite, stack, 0), cutoff), np.nan)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ncr,rn->cn", matrices, vectors)


def _shortened(steps: np.ndarray, longest: Any) -> np.ndarray:
    return steps / np.maximum(abs(steps).max(axis=0) / longest, 1)
