"""An evenly sampled orbit, of a map or of a flow. This runs on one rank.

Frequencies here are in radians a sample.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from newtori import profiling
from newtori.arrays import birkhoff_weights, wrap
from newtori.equations import lattice
from newtori.errors import Undefined
from newtori.guesses import frequencies
from newtori.guesses.frequencies import Fit
from newtori.guesses.window import Window
from newtori.models import Model

MOST_VALUES = 2**26  # numbers in an orbit
SELECTED = 16  # coordinates of a large system in which the frequencies are sought


def lengthened(
    advance: Callable[[np.ndarray, int, int, int], np.ndarray], start: np.ndarray, wanted: Sequence[tuple[int, int]]
) -> Iterator[tuple[np.ndarray, int]]:
    """For each stretch (i, n), yields the n samples (d, n) that follow sample i, and i + 1. `start` (d,) is sample 0.

    `advance(x, i, j, n)` gives the n samples that follow sample j, from x, which is sample i ≤ j. No sample is
    computed twice.
    """
    points, count = np.empty((len(start), 0)), 0
    for skipped, length in wanted:
        points = points[:, points.shape[1] - max(count - skipped, 0) :]
        try:
            with profiling.phase("map"):
                points = np.hstack([points, advance(start, count, max(count, skipped), length - points.shape[1])])
        except Undefined as reason:
            raise Undefined(f"from guess.start, {reason}") from None
        start, count = points[:, -1], skipped + length
        yield points, skipped + 1


def stretches(lengths: Sequence[int], transient: int, is_conservative: bool) -> list[tuple[int, int]]:
    """A conservative orbit is extended. Any other may still be settling, so each stretch starts where the last ends."""
    return [(transient + (0 if is_conservative else sum(lengths[:i])), length) for i, length in enumerate(lengths)]


class Samples:
    """The `points` (d, n) over their `scale`, with the angles in radians and unwrapped.

    `rates` (d,) are those of the angles that turn, and zero for all else. Frequencies are sought in a few `rows`,
    whose `signals` are the points less that rotation. Misfits are relative to the `size` of the signals.
    """

    def __init__(self, model: Model, points: np.ndarray, scale: np.ndarray) -> None:
        self.angles, self.n = list(model.angles), points.shape[1]
        self.scale = np.where(np.isin(np.arange(len(points)), self.angles), model.radians, scale)
        self.points, self.rates = points / self.scale[:, None], np.zeros(len(points))
        for i in self.angles:
            self.points[i] = frequencies.unwrap(self.points[i])
        self.rates[self.angles] = np.diff(self.points[self.angles]) @ birkhoff_weights(self.n - 1)
        self.rates[abs(self.rates) * self.n <= 2 * np.pi] = 0
        signals = self.points - np.outer(self.rates, np.arange(self.n))
        self.rows = _selected_rows(signals, np.flatnonzero(self.rates))
        self.signals = signals[self.rows]
        self.window = Window(self.n)
        self.size = float(np.linalg.norm(self.signals.std(axis=1))) + bool(self.rates.any())

    def winding(self, shift: np.ndarray) -> np.ndarray | None:
        """Integers W (d, m) with W · shift = rates modulo 2π. None if there are no small ones."""
        winding, turning = np.zeros((len(self.rates), len(shift)), int), np.flatnonzero(self.rates)
        k = np.vstack([half := lattice(len(shift), 4 if len(shift) < 5 else 1), -half])
        misses = abs(wrap(k @ shift - self.rates[turning, None]))
        winding[turning] = k[(misses * self.n + 0.05 * abs(k).sum(axis=1)).argmin(axis=1)]
        return None if (misses.min(axis=1) * self.n > 2).any() else winding

    def lifted(self, rows: np.ndarray | slice, advance: np.ndarray) -> np.ndarray:
        """These rows of the points, with whole turns added so that they grow by about `advance` (d,) a sample."""
        turns = np.rint((advance - self.rates)[rows] / (2 * np.pi))
        return self.points[rows] + np.outer(2 * np.pi * turns, np.arange(self.n))

    def completed(self, fit: Fit, phases: np.ndarray) -> Fit:
        """The fit for all rows, in the user's units, where the forced angles have these phases at the first sample."""
        if len(self.rows) < len(self.points):
            periodic = self.lifted(slice(None), advance := fit.winding @ fit.shift)
            periodic -= np.outer(advance, np.arange(self.n))
            rates = fit.k @ fit.shift
            terms = self.window.solver(rates)(self.window.analysis(periodic * self.window.weights, rates))
            fit = replace(fit, terms=terms * np.exp(1j * rates * self.window.times[0]))
        lag = np.pad(phases % (2 * np.pi), (len(fit.shift) - len(phases), 0))
        terms = fit.terms * np.exp(-1j * fit.k @ lag)
        terms[:, 0] -= fit.winding @ lag
        terms[self.angles, 0] = np.fmod(terms[self.angles, 0].real, 2 * np.pi)  # whole turns would cost digits
        return replace(fit, terms=terms * self.scale[:, None])


def _selected_rows(signals: np.ndarray, turning: np.ndarray) -> np.ndarray:
    """All rows of a small system. Of a large one, a few that span the rest, and some of the `turning` ones."""
    if len(signals) <= 2 * SELECTED:
        return np.arange(len(signals))
    from scipy.linalg import qr

    tests = np.random.default_rng(0).standard_normal((signals.shape[1], SELECTED))
    pivots = qr((signals @ (tests - tests.mean(axis=0))).T, mode="r", pivoting=True)[1][:SELECTED]
    return np.union1d(pivots, turning[:: len(turning) // SELECTED + 1])
