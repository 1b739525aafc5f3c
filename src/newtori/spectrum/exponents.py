"""Lyapunov exponents of a cocycle over a rotation. They exist whether or not it reduces to constant multipliers.

A few vectors are carried along the rotation and orthonormalized at each step (Benettin, Galgani, Giorgilli and
Strelcyn, Meccanica 15, 1980). The logarithms of their growth get a weighted Birkhoff average.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from newtori import interruption
from newtori.arrays import birkhoff_weights
from newtori.grid import Layout, series

FIRST_LENGTH = 2**8  # iterates
CHUNK = 2**5
_NO_GROWTH = 1e-17  # growth, relative to the greatest, that cannot be told from none. It would come out as 0 at random

Action = Callable[[np.ndarray], np.ndarray]  # on vectors (orbits, rank, count)


class Cocycle:
    """Linear maps of R^rank over s → s + shift. An iterate takes `time`, and `longest` of them are affordable."""

    layout: Layout
    rank: int
    shift: np.ndarray
    time = 1.0
    basis: np.ndarray | None = None  # (d, rank), unless the vectors are in the leading coordinates
    orbits = 1  # that are followed side by side
    longest = 2**11
    # These three are in the units of an exponent times `time`.
    error = 0.0  # from the steps in time
    faintest = -18.0  # below which an exponent is not resolved
    settled = 1e-6  # uncertainty at which longer orbits are not worth their time

    def actions(self, s: np.ndarray) -> Iterator[Action]:
        """The maps at the angles (m, iterates, orbits), one an iterate, less the trivial directions. Collective."""
        raise NotImplementedError

    def constant(self) -> np.ndarray | None:
        """All its exponents, largest first, if it is one matrix."""
        return None


class Tabulated(Cocycle):
    """Matrices (r, r) that are stored as a Fourier series, with the `coefficients` (r², ...)."""

    settled = 1e-8

    def __init__(self, layout: Layout, coefficients: np.ndarray, shift: np.ndarray, faintest: float) -> None:
        self.layout, self.shift, self.rank = layout, shift, math.isqrt(len(coefficients))
        self._coefficients, self.faintest = coefficients, faintest
        cost = (self.rank**2 + 40) * layout.size + self.rank**3
        self.orbits, self.longest = (8, 2**14) if cost < 2**14 else (2, 2**12 if cost < 2**20 else 2**10)

    def actions(self, s: np.ndarray) -> Iterator[Action]:
        values = series.evaluate(self.layout, self._coefficients, s.reshape(len(s), s.shape[1] * s.shape[2]))
        return (partial(np.matmul, matrices) for matrices in values.T.reshape(*s.shape[1:], self.rank, self.rank))


class Estimate(NamedTuple):
    values: np.ndarray  # largest first
    uncertainties: np.ndarray


def estimates(cocycle: Cocycle, count: int, first: int, seen: list | None = None) -> Iterator[Estimate]:
    """The leading `count` exponents from orbits of `first` iterates, and then of twice as many each time. Collective.

    The first orbit's vectors (rank, count) at its latest iterates are left in `seen`.
    """
    random, length = np.random.default_rng(0), first
    starts = random.uniform(0, 2 * np.pi, (cocycle.layout.axes, 1, cocycle.orbits))
    vectors = np.linalg.qr(random.standard_normal((cocycle.orbits, cocycle.rank, count)))[0]
    stretches: list[np.ndarray] = []
    chunk = CHUNK * (4 if cocycle.rank <= 16 else 1)
    while length <= max(cocycle.longest, first):
        for start in range(len(stretches), length, chunk):
            interruption.check_together(cocycle.layout.team)
            s = starts + np.outer(cocycle.shift, np.arange(start, min(start + chunk, length)))[..., None]
            if seen is not None:
                seen.clear()
            for action in cocycle.actions(s):
                vectors, lengths = _orthonormalized(action(vectors))
                stretches.append(lengths)
                if seen is not None:
                    seen.append(vectors[0])
        growths = abs(np.array(stretches))
        rates = np.log(np.maximum(growths, _NO_GROWTH * growths.max(axis=-1, keepdims=True) + 1e-300)) / cocycle.time
        # The vectors take a while to settle, so the first iterates count little, and in the check not at all.
        parts = rates[length // 8 :], rates[length // 2 :]
        whole, late = (np.tensordot(birkhoff_weights(len(part)), part, 1) for part in parts)
        values = whole.mean(axis=0)
        spread = np.maximum(abs(late - values).max(axis=0), abs(whole - values).max(axis=0))
        order = np.argsort(-values, kind="stable")
        yield cocycle.layout.team.broadcast(Estimate(values[order], spread[order]))
        length *= 2


def _orthonormalized(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q, and the diagonal of R, for each orbit's vectors. For a single vector that needs no call of LAPACK."""
    if vectors.shape[-1] == 1:
        lengths = np.sqrt((vectors * vectors).sum(axis=1))
        if lengths.all():
            return vectors / lengths[:, None], lengths
    vectors, triangle = np.linalg.qr(vectors)
    return vectors, np.diagonal(triangle, axis1=1, axis2=2)
