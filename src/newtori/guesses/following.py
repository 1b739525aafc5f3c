"""Iterating a system until its orbit shows a torus."""

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np

from newtori import profiling
from newtori.equations import MapEquation
from newtori.equations.semilinear import SemilinearMap
from newtori.errors import NoTorus
from newtori.grid import Team
from newtori.guesses import chains
from newtori.guesses.frequencies import AMBIGUOUS, Fit
from newtori.guesses.orbit import SETTLED, analyse
from newtori.guesses.samples import MOST_VALUES, lengthened, stretches
from newtori.log import log

STARTS = 16  # random ones, for a system that needs no guess


def follow(
    equation: MapEquation,
    start: np.ndarray,
    transient: int | None,
    iterates: int | None,
    axes: int | None,
    is_conservative: bool,
) -> Fit:
    """The torus that the orbit of `start` (d,) lies on. Without `iterates`, the orbit grows until it fits well."""

    def advance(x: np.ndarray, at: int, after: int, count: int) -> np.ndarray:
        return equation.orbit(x, after - at + count, at)[:, -count:]

    usual = (200, 400, 800, 1600) if equation.is_expensive else (1000, 4000, 16_000)
    lengths = [n for n in usual if n == usual[0] or n * equation.dimension <= MOST_VALUES]
    for_splines = [n for n in (4000, 10_000, 16_000) if n > lengths[-1] and n * equation.dimension <= MOST_VALUES]
    if transient is None:
        transient = 0 if is_conservative else lengths[0]
    tried, schedule = {1}, [iterates] if iterates else lengths + for_splines
    for points, first in lengthened(advance, start, stretches(schedule, transient, is_conservative)):
        if (power := _chain_length(equation, points, axes)) not in tried:
            tried.add(power)
            with contextlib.suppress(NoTorus):  # the pieces may be chaotic bands
                settled = 0 if is_conservative else -((1 - first) // power)
                fit = follow(equation.raised(power), start, settled, iterates, axes, is_conservative)
                return replace(fit, power=power * fit.power)
        is_last = bool(iterates) or points.shape[1] >= lengths[-1]
        try:
            fit = _covered(equation, points, axes, first, is_last=is_last, is_conservative=is_conservative)
        except NoTorus as failure:
            # A first verdict of periodic may come from a slow passage by a saddle.
            if is_last or (failure.status == "periodic" and points.shape[1] > lengths[0]):
                raise
            continue
        is_close = fit.misfit < (1e-7 if is_conservative else 1e-6 if fit.is_sharp else 1e-3)
        if (is_close and fit.ambiguity < AMBIGUOUS) or (is_last and not fit.is_sharp):
            break
    return fit


def tabulated(equation: MapEquation, points: np.ndarray, axes: int | None, first: int) -> Fit:
    """The torus of a table of iterates (d, n), of which the first is number `first`."""
    if (power := _chain_length(equation, points, axes)) > 1:
        with contextlib.suppress(NoTorus):
            fit = tabulated(equation.raised(power), points[:, -first % power :: power], axes, -(-first // power))
            return replace(fit, power=power * fit.power)
    return _covered(equation, points, axes, first)


def _chain_length(equation: MapEquation, points: np.ndarray, axes: int | None) -> int:
    """How many tori the iterates visit in turn. If one torus fits them, that is 1, whatever their averages say."""
    if (power := chains.length(equation, points)) > 1:
        with contextlib.suppress(NoTorus):
            return 1 if analyse(equation, points, axes, is_last=False).misfit < SETTLED else power
    return power


def _covered(equation: MapEquation, points: np.ndarray, axes: int | None, first: int, **options: bool) -> Fit:
    """As `analyse`, for a torus that may close only after more turns of the forcing."""
    try:
        return analyse(equation, points, axes, first, **options)
    except NoTorus as failure:
        for other in chains.coverings(equation) if failure.status in ("no-fit", "chaotic") else ():
            with contextlib.suppress(NoTorus):
                fit = analyse(other, points[:, -1000:], axes, first + max(points.shape[1] - 1000, 0), is_last=False)
                return replace(fit, covering=other.covering)
        raise


def search(team: Team, small: SemilinearMap, transient: int | None, iterates: int | None) -> Fit:
    """A circle that an orbit from a seeded random start settles on, the same on any number of ranks. Collective.

    Of the circles found, this takes the one that most starts reach, and of equals that of the earliest start.
    """
    starts = 0.1 * np.random.default_rng(0).standard_normal((STARTS, small.dimension)).T
    local = np.array_split(starts.reshape(-1, STARTS // 8, 8), team.size, axis=1)[team.rank].reshape(len(starts), -1)
    transient, iterates = 300 if transient is None else transient, iterates or 200
    with team.agreement(), profiling.phase("map"):
        orbits = small.rough_orbits(local, transient + iterates)
    orbits = [orbit for rank in range(min(team.size, STARTS // 8)) for orbit in team.broadcast(orbits, rank)]
    for is_last in (False, True):
        verdicts = team.each([partial(_fit_or_status, small, orbit, transient, is_last) for orbit in orbits])
        if fits := [verdict for verdict in verdicts if isinstance(verdict, Fit)]:
            break
    if not fits:
        words = [str(verdict) for verdict in verdicts]
        tally = ", ".join(f"{words.count(word)} {word}" for word in sorted(set(words)))
        detail = f"none of {STARTS} random orbits settled on a torus ({tally.replace('undefined', 'left the section')})"
        raise NoTorus(max(sorted(words), key=words.count), detail)
    votes = [sum(_coincide(fit, other) for other in fits) for fit in fits]
    log.info("%d of %d random orbits settled on a torus, %d of them on the one taken", len(fits), STARTS, max(votes))
    favourite = fits[votes.index(max(votes))]
    return min((fit for fit in fits if _coincide(fit, favourite)), key=lambda fit: fit.misfit)


def _fit_or_status(equation: MapEquation, orbit: np.ndarray | None, transient: int, is_last: bool) -> Fit | str:
    if orbit is None:
        return "undefined"
    try:
        equation = equation.calibrated(orbit[:, -1:], np.empty((0, 1)), 1e-5) if is_last else equation
        return analyse(equation, orbit[:, transient:], 1, is_last=is_last)
    except NoTorus as failure:
        return failure.status


def _coincide(a: Fit, b: Fit) -> bool:
    """Whether two circles have much the same shift and centre."""
    distance = np.linalg.norm((a.terms[:, 0] - b.terms[:, 0]).real)
    return bool(abs(a.shift - b.shift).max() < 1e-2 and distance < 0.1 * np.linalg.norm(a.terms[:, 1:]))
