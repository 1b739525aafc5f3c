"""Vectors with all the coordinates of a large system, carried by its true J. Everything here is collective."""

from __future__ import annotations

import math
from collections.abc import Iterator
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from newtori.equations import State
from newtori.grid import gather
from newtori.log import activity
from newtori.spectrum.exponents import Action, Cocycle, outside
from newtori.spectrum.grading import Grading
from newtori.spectrum.jacobian import trivial_directions
from newtori.spectrum.lattice import Interpolant, Lattice
from newtori.spectrum.mean import Mean
from newtori.spectrum.skeleton import times

# The implicit-explicit rule (4, 4, 3) of Ascher, Ruuth and Spiteri, Appl. Numer. Math. 25 (1997). It is L-stable.
_IMPLICIT = ((), (1 / 6,), (-1 / 2, 1 / 2), (3 / 2, -3 / 2, 1 / 2))  # below a diagonal of 1/2
_EXPLICIT = ((1 / 2,), (11 / 18, 1 / 18), (5 / 6, -5 / 6, 1 / 2), (1 / 4, 7 / 4, 3 / 4, -7 / 4))
_NODES, _NODE_OF_STAGE = np.array([0, 1 / 2, 2 / 3]), (0, 1, 2, 1)
_HALVINGS = 24  # of a step, at most
_SLOW = 8  # steps, over which a slow vector does not change much
SEEN = 3.0  # e-foldings by which a random vector must fall below its share of any one direction
_SEARCHING = 8  # orbits


class MatrixFree(Cocycle):
    """For a map: each step is one product with J. The vectors are in the units of the `grading`, if there is one."""

    products = 1  # with J in a step, counting a solve as one

    def __init__(self, state: State, grading: Grading | None) -> None:
        from scipy import sparse

        self._grading, self.basis = grading, sparse.diags(np.exp(grading.logs)) if grading else None
        self.state, self.team, self.rank, self.shift = state, state.layout.team, state.model.dimension, state.shift
        vectors, gradients = trivial_directions(state, grading)
        self.trivial = [Interpolant(state.layout, each, may_compress=True) for each in vectors + gradients]
        self._points = Interpolant(state.layout, state.coefficients, may_compress=True)

    def cost(self, orbits: int, count: int) -> float:
        return self.products * 2e5 + orbits * count * self.rank * (60 * self.products + 2 * count)

    def motions(self, lattice: Lattice, offsets: np.ndarray) -> Iterator[Action]:
        return (partial(_on_columns, partial(self._times, *at)) for at in zip(*self._at(lattice, offsets), strict=True))

    def _stepped(self, motion: Action, frame: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        with self.team.agreement():  # the user's function may fail on one rank's orbits
            return outside(frame, motion(vectors)) if len(vectors) else vectors

    def _at(self, lattice: Lattice, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The torus's points (n, d, orbits) and forced angles (n, forced, orbits) on the moved lattice."""
        s = lattice.angles(offsets)[..., lattice.mine(self.team)].swapaxes(0, 1)
        return self._points(lattice, offsets).swapaxes(1, 2) + self.state.slope @ s, s[:, self.state.internal_angles :]

    def _times(self, x: np.ndarray, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        count = columns.shape[1] // x.shape[1]
        return times(self.state, x.repeat(count, 1), theta.repeat(count, 1), columns, self._grading)


class Imex(MatrixFree):
    """For a flow, by steps of this `time`. The `mean` of J, without units, is implicit, and the rest explicit.

    Such a step damps whatever is too fast for it, even if that grows. So the mean must be searched on its own.
    """

    products = 10

    def __init__(self, state: State, grading: Grading | None, mean: Mean, time: float) -> None:
        super().__init__(state, grading)
        self._mean, self.time, self.shift = mean, time, time * state.shift

    def scaled(self, factor: float) -> Imex:
        """With a step that is this many times as long."""
        other = copy(self)
        other.time, other.shift = self.time * factor, self.shift * factor
        vars(other).pop("_solve", None)
        return other

    def shortened(self, accuracy: float) -> Imex:
        """With a step that errs by no more than this share of a slow vector, and makes no random one grow falsely."""
        random, whole = np.random.default_rng(0), self
        lattice = Lattice.drawn(len(self.shift), 4, random, is_dealt=True)
        mine = lattice.mine(self.team)

        def norm(vectors: np.ndarray) -> float:
            return float(np.sqrt(self.team.sum(np.vdot(vectors, vectors))))

        for _ in range(_HALVINGS):
            vectors, slow = random.standard_normal((2, lattice.size, self.rank, 1))[:, mine]
            half, longer = whole.scaled(0.5), whole.scaled(_SLOW)
            with np.errstate(all="ignore"):
                for _ in range(6):
                    slow = slow / norm(slow)
                    with self.team.agreement():
                        slow = _on_columns(longer._solve, slow) if len(slow) else slow
                coarse, fine = whole._after(lattice, slow, 1), half._after(lattice, slow, 2)
                if norm(fine - coarse) <= accuracy * norm(fine) < math.inf:
                    coarse, fine = whole._after(lattice, vectors, 16), half._after(lattice, vectors, 32)
                    if norm(coarse) <= 1.1 * norm(fine) < math.inf:
                        break
            whole = half
        return whole

    def _after(self, lattice: Lattice, vectors: np.ndarray, steps: int) -> np.ndarray:
        for motion in self.motions(lattice, np.outer(self.shift, np.arange(steps))):
            vectors = self._stepped(motion, vectors[..., :0], vectors)
        return vectors

    def motions(self, lattice: Lattice, offsets: np.ndarray) -> Iterator[Action]:
        nodes = offsets[..., None] + self.shift[:, None, None] * _NODES
        x, theta = self._at(lattice, nodes.reshape(len(nodes), offsets.shape[1] * len(_NODES)))
        for step in range(0, len(x), len(_NODES)):
            yield partial(_on_columns, partial(self._advance, x[step:], theta[step:]))

    @cached_property
    def _solve(self) -> Any:
        return self._mean.resolvent(2 / (self.time * self.state.calibration.frequency_scale))

    def _advance(self, x: np.ndarray, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Over one step, given the torus at its nodes."""
        start = 2 / (self.time * self.state.calibration.frequency_scale) * columns
        stage, explicit, implicit = columns, list[np.ndarray](), list[np.ndarray]()
        for node, a, b in zip(_NODE_OF_STAGE, _IMPLICIT, _EXPLICIT, strict=True):
            implicit.append(linear := self._mean @ stage)
            explicit.append(self._times(x[node], theta[node], stage) - linear)
            terms = (weight * term for weight, term in zip((*a, *b), (*implicit[1:], *explicit), strict=True))
            stage = np.ascontiguousarray(self._solve(start + 2 * sum(terms)))
        return stage


class Search(NamedTuple):
    ceiling: float  # above the exponents of all directions outside a subspace
    vectors: np.ndarray  # (d, count), in which the slowest of those directions stand out
    has_found: bool = True  # whether they decayed more slowly than the level that was searched for


def search(cocycle: MatrixFree, basis: np.ndarray, level: float, budget: float, seed: int) -> Search:
    """Follows random vectors until their part outside the orthonormal `basis` is seen to decay faster than the `level`.

    A random vector has about 1/√d of any direction, so one that grows cannot hide for long. Whenever the part within
    the basis has taken over it is removed, since the basis is only nearly invariant.
    """
    random, margin = np.random.default_rng(seed), math.log(cocycle.rank) / 2 + SEEN
    lattice = Lattice.drawn(len(cocycle.shift), _SEARCHING, random, is_dealt=True)
    vectors = outside(basis, random.standard_normal((lattice.size, cocycle.rank, 1))[lattice.mine(cocycle.team)])
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    most, logs, ceiling = max(int(budget / cocycle.cost(lattice.size, 1)), 64), [0.0], math.inf
    with activity("searching the other directions for growth"), np.errstate(all="ignore"):
        for count, step in enumerate(cocycle.steps(lattice, most), 1):
            vectors = step(vectors)
            rest = outside(basis, vectors[..., 0].T).T[..., None]
            sizes = np.linalg.norm(rest, axis=1, keepdims=True) + 1e-300
            vectors = np.where(sizes < 0.1 * np.linalg.norm(vectors, axis=1, keepdims=True), rest, vectors) / sizes
            logs.append(
                logs[-1]
                + cocycle.team.sum(np.nan_to_num(np.log(sizes), nan=np.inf, posinf=np.inf).sum()) / lattice.size
            )
            ceiling = min(ceiling, (logs[-1] + margin) / (count * cocycle.time))
            # By how much each of the later steps has come nearer to showing that.
            gain = level * cocycle.time - (logs[-1] - logs[count // 2]) / (count - count // 2)
            lacking = logs[-1] + margin - level * count * cocycle.time
            is_hopeless = count >= 64 and (gain * count < -2 * margin or 0 < 2 * gain * (most - count) < lacking)
            if ceiling <= level or is_hopeless or not math.isfinite(logs[-1]):
                break
    return Search(
        ceiling, np.nan_to_num(gather(cocycle.team, vectors[..., 0].T), posinf=0, neginf=0), not gain * count > -1
    )


def _on_columns(work: Action, vectors: np.ndarray) -> np.ndarray:
    """`work` on vectors (orbits, d, count), which it takes as columns (d, orbits · count)."""
    orbits, d, count = vectors.shape
    return work(vectors.swapaxes(0, 1).reshape(d, orbits * count)).reshape(d, orbits, count).swapaxes(0, 1)
