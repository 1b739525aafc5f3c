"""Lyapunov exponents of a cocycle over a rotation. They exist whether or not it reduces to constant multipliers.

A few vectors are carried along the rotation and orthonormalized at each step (Benettin, Galgani, Giorgilli and
Strelcyn, Meccanica 15, 1980). The logarithms of their growth get a weighted Birkhoff average.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from newtori.arrays import birkhoff_weights
from newtori.grid import series
from newtori.grid.layout import Layout
from newtori.krylov.linear import check_interruption

FIRST_LENGTH = 2**8  # iterates
_WORK = 2**25  # for the longest orbits: iterates times the cost of one, in tens of multiplications
_LONGEST = 2**14
_CHUNK = 2**7


@dataclass(frozen=True, eq=False)
class Cocycle:
    """The matrices with the Fourier `coefficients` (r, r, ...), over s → s + shift. An iterate takes `time`."""

    layout: Layout
    coefficients: np.ndarray
    shift: np.ndarray
    time: float = 1.0

    def at(self, s: np.ndarray) -> np.ndarray:
        """(n, r, r), the same on every rank. Collective."""
        r = len(self.coefficients)
        return series.evaluate(self.layout, self.coefficients.reshape(r * r, *self.layout.spectral_shape), s).T.reshape(
            -1, r, r
        )


class Estimate(NamedTuple):
    values: np.ndarray  # largest first
    uncertainties: np.ndarray


def estimates(cocycle: Cocycle, count: int) -> Iterator[Estimate]:
    """Of the leading `count` exponents, from ever longer orbits, as far as they are affordable. Collective."""
    r, random = len(cocycle.coefficients), np.random.default_rng(0)
    orbits = 8 if r <= 8 and cocycle.layout.size <= 2**10 else 2
    starts = random.uniform(0, 2 * np.pi, (cocycle.layout.axes, 1, orbits))
    vectors = np.linalg.qr(random.standard_normal((orbits, r, count)))[0]
    cost = orbits * (r * r * count + (r * r + 40) * cocycle.layout.size) / 10
    logs: list[np.ndarray] = []
    length = FIRST_LENGTH
    while True:
        for first in range(len(logs), length, _CHUNK):
            check_interruption(cocycle.layout.team)
            s = starts + np.outer(cocycle.shift, np.arange(first, first + _CHUNK))[..., None]
            for matrices in cocycle.at(s.reshape(len(s), -1)).reshape(_CHUNK, orbits, r, r):
                vectors, triangle = np.linalg.qr(matrices @ vectors)
                logs.append(np.diagonal(triangle, axis1=1, axis2=2))
        rates = np.log(np.maximum(abs(np.array(logs)), 1e-300)) / cocycle.time
        # The vectors take a while to settle, so the first iterates count little, and in the check not at all.
        whole, late = (
            np.tensordot(birkhoff_weights(len(part)), part, 1) for part in (rates[length // 8 :], rates[length // 2 :])
        )
        values = whole.mean(axis=0)
        spread = np.maximum(abs(late - values).max(axis=0), abs(whole - values).max(axis=0))
        order = np.argsort(-values, kind="stable")
        yield cocycle.layout.team.broadcast(Estimate(values[order], spread[order]))
        length *= 2
        if length > _LONGEST or (length * cost > _WORK and length > 4 * FIRST_LENGTH):
            return
