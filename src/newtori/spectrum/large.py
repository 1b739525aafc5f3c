"""The leading exponents of a large system, from J projected on a subspace that grows. Everything here is collective.

As in Davidson's method, what J takes out of the subspace from the leading directions is preconditioned and added to it.
Successive subspaces are taken with the two computations in turn, so their difference is the error. Then the rest of the
space is searched for anything that decays more slowly. If no subspace serves, the whole space does: with J tabulated if
that fits, and else with vectors carried by steps in time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from newtori.equations import State, sampling
from newtori.equations.neutral import is_hamiltonian, trivial_series
from newtori.grid import Team, dealt_out, gather, series
from newtori.linear.preconditioners import directions
from newtori.linear.preconditioners.base import Unsuitable
from newtori.log import activity, log
from newtori.spectrum import dense, exponents, matrix_free
from newtori.spectrum.dense import Found
from newtori.spectrum.exponents import outside
from newtori.spectrum.grading import Grading
from newtori.spectrum.jacobian import Jacobian, trivial_directions
from newtori.spectrum.matrix_free import Imex, MatrixFree, Search
from newtori.spectrum.mean import Mean
from newtori.spectrum.precision import COARSE, Precision
from newtori.spectrum.rightmost import rightmost
from newtori.spectrum.skeleton import Skeleton, times
from newtori.verdict.spectrum import SAFETY, Estimate, below, compared, sharper

ROUNDS = 12
_PRECISIONS = COARSE, COARSE.other(3)
CHEAP, AFFORDABLE = 3e7, 2e10  # points times the cube of the rank, of a table that is no trouble, and of the largest
_MOST_VALUES = 2**24  # numbers in such a table, which must have room to grow
_MOST_RANK = 256  # of a subspace
_NEAR = 0.05  # correction of a unit vector, up to which its exponent is taken to be near the true one
_NEARLY = 30  # times its aim, within which an exponent from a subspace is better than any from steps in time
_SEARCH, _CARRYING = 6e9, 3e10  # multiplications for one search, and for the longest orbits of whole vectors
_JITTER = 1e-12  # by which a basis is moved in each round, so that an exponent which hangs on rounding errors moves too
_CROWDED = "the leading directions crowd together or fill no small subspace, so try fewer of them, or fewer states"
_FOLLOWED = 64  # times as many steps as the slow directions need, that are worth taking to follow all
_SHIFTS = 4  # that are factored in a round


def leading(ways: tuple[Callable[[], State], ...], count: int) -> Found:
    """At least `count` exponents, from two ways to the torus and its J, of which the second is reported."""
    skeleton = cache(lambda way: Skeleton(ways[way](), _PRECISIONS[way]))
    state, size = skeleton(1).state, skeleton(1).size
    d = state.model.dimension
    is_affordable = size * d**3 <= AFFORDABLE and size * d * d <= _MOST_VALUES
    # The exponents of a Hamiltonian system crowd at zero, so no small subspace holds the leading ones.
    if size * d**3 > CHEAP and not (is_affordable and is_hamiltonian(state)):
        system = _System(state, skeleton(1), count)
        found = _by_subspaces(system, skeleton, is_last_resort=not is_affordable)
        is_enough = found and len(found.estimate.values) >= found.needed and found.estimate.signs.all()
        if found and (not found.limit or (is_enough and not is_affordable)):
            return found
        if not is_affordable:
            return system.carried(found, ways[0]())
    first, second = (dense.leading(skeleton(way).projected(np.eye(d)), count, _PRECISIONS[way]) for way in (0, 1))
    return dense.checked(second, first)


def _by_subspaces(system: _System, skeleton: Callable[[int], Skeleton], is_last_resort: bool) -> Found | None:
    """The exponents that have settled in a subspace, with errors that allow for what a search outside it leaves open.

    If it `is_last_resort`, it goes on while any of them improves, and else only while all do.
    """
    size, d = system.skeleton.size, system.state.model.dimension
    most = min(_MOST_RANK, 0.6 * d, (AFFORDABLE / 10 / size) ** (1 / 3), (_MOST_VALUES / size) ** 0.5)
    basis, slack, progress, pick = system.first_basis(), 1.0, [], np.min if is_last_resort else np.max
    earlier: list[Estimate] = []
    best: Found | None = None
    partly: tuple[np.ndarray, Found] | None = None
    for turn in range(1, ROUNDS + 1):
        with activity(f"finding the exponents, in {basis.shape[1]} directions"):
            jacobian = skeleton(turn % 2).projected(basis, system.grading)
            found = dense.leading(jacobian, system.count, replace(_PRECISIONS[turn % 2], aim=slack * COARSE.aim))
            now = found.estimate.leading(found.needed)
            columns, sizes, errors = system.corrections(basis, jacobian, found)
        # The last two by the other computation, since the projection of a non-normal J may have a stray value.
        options = [compared(each, now) for each in earlier[-1:-4:-2]] or [
            Estimate(now.values, now.uncertainties + np.inf)
        ]
        estimate = min(options, key=lambda each: (-len(each.values), each.uncertainties.max()))
        count, again = len(estimate.values), earlier[-2] if len(earlier) > 1 else None
        earlier.append(now)
        estimate = Estimate(estimate.values, estimate.uncertainties + errors[:count])
        log.debug("%d directions: exponents %s ± %s, lacking %s", basis.shape[1], *estimate, sizes)
        aims = COARSE.aims(estimate.values, system.rate)[0]
        is_settled = estimate.uncertainties <= 3 * np.maximum(aims, SAFETY * now.uncertainties[:count] * (slack == 1))
        if again and len(again.values) == count == len(now.values):  # no subspace mends what parts the two computations
            is_settled |= SAFETY * abs(now.values - again.values) + now.uncertainties + errors[:count] <= 3 * aims
        near = int(np.append(is_settled | (estimate.uncertainties <= _NEARLY * aims), False).argmin())
        found = found._replace(estimate=estimate, total=system.total, limit=_CROWDED)
        if count == len(now.values) and is_settled.all():
            ceiling, columns, has_found = system.search(basis, estimate, turn)
            found = found._replace(estimate=below(estimate, ceiling))
            if ceiling <= estimate.highs[-1]:
                return found._replace(limit="")
            if not has_found:  # others decay about as slowly
                return found
            best, pick = found, np.max
        elif near >= (len(partly[1].estimate.values) if partly else 1):
            partly = basis, found._replace(estimate=estimate.leading(near))
        # Averages need be no better than the subspace.
        slack = float(np.clip((errors[:count] / aims).min() / 100, 1, 500))
        progress.append((pick(sizes), pick(estimate.uncertainties / aims)))
        late, early = (np.min(part, axis=0, initial=np.inf) for part in (progress[-3:], progress[:-3]))
        has_stalled = turn > 3 and (late[0] > max(_NEAR, early[0] / 2) or late[1] > max(100, early[1] / 2))
        if has_stalled or basis.shape[1] >= max(most, 32):
            break
        basis = _extended(system.team, basis, columns)
    if is_last_resort and partly and not (best and np.isfinite(best.estimate.uncertainties).all()):
        basis, best = partly
        return best._replace(estimate=below(best.estimate, system.search(basis, best.estimate, 0).ceiling))
    return best


class _Corrections(NamedTuple):
    columns: np.ndarray  # (d, n): what the leading directions lack
    sizes: np.ndarray  # of that, for each direction of unit length
    errors: np.ndarray  # that it may give each exponent


class _System:
    """What is done with all d coordinates."""

    def __init__(self, state: State, skeleton: Skeleton, count: int) -> None:
        self.state, self.team, self.skeleton, self.count = state, state.layout.team, skeleton, count
        self.rate, self.is_map = state.calibration.frequency_scale, state.left_side.has_multipliers
        self.mean = Mean.of(state)
        self.grading = self._grading()
        self.mean = self.mean.graded(self.grading) if self.grading else self.mean
        s = sampling.scattered(state, 128 if state.layout.axes else 1)[1]
        vectors, gradients = trivial_directions(state, self.grading)
        parts = [series.evaluate(state.layout, each, s) for each in vectors + gradients]
        self.trivial = np.hstack([np.empty((state.model.dimension, 0))] + [x / np.linalg.norm(x) for x in parts])

    def _grading(self) -> Grading | None:
        """That of the mean of J, unless J has couplings that the mean lacks, and which it would magnify."""
        state, mean = self.state, self.mean.matrix
        is_free = not trivial_series(state)  # whose noise a steep grading would bring out
        grading = self.team.lead(
            lambda: (is_free and Grading.needed(mean, abs(mean), state.left_side)) or Grading.mild(mean)
        )
        x, theta = sampling.sample(state)
        vectors = np.random.default_rng(0).standard_normal(x.shape)
        with self.team.agreement(), np.errstate(all="ignore"):
            plain, graded = (np.linalg.norm(times(state, x, theta, vectors, each)) for each in (None, grading))
        return None if self.team.any(not graded < 2 * plain) else grading

    @cached_property
    def total(self) -> tuple[float, float] | None:
        """The sum of a flow's exponents, and its error."""
        if self.is_map:
            return None
        trace, error = self.team.lead(self.mean.trace)
        return self.rate * trace, self.rate * error

    @cached_property
    def _fastest(self) -> float:
        """A bound on the rates of the mean of J."""
        return self.rate * self.team.lead(lambda: self.mean.radius)

    @cached_property
    def _map(self) -> MatrixFree:
        return MatrixFree(self.state, self.grading)

    def first_basis(self) -> np.ndarray:
        """The trivial directions, the slowest ones of the mean of J, and for a map what its steps leave over."""
        d, left_side = self.state.model.dimension, self.state.left_side
        left = self._searched(np.empty((d, 0)), -np.inf, 0, 0.0).vectors if self.is_map else np.empty((d, 0))

        def basis() -> np.ndarray:
            slow = self.mean.slowest(left_side, self.count + 6)
            trivial = directions.leading_vectors(self.trivial, 1e-4, 48) if self.trivial.size else self.trivial
            others = np.random.default_rng(0).standard_normal((d, max(self.count + 3 - slow.shape[1], 0)))
            return directions.joined(trivial, slow.real, slow.imag, left / np.linalg.norm(left, axis=0), others)

        return self.team.lead(basis)

    def corrections(self, basis: np.ndarray, jacobian: Jacobian, found: Found) -> _Corrections:
        """From the residuals of the leading directions, preconditioned by the mean of J."""
        state, vectors = self.state, exponents.orthonormalized(jacobian.basis @ found.vectors[..., : found.needed])[0]
        (n, d, count), s = vectors.shape, found.angles
        x, theta = series.evaluate(state.layout, state.coefficients, s) + state.slope @ s, s[state.internal_angles :]
        columns = np.tile(x, count), np.tile(theta, count), vectors.transpose(1, 2, 0).reshape(d, -1)

        def leaving(x: np.ndarray, theta: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            return outside(basis, np.nan_to_num(times(state, x, theta, vectors, self.grading)))

        residuals = dealt_out(self.team, leaving, *columns)
        residuals, factors = residuals.reshape(d, count, n), cache(self.mean.resolvent)
        shifts = self._shifts(jacobian, found.estimate.values[:count])

        def corrected(residual: np.ndarray, z: complex) -> tuple[np.ndarray, float, float]:
            """For one direction: the columns that it lacks, their size, and their effect on its exponent."""
            change = outside(basis, factors(z)(residual + 0j))
            own = [change.real, change.imag]
            if self.is_map:  # its mean may be nothing like J
                own.append(plain := residual / abs(z))
                change = np.where(np.linalg.norm(change) > np.linalg.norm(plain), change, plain)
            elif self.skeleton.pumping:
                fast = outside(basis, factors(shifts[0] + 0.3j * self.skeleton.pumping / self.rate)(residual + 0j))
                own += [fast.real, fast.imag]
            # All weigh alike, since only a correction shows how sensitive an exponent is to what it lacks.
            lacking = np.hstack(own) / (size := np.linalg.norm(own) + 1e-300) * (size > _JITTER * 100)
            effect = abs((residual * change).sum(axis=0)).mean() * (1 / abs(z) if self.is_map else self.rate)
            return lacking, float(np.linalg.norm(change)) / math.sqrt(n), effect

        results = self.team.each([partial(corrected, residuals[:, index], z) for index, z in enumerate(shifts)])
        sizes, effects = np.reshape([each[1:] for each in results], (-1, 2)).T
        lacking = np.hstack([100 * outside(basis, self.trivial), *(each[0] for each in results)])
        return _Corrections(lacking, sizes, np.where(sizes <= _NEAR, SAFETY * effects, np.inf))

    def _shifts(self, jacobian: Jacobian, values: np.ndarray) -> list[complex]:
        """For each exponent a shift, without units, a little beyond it. Neighbours share one."""
        table, left_side = jacobian.table, self.state.left_side
        means = left_side.exponent(np.linalg.eigvals(table.mean))
        variation = (
            math.sqrt(max(table.norm**2 - float(np.linalg.norm(table.mean)) ** 2, 0)) if not table.is_constant else 0
        )
        chosen: list[complex] = []
        for value in values:
            offset = max(min(variation, self.rate) / 2, 0.03 * abs(value), 1e-9 * table.norm)
            wanted = complex(value + offset, abs(means[abs(means.real - value).argmin()].imag))
            nearest = min(chosen, key=lambda z, wanted=wanted: abs(z - wanted), default=np.inf)  # type: ignore[misc]
            chosen.append(nearest if abs(nearest - wanted) < 3 * offset or len(set(chosen)) == _SHIFTS else wanted)
        return self.team.broadcast([complex(left_side.eigenvalue(each)) / self.rate for each in chosen])

    def search(self, basis: np.ndarray, estimate: Estimate, seed: int) -> Search:
        """For directions outside the basis whose exponents are above the last of the estimate."""
        values, level = estimate.values, float(estimate.highs[-1])
        if not self.is_map:
            distance = max(values[0] - values[-1], abs(level), 1e-6 * self.rate) / self.rate
            try:
                width = 2 * len(values) + len(trivial_series(self.state)) + 10
                vectors, is_complete = self.team.lead(lambda: rightmost(self.mean, level / self.rate, distance, width))
            except Unsuitable:
                vectors, is_complete = basis[:, :0], False
            missed = outside(basis, vectors)
            if not is_complete or self.team.any((np.linalg.norm(missed, axis=0) > _NEAR).any()):
                return Search(math.inf, missed)
            if self.skeleton.size == 1:
                return Search(level, missed)
        return self._searched(basis, level, seed, _SEARCH)

    def _searched(self, basis: np.ndarray, level: float, seed: int, budget: float) -> Search:
        return matrix_free.search(self._cocycle(self.state, level, 1e-2), basis, level, budget, seed)

    def _cocycle(self, state: State, level: float, accuracy: float) -> MatrixFree:
        """Its steps follow what decays at this level, and any oscillation that the harmonics of J may pump."""
        if self.is_map:
            return self._map if state is self.state else MatrixFree(state, self.grading)
        fastest = max(self.skeleton.pumping / 2, abs(level), 1e-3 * self.rate)
        return Imex(state, self.grading, self.mean, 0.5 / fastest).shortened(accuracy)

    def carried(self, projected: Found | None, other: State) -> Found:
        """From whole vectors along two tori, with other steps for each, or from the projection if that is sharper."""
        count = max(projected.needed if projected else 0, self.count) + 1
        level = float(np.clip(projected.estimate.values[-1], -self.rate, self.rate)) if projected else self.rate
        coarse = self._cocycle(other, level, 1e-3)
        if isinstance(coarse, Imex) and 2 < (excess := coarse.time * self._fastest) < _FOLLOWED:
            coarse = coarse.scaled(2 / excess)
        fine = Imex(self.state, self.grading, self.mean, coarse.time / 2) if isinstance(coarse, Imex) else self._map

        def averaged(cocycle: MatrixFree, precision: Precision) -> Estimate:
            aims = partial(precision.aims, rate=self.rate, wanted=count - 1)
            return exponents.averaged(cocycle, count, aims, replace(precision, budget=_CARRYING, orbits=4)).estimate

        estimate = compared(averaged(coarse, COARSE), averaged(fine, COARSE.other(1))).leading(count - 1)
        if not self.is_map:
            estimate = below(estimate, self._hidden_by(fine.time, estimate))
        estimate = sharper(estimate, projected.estimate) if projected else estimate
        return Found(estimate, np.empty((0, 0)), np.empty((0, 0, 0)), fine, count - 1, self.total, limit=_CROWDED)

    def _hidden_by(self, time: float, estimate: Estimate) -> float:
        """A ceiling on the eigenvalues of the mean of J that steps of this time do not follow."""
        if time * self._fastest < 1.01:
            return -math.inf
        for level in (*estimate.highs[[-1, 0]], min(estimate.highs[0] / 2, 0.0), 0.0):
            distance = max(abs(level), 0.3 / time) / self.rate
            found = self.team.lead(partial(rightmost, self.mean, level / self.rate, distance, 2 * self.count + 16))
            sizes = np.linalg.norm(self.mean @ found.vectors, axis=0) / np.linalg.norm(found.vectors, axis=0)
            if found.is_complete and self.team.broadcast((sizes * self.rate * time < 1).all()):
                return level
        return math.inf


def _extended(team: Team, basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The orthonormal basis with the leading directions of the columns outside it: up to a third as many again.

    The ranks share the rows.
    """
    (d, r), mine = basis.shape, team.share(len(basis))
    jitter = np.random.default_rng(r).standard_normal((d, r))[mine]
    basis, columns = _orthonormal(team, basis[mine] + _JITTER / math.sqrt(d) * jitter), columns[mine]
    for _ in range(2):
        columns = columns - basis @ team.sum(basis.T @ columns)
    gram = team.sum(columns.T @ columns)
    if np.trace(gram) >= 1e-16:
        squares, mixes = team.lead(partial(_leading_eigenpairs, gram, max(12, r // 3)))
        new = columns @ (mixes / np.sqrt(squares))
        basis = np.hstack([basis, _orthonormal(team, new - basis @ team.sum(basis.T @ new))])
    return np.ascontiguousarray(gather(team, basis.T).T)


def _leading_eigenpairs(gram: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Of a Gram matrix, largest first, as far as their singular values exceed a thousandth of the first."""
    from scipy.linalg import eigh

    squares, mixes = eigh(gram, subset_by_index=(max(len(gram) - most, 0), len(gram) - 1))
    kept = np.flatnonzero(squares > 1e-6 * squares[-1])[::-1]
    return squares[kept], mixes[:, kept]


def _orthonormal(team: Team, rows: np.ndarray) -> np.ndarray:
    """This rank's rows of columns that were nearly orthonormal, and now are, by the Cholesky QR factorization."""
    return rows @ np.linalg.inv(np.linalg.cholesky(team.sum(rows.T @ rows))).T
