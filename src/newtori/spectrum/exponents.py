"""Lyapunov exponents of a cocycle over a rotation. They exist whether or not it reduces to constant multipliers.

Vectors are carried along the rotation and orthonormalized at each step (Benettin, Galgani, Giorgilli and Strelcyn,
Meccanica 15, 1980). The logarithms of their growth get a weighted Birkhoff average along each orbit, and the orbits
start from a lattice, whose mean takes in the angles that are too slow for one orbit to cover.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from newtori import interruption
from newtori.arrays import birkhoff_weights
from newtori.grid import Team, gather
from newtori.log import activity, log
from newtori.spectrum.lattice import Interpolant, Lattice
from newtori.spectrum.precision import Precision
from newtori.verdict.spectrum import SAFETY, Estimate

FIRST_LENGTH = 32  # steps of an orbit
MOST_ORBITS = 2**12
_CHEAP = 0.02  # share of the budget that a run may cost even if it will not reach its aim
_NEARLY = 30  # times its aim, within which an error is worth the whole budget
EMERGES = 12.0  # e-foldings after which a direction that grows faster than the others has come out from among them


Aims = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # for these exponents, as `Precision.aims` gives them
Action = Callable[[np.ndarray], np.ndarray]  # on vectors (orbits, rank, count)


class Cocycle:
    """Linear maps of R^rank over s → s + shift, each of which takes `time` and is to be multiplied by exp(`gain`).

    The `trivial` directions, which neither grow nor decay, are projected out after each step.
    """

    team: Team
    rank: int
    shift: np.ndarray
    trivial: list[Interpolant]
    time = 1.0
    gain = 0.0
    basis: np.ndarray | None = None  # (d, rank): the vectors' coordinates in the scaled state, unless they are the same
    noise = 1e-14  # relative error of one step

    def motions(self, lattice: Lattice, offsets: np.ndarray) -> Iterator[Action]:
        """The maps from the lattice moved by each of the offsets (m, n), in turn. Collective."""
        raise NotImplementedError

    def cost(self, orbits: int, count: int) -> float:
        """Of one step of so many orbits with so many vectors each, in multiplications or their like."""
        raise NotImplementedError

    def frames(self, lattice: Lattice, offsets: np.ndarray) -> np.ndarray:
        """Orthonormal bases (n, orbits, rank, trivial) of the trivial directions there. Collective."""
        if not self.trivial:
            mine = lattice.mine(self.team)
            return np.empty((offsets.shape[1], mine.stop - mine.start, self.rank, 0))
        return orthonormalized(np.stack([part(lattice, offsets) for part in self.trivial], axis=-1))[0]

    def steps(self, lattice: Lattice, length: int) -> Iterator[Action]:
        """The first `length` maps along the orbits of the lattice, normal to the trivial directions. Collective."""
        chunk = int(np.clip(2**25 / self.cost(lattice.size, 1), 1, 128))
        for first in range(0, length, chunk):
            interruption.check_together(self.team)
            offsets = np.outer(self.shift, np.arange(first, min(first + chunk, length)))
            frames = self.frames(lattice, offsets + self.shift[:, None])
            for motion, frame in zip(self.motions(lattice, offsets), frames, strict=True):
                yield partial(self._stepped, motion, frame)

    def _stepped(self, motion: Action, frame: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return outside(frame, motion(vectors))


class Average(NamedTuple):
    estimate: Estimate  # whose uncertainties are those of the averaging alone
    angles: np.ndarray  # (m, orbits), at which the orbits end
    vectors: np.ndarray  # (orbits, rank, count) there


def averaged(cocycle: Cocycle, count: int, aims: Aims, precision: Precision) -> Average:
    """The leading `count` exponents, from ever longer or more orbits. Collective.

    That ends when the budget is spent, or their errors are below their aims. Once the signs are clear, it also ends if
    the budget would bring none of them there.
    """
    axes, orbits, length = len(cocycle.shift), precision.orbits, FIRST_LENGTH
    orbits = orbits if length * cocycle.cost(orbits, 2 * count) < precision.budget * _CHEAP else min(orbits, 8)
    random, runs = np.random.default_rng(precision.seed), []
    while True:
        lattice = Lattice.drawn(axes, orbits, random, is_dealt=True)
        with activity(f"finding the exponents, along {orbits} orbits of {length} steps"):
            growths, vectors = _carried(cocycle, lattice, length, count, random)
        values, from_time, from_lattice = cocycle.team.broadcast(_errors(cocycle, growths))
        errors = from_time + from_lattice
        log.debug(
            "%d orbits of %d steps of %.3g: %s ± %s ± %s", orbits, length, cocycle.time, values, from_time, from_lattice
        )
        wanted, enough = aims(values)
        runs.append((length * cocycle.cost(orbits, 2 * count), errors))
        is_open = errors > wanted
        if len(runs) > 2 and runs[-1][0] > precision.budget * _CHEAP:
            is_open &= (errors > enough) | (errors < _NEARLY * wanted) | (_forecast(runs, precision.budget) <= wanted)
        excess = [(part / wanted)[is_open].max(initial=0) for part in (from_time, from_lattice)]
        needs_orbits = excess[1] > excess[0] and axes > 0 and orbits < MOST_ORBITS
        factor = 4 if max(excess) > 30 else 2
        more = (orbits * factor, length) if needs_orbits else (orbits, length * factor)
        if not is_open.any() or more[1] * cocycle.cost(more[0], 2 * count) > precision.budget:
            order = np.argsort(-values, kind="stable")
            ends = lattice.angles(cocycle.shift[:, None] * length)[:, 0]
            return Average(Estimate(values[order], errors[order]), ends, vectors)
        orbits, length = more


def _forecast(runs: list[tuple[float, np.ndarray]], budget: float) -> np.ndarray:
    """The errors of a run that costs the whole budget, from the costs and errors of the runs so far.

    They are taken to fall as fast as they lately have, and no slower than inversely with the cost.
    """
    cost, errors = runs[-1]
    with np.errstate(all="ignore"):
        powers = [np.log(before / errors) / math.log(cost / earlier) for earlier, before in runs[-3:-1]]
        return errors * (cost / budget) ** np.fmax.reduce([np.ones(len(errors)), *powers])


def outside(frames: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The part of the vectors (..., rank, count) that is normal to orthonormal frames (..., rank, some)."""
    return vectors - frames @ (frames.swapaxes(-1, -2) @ vectors) if frames.size else vectors


def orthonormalized(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q, and the moduli of the diagonal of R, for each of the matrices (..., rank, count)."""
    if vectors.shape[-1] == 1:  # that needs no call of LAPACK
        lengths = np.sqrt((vectors * vectors).sum(axis=-2))
        if lengths.all():
            return vectors / lengths[..., None], lengths
    vectors, triangle = np.linalg.qr(vectors)
    return vectors, abs(np.diagonal(triangle, axis1=-2, axis2=-1))


def _carried(
    cocycle: Cocycle, lattice: Lattice, length: int, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the growth (length, orbits, 2, count) of two random frames along each orbit, and the first's
    last vectors. The ranks share the orbits."""
    team, rank = cocycle.team, cocycle.rank
    twins = random.standard_normal((lattice.size, 2, rank, count))[lattice.mine(team)]
    lengths = np.empty((length, orbits := len(twins), 2, count))
    for index, step in enumerate(cocycle.steps(lattice, length)):
        moved = step(twins.swapaxes(1, 2).reshape(orbits, rank, 2 * count))
        twins, lengths[index] = orthonormalized(moved.reshape(orbits, rank, 2, count).swapaxes(1, 2))
    lengths = np.moveaxis(gather(team, np.moveaxis(lengths, 1, -1)), -1, 1)
    last = np.moveaxis(gather(team, np.moveaxis(twins[:, 0], 0, -1)), -1, 0)
    # A growth that cannot be told from none would come out as 0 at random.
    least = 1e-17 * lengths.max(axis=-1, keepdims=True) + 1e-300
    return np.log(np.maximum(np.nan_to_num(lengths), least)) + cocycle.gain, last


def _errors(cocycle: Cocycle, growths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The exponents, the error that longer orbits would lessen, and that which more orbits would."""
    length, orbits, _, count = growths.shape
    duration, normal = length * cocycle.time, cocycle.rank - len(cocycle.trivial)
    # The vectors take a while to settle, so the first steps do not count.
    parts = growths[length // 4 :], growths[length // 2 :]
    rates, late = (np.tensordot(birkhoff_weights(len(part)), part, 1) / cocycle.time for part in parts)
    values = rates.mean(axis=(0, 1))
    drift = abs(late.mean(axis=(0, 1)) - values)
    # Twins differ while directions that grow alike have not separated. One that leads such a crowd has only its share
    # of each vector, so it may lead by that many times their difference.
    is_alike = abs(values[:, None] - values) * duration < EMERGES
    crowds = is_alike.sum(axis=1) + is_alike[:, -1] * (normal - count)
    twins = abs(rates[:, 0] - rates[:, 1]).mean(axis=0)
    unsettled = np.minimum(crowds * twins, twins + EMERGES / duration)
    quarters = rates.reshape(orbits // 4, 4, 2, count).mean(axis=(0, 2))
    from_time, from_lattice = SAFETY * np.maximum(drift, unsettled), SAFETY * abs(quarters - values).max(axis=0)
    # Vectors follow whichever direction grows fastest where they are, unless an orbit keeps them on their own the whole
    # way round. So their rates are too far apart if a gap closes somewhere, or is reversed until the noise takes over.
    gaps, leads = -np.diff(rates.mean(axis=1)), -np.cumsum(np.diff(parts[0]), axis=0)
    least, variation = gaps.min(axis=0), np.ptp(gaps, axis=0)
    setbacks = (np.maximum.accumulate(leads) - leads).max(axis=(0, 1, 2))
    closes = (least < variation / 50) | (setbacks > max(-math.log(30 * cocycle.noise), 8))
    may_close = closes | (least < variation * 8 / orbits)  # between two orbits
    extremes = -np.sort(-rates).mean(axis=(0, 1))  # an orbit may also have lost the faster direction for good
    closed = _widths(extremes, closes)
    return values, from_time + closed, from_lattice + _widths(extremes, may_close) - closed


def _widths(values: np.ndarray, is_joined: np.ndarray) -> np.ndarray:
    """For each of the values, the width of its group, where each may be joined to the next."""
    groups = np.cumsum(np.append(False, ~is_joined))
    return np.array([np.ptp(values[groups == group]) for group in groups])
