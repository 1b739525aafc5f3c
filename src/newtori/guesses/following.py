"""Iterating a system until its orbit shows a torus."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from newtori import profiling
from newtori.equations.maps import MapEquation
from newtori.equations.semilinear import SemilinearMap
from newtori.errors import NoTorus, Undefined
from newtori.grid.team import Team
from newtori.guesses import chains
from newtori.guesses.frequencies import Fit
from newtori.guesses.orbit import SETTLED, analyse
from newtori.log import log

_MOST_VALUES = 2**26  # numbers in an orbit
STARTS = 16  # random ones, for a system that needs no guess


def follow(
    equation: MapEquation,
    start: np.ndarray,
    transient: int | None,
    iterates: int | None,
    axes: int | None,
    is_conservative: bool,
) -> Fit:
    """The torus that the orbit of `start` lies on. Unless told how long, the orbit grows until it fits well."""
    lengths: tuple[int, ...] = (200, 400, 800, 1600) if equation.is_expensive else (1000, 4000, 16_000)
    lengths = tuple(n for n in lengths if n == lengths[0] or n * equation.dimension <= _MOST_VALUES)
    if transient is None:
        transient = 0 if is_conservative else lengths[0]
    points, count = np.empty((equation.dimension, 0)), 0  # the iterates kept, and how many have been made
    origin, tried = start, {1}
    sharper = [n for n in (4000, 10_000, 16_000) if n > lengths[-1] and n * equation.dimension <= _MOST_VALUES]
    for length in (iterates,) if iterates else (*lengths, *sharper):
        # A dissipative orbit is still settling, so its earlier part is dropped.
        points = points if is_conservative else points[:, :0]
        wanted = length - points.shape[1] + (0 if count else transient)
        try:
            with profiling.phase("map"):
                points = np.hstack([points, equation.orbit(start, wanted, count)])[:, -length:]
        except Undefined as reason:
            raise Undefined(f"from guess.start, {reason}") from None
        start, count = points[:, -1], count + wanted
        if (power := _chain(equation, points, axes)) not in tried:
            tried.add(power)
            with contextlib.suppress(NoTorus):  # the pieces may be chaotic bands
                settled = 0 if is_conservative else -(-(count - length) // power)
                fit = follow(equation.raised(power), origin, settled, iterates, axes, is_conservative)
                return replace(fit, power=power * fit.power)
        try:
            is_last = bool(iterates) or length >= lengths[-1]
            fit = _covered(equation, points, axes, count + 1 - length, is_last, is_conservative)
        except NoTorus as failure:
            # A first verdict of periodic may come from a slow passage by a saddle.
            if iterates or length >= lengths[-1] or (failure.status == "periodic" and length > lengths[0]):
                raise
            continue
        is_good = fit.misfit < (1e-7 if is_conservative else 1e-6 if fit.is_sharp else 1e-3)
        if is_good or (length >= lengths[-1] and not fit.is_sharp):
            break
    return fit


def tabulated(equation: MapEquation, points: np.ndarray, axes: int | None, first: int) -> Fit:
    """The torus of a table of iterates, of which the first is number `first`."""
    if (power := _chain(equation, points, axes)) > 1:
        with contextlib.suppress(NoTorus):
            fit = tabulated(equation.raised(power), points[:, -first % power :: power], axes, -(-first // power))
            return replace(fit, power=power * fit.power)
    return _covered(equation, points, axes, first, True, False)


def _chain(equation: MapEquation, points: np.ndarray, axes: int | None) -> int:
    """Its length. What one torus explains is no chain, whatever the averages say."""
    if (power := chains.length(equation, points)) > 1:
        with contextlib.suppress(NoTorus):
            return 1 if analyse(equation, points, axes, is_last=False).misfit < SETTLED else power
    return power


def _covered(equation: MapEquation, points: np.ndarray, *options: Any) -> Fit:
    """As `analyse`, for a torus that may close only after more turns of the forcing."""
    try:
        return analyse(equation, points, *options)
    except NoTorus as failure:
        for other in chains.coverings(equation) if failure.status in ("no-fit", "chaotic") else ():
            with contextlib.suppress(NoTorus):
                fit = analyse(other, points[:, -1000:], options[0], options[1] + max(points.shape[1] - 1000, 0), False)
                return replace(fit, covering=other.covering)
        raise


def search(team: Team, small: SemilinearMap, transient: int | None, iterates: int | None) -> Fit:
    """A circle that an orbit from a seeded random start settles on, the same on any number of ranks. Collective.

    Of the circles found, this takes the one that most starts reach, and of equals that of the earliest start.
    """
    starts = 0.1 * np.random.default_rng(0).standard_normal((STARTS, small.dimension)).T
    mine = np.array_split(starts.reshape(-1, STARTS // 8, 8), team.size, axis=1)[team.rank].reshape(len(starts), -1)
    transient, iterates = 300 if transient is None else transient, iterates or 200
    with team.agreement(), profiling.phase("map"):
        orbits = small.rough_orbits(mine, transient + iterates)
    for is_last in (False, True):
        with team.agreement():
            verdicts = [_fit_or_status(small, orbit, transient, is_last) for orbit in orbits]
        verdicts = [verdict for part in team.allgather(verdicts) for verdict in part]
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
