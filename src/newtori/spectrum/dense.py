"""The exponents of a tabulated J: from its eigenvalues if it is constant, and else from its propagators. Collective."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from newtori.spectrum import exponents
from newtori.spectrum.exponents import Average, Cocycle
from newtori.spectrum.jacobian import ROUNDING, Jacobian
from newtori.spectrum.lattice import Lattice
from newtori.spectrum.precision import Precision
from newtori.spectrum.propagator import Propagator, propagators
from newtori.spectrum.table import beyond, trimmed_shape
from newtori.spectrum.volume import volume_growth
from newtori.verdict.spectrum import SAFETY, Estimate, compared, sharper

MOST = 48  # exponents that are taken in search of a negative one
_POINTS = 16  # of a periodic orbit, at which its monodromy is taken
_ALL_UP_TO = 6  # directions that are all carried, however few are asked for


class Modes(NamedTuple):
    """Of a constant J: complex exponents, largest real part first, and their vectors (d, count) in the scaled state."""

    exponents: np.ndarray
    vectors: np.ndarray


class Found(NamedTuple):
    estimate: Estimate  # whose uncertainties leave out what only a second computation can show
    angles: np.ndarray  # (m, n), at which there are
    vectors: np.ndarray  # (n, r, count): the leading directions, in the Jacobian's coordinates
    source: Cocycle | Modes  # from which bundles can be guessed
    needed: int = 0  # of the exponents that were asked for, or that lead up to the first negative one
    total: tuple[float, float] | None = None  # the sum of all, and its error
    sampling_error: float = 0.0  # the largest that the averaging alone leaves
    limit: str = ""  # what to do if the errors are too large


def leading(jacobian: Jacobian, count: int, precision: Precision) -> Found:
    """The first `count` exponents, and more until one is negative or the sum of all tells the signs of the rest."""
    normal, volume = jacobian.normal, volume_growth(jacobian)
    is_constant = jacobian.table.is_constant and all(_is_constant(jacobian, each) for each in jacobian.trivial_series)
    count = min(count, normal)
    carried = normal if normal <= _ALL_UP_TO else min(count + 1, normal)
    while True:
        found = (
            _eigenvalues(jacobian, count, precision) if is_constant else _orbits(jacobian, carried, precision, count)
        )
        values, uncertainties = found.estimate.leading(normal)
        least = precision.least * (
            abs(values) + (0.0 if is_constant else 0.1 * jacobian.state.calibration.frequency_scale)
        )
        estimate = Estimate(values, uncertainties + floor(jacobian, values) + least)
        is_negative = estimate.signs < 0
        is_told = is_negative.any() or ((volume is not None or not jacobian.is_map) and estimate.signs[-1] == 0)
        if is_told or len(values) >= min(normal, max(count, MOST)):
            needed = max(count, int(is_negative.argmax()) + 1 if is_negative.any() else min(len(values), MOST))
            return found._replace(estimate=estimate, needed=needed, total=volume, sampling_error=uncertainties.max())
        carried = min(2 * carried + 1, normal)


def checked(found: Found, check: Found) -> Found:
    """With the errors that a second, less accurate computation shows."""
    safety = SAFETY
    if isinstance(found.source, Modes):
        # If rounding moves eigenvalues visibly, a cluster of n moves as its n-th root, and both are about as far off.
        values, others = found.estimate.values[: found.needed], check.estimate.values[: found.needed]
        safety += len(found.source.exponents) * (abs(values - others).max() > 1e-4 * abs(found.estimate.values).max())
    total = None
    if found.total and check.total:
        total = found.total[0], found.total[1] + SAFETY * abs(found.total[0] - check.total[0])
    return found._replace(estimate=compared(check.estimate, found.estimate, safety), total=total)


def floor(jacobian: Jacobian, values: np.ndarray) -> np.ndarray:
    """The error that the errors of J give each of these exponents, if it is well conditioned."""
    size = jacobian.table.norm
    if not jacobian.is_map:
        return np.full(len(values), jacobian.error + ROUNDING * (size + jacobian.state.calibration.frequency_scale))
    with np.errstate(over="ignore"):
        return jacobian.error / max(size, 1e-300) + ROUNDING * (1 + size * np.exp(-values))


def _is_constant(jacobian: Jacobian, vector: np.ndarray) -> bool:
    layout = jacobian.state.layout
    return math.prod(trimmed_shape(beyond(layout, vector), 1e-13 * layout.norm(vector))) == 1


def _eigenvalues(jacobian: Jacobian, count: int, precision: Precision) -> Found:
    """Each entry is first moved by about its rounding error, so that two computations show the condition."""
    layout, mean, left_side = jacobian.state.layout, jacobian.table.mean, jacobian.state.left_side
    trivial = np.reshape([layout.mean(each) for each in jacobian.trivial_series], (-1, len(mean))).T

    def solved() -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng(precision.seed)
        matrix = mean * (1 + ROUNDING * 8.0 ** (precision.seed % 2 == 0) / 8 * random.standard_normal(mean.shape))
        normal = np.linalg.qr(trivial, "complete")[0][:, trivial.shape[1] :] if trivial.size else None
        values, vectors = np.linalg.eig(matrix if normal is None else normal.T @ matrix @ normal)
        rates = left_side.exponent(values)
        order = np.lexsort((-rates.imag, -rates.real))
        return rates[order], (vectors if normal is None else normal @ vectors)[:, order]

    rates, vectors = layout.team.lead(solved)
    some = slice(max(count, min(np.count_nonzero(rates.real > -1e-9 * abs(rates)) + 1, MOST)) + 1)
    parts = np.where(rates[some].imag < 0, vectors[:, some].imag, vectors[:, some].real)
    estimate, modes = Estimate(rates.real, np.zeros(len(rates))), Modes(rates, jacobian.directions @ vectors)
    return Found(estimate, np.zeros((layout.axes, 1)), exponents.orthonormalized(parts[None])[0], modes)


def _orbits(jacobian: Jacobian, count: int, precision: Precision, wanted: int) -> Found:
    """Each exponent comes from about the longest step that resolves it, so stiff and slow ones are found alike."""
    rate = jacobian.state.calibration.frequency_scale
    stages, sampled = _stages(jacobian, count, precision)
    # Orbits may cost as much as the propagators did.
    precision = replace(
        precision, budget=max(precision.budget, 30 * jacobian.table.layout.size * jacobian.table.rank**3)
    )
    estimate, first, average = Estimate(np.empty(0), np.empty(0)), 0, None

    def aims(values: np.ndarray, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        least = floor(jacobian, values)
        least[:first] = least[last:] = np.inf  # other stages give those
        best, enough = np.maximum(precision.aims(values, rate, wanted), least)
        return best, enough

    for stage, last in stages[::-1]:
        carried = min(last + 1, count)
        if stage.is_monodromy:
            average = _from_monodromy(stage, carried, precision)
        else:
            average = exponents.averaged(stage, carried, partial(aims, first=first, last=last), precision)
        estimate, first = _joined(estimate, average, stage, last), last
    assert average
    return Found(estimate, average.angles, average.vectors, sampled)


def _from_monodromy(stage: Propagator, count: int, precision: Precision) -> Average:
    """Over whole periods of an orbit, the eigenvalues at any of its points give the exponents, with no averaging."""
    lattice = Lattice.drawn(1, _POINTS, np.random.default_rng(precision.seed))
    matrices = stage.normal_matrices(lattice)

    def solved() -> Average:
        values, vectors = np.linalg.eig(matrices)
        order = np.lexsort((-values.imag, -abs(values)))[:, :count]
        values, vectors = np.take_along_axis(values, order, 1), np.take_along_axis(vectors, order[:, None], 2)
        rates = (np.log(abs(values) + 1e-300) + stage.gain) / stage.time
        frames = exponents.orthonormalized(np.where(values.imag[:, None] < 0, vectors.imag, vectors.real))[0]
        estimate = Estimate(rates.mean(axis=0), SAFETY * np.ptp(rates, axis=0))
        return Average(estimate, lattice.angles(np.zeros((1, 1)))[:, 0], frames)

    return stage.team.lead(solved)


def _joined(known: Estimate, average: Average, stage: Propagator, last: int) -> Estimate:
    """With the first `last` exponents of this stage, whose errors include what the tail of its table does to them."""
    values, uncertainties = average.estimate.leading(last)
    with np.errstate(over="ignore"):
        noise = stage.noise * stage.table.norm * np.exp(stage.gain - values * stage.time)
    return sharper(known, Estimate(values, uncertainties + np.minimum(noise, 1.0) ** 2 / stage.time))


def _stages(jacobian: Jacobian, count: int, precision: Precision) -> tuple[list[tuple[Propagator, int]], Propagator]:
    """Propagators with how many exponents each is to give, shortest step first; and that nearest the sampling time."""
    stages: list[tuple[Propagator, int]] = []
    rate = jacobian.state.calibration.frequency_scale

    def keep(propagator: Propagator, serves: int) -> None:
        if (
            not stages
            or propagator.time > 4 * stages[-1][0].time
            or propagator.is_monodromy > stages[-1][0].is_monodromy
        ):
            stages.append((propagator, serves))

    ladder = propagators(jacobian, count, precision)
    previous = sampled = next(ladder)
    if previous.resolved < count:
        keep(previous, count)
    for current in ladder if previous.resolved else ():
        if current.resolved < previous.resolved:
            keep(previous, previous.resolved)
        previous = current
        if current.time <= jacobian.sampling_time and current.resolved >= min(sampled.resolved, 3):
            sampled = current
        is_apart = current.resolved == 1 and current.rest < precision.spread**-2
        # Orbits of so long a step tell apart all exponents that differ by the aim.
        is_long = current.time * precision.aims(np.array([current.gain / current.time]), rate)[0][0] > 0.1
        if (
            (current.is_monodromy and current.time * jacobian.slow_rate >= 1)
            or is_long
            or (is_apart and current.time * jacobian.slow_rate >= 1)
        ):
            break
    keep(previous, previous.resolved)
    return stages, sampled
