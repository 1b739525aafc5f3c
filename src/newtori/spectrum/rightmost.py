"""The eigenvectors of the mean of a large J to the right of a line, however fast they oscillate. Local.

A Cayley transform about the line takes the right of it outside the unit circle. A product of them, with poles on a
geometric ladder, damps the left at every scale, so subspace iteration with it finds the right. See Meerbergen and
Roose, "Matrix transformations for computing rightmost eigenvalues", IMA J. Numer. Anal. 16 (1996).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from newtori import interruption
from newtori.spectrum.mean import Mean

_RUNG = 6.3  # ratio of two poles
_SHRUNK = 7.0  # e-foldings by which the last vectors must fall below their share of any one direction
_SWEEPS = 100
_CHEAP, _AFFORDABLE = 400, 2500  # states, for all the eigenvalues


class Rightmost(NamedTuple):
    vectors: np.ndarray  # (d, count), real
    is_complete: bool  # whether they were shown to be all


def rightmost(matrix: Mean, level: float, distance: float, width: int) -> Rightmost:
    """Those whose eigenvalues have a real part above the `level`. About `width` are expected, or fewer.

    The nearest eigenvalues that are not wanted should lie at about this `distance` from the level. Fast waves that are
    hardly damped defeat any such filter. Then all eigenvalues are found, if the matrix is small enough for that.
    """
    d = matrix.dimension
    if d > _CHEAP and ((found := _iterated(matrix, level, distance, width)).is_complete or d > _AFFORDABLE):
        return found
    values, vectors = np.linalg.eig(matrix @ np.eye(d))
    return Rightmost(_real(values, vectors, values.real > level), True)


def _real(values: np.ndarray, vectors: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    """Real vectors that span the wanted ones."""
    return np.hstack([vectors.real[:, is_wanted & (values.imag >= 0)], vectors.imag[:, is_wanted & (values.imag > 0)]])


def _iterated(matrix: Mean, level: float, distance: float, width: int) -> Rightmost:
    """By iterating `width` vectors, or four times as many."""
    d, top = matrix.dimension, matrix.radius + abs(level)
    poles = 1.0137 * distance * _RUNG ** np.arange(max(math.ceil(math.log(top / distance + 1, _RUNG)), 1))
    solves = [matrix.resolvent(level + pole) for pole in poles]
    for columns in (width, 4 * width):
        vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((d, min(columns, d))))[0]
        growth = np.zeros(2)  # of the last two vectors, from which all those before them are projected out
        for _ in range(_SWEEPS):
            interruption.check()
            for pole, solve in zip(poles, solves, strict=True):
                vectors = vectors - 2 * pole * solve(vectors)
            vectors, triangle = np.linalg.qr(vectors)
            growth += np.log(abs(np.diag(triangle)[-2:]) + 1e-300)
            if (is_complete := growth.max() < -math.log(d) / 2 - _SHRUNK) or growth.min() > _SHRUNK:
                break
        if is_complete:
            break
    values, mixes = np.linalg.eig(vectors.T @ (images := matrix @ vectors))
    misses = np.linalg.norm(images @ mixes - vectors @ mixes * values, axis=0)
    is_wanted = (values.real > level) & (misses < 0.3 * (abs(values - level) + distance))
    return Rightmost(_real(values, vectors @ mixes, is_wanted), bool(is_complete))
