"""How far the series of a manifold holds, away from the points and the steps that made it. Collective.

The error is taken at the edge of the series on shifted grids, and inside it on a lattice, where no two samples share a
value of σ. From the largest errors a random search then climbs until it finds no larger ones, so a sample that meets
only the tail of a narrow feature leads to its peak.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from newtori import interruption, profiling
from newtori.equations import State
from newtori.errors import Undefined
from newtori.grid import Layout, series, share_out
from newtori.grid.team import split
from newtori.verdict.accuracy import OFFSETS

SPARE = 0.6  # share of the bounds that the search for a radius aims at, which leaves room for denser samples
ABOVE_SAMPLES = 1.25  # times their largest error, which is stated as the bound
SCAN, SLOW_SCAN = 2**15, 2**9  # samples inside the radius; and the same where f is integrated, or takes single points
DEEPEST = 1e-5  # share of the radius, or of the scales if those are less, down to which σ is sampled by its logarithm
CLIMBING = 1.05  # growth of an error, in either of two rounds, for which the search for its peak goes on
BEYOND_GRID = 0.3  # share of an error in the modes that the grid lacks, from which the grid is its cause
_ROUNDING = 4 * np.finfo(float).eps  # of the series itself, as a user evaluates it
_DISPENSABLE = 30.0  # times the bounds, up to which the last terms of a series may be all error
_SCAN_VALUES = 2**21  # numbers that a scan may hold
_COPIES = 8  # values of σ at each point of the lattice
_BANDS = (-0.75, -0.5, -0.1, 0.0, 0.1, 0.5, 0.75)  # shares of the radius between which a peak each is sought
_SEARCHES, _ROUNDS = 24, 40


def power_series(terms: list[np.ndarray], sigmas: np.ndarray) -> np.ndarray:
    """Σ terms[k − 1] σ^k from k = 1, for each σ: (len(sigmas), *shape). Not collective."""
    total = np.zeros((len(sigmas), *terms[0].shape), np.result_type(sigmas, terms[0]))
    for term in terms[::-1]:
        total += term
        total *= sigmas.reshape(-1, *[1] * term.ndim)
    return total


def stacked_images(state: State, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """f in one call at several copies x (count, d, points) of this rank's points, which share the forced angles θ.

    x may be complex. Raises Undefined where f is not finite, or does not take complex numbers.
    """

    def work(x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray]:
        count, d, points = x.shape
        flat = np.ascontiguousarray(x.swapaxes(0, 1)).reshape(d, -1), np.tile(theta, count)
        values = state.equation.analytic_extension(*flat) if np.iscomplexobj(x) else state.equation.image(*flat)[0]
        if values is None:
            raise Undefined(f"{state.model.label} does not take complex numbers")
        return (values.reshape(d, count, points),)

    with np.errstate(all="ignore"):
        return share_out(state.layout, work, x, theta)[0].swapaxes(0, 1)


class Samples(NamedTuple):
    """The `excess` (n,), which is the largest error over its bound, at the angles s (m, n) and at σ (n,).

    σ is that of the point or of its image, whichever is further out. All ranks hold the same.
    """

    s: np.ndarray
    sigma: np.ndarray
    excess: np.ndarray

    def taken(self, which: np.ndarray) -> "Samples":
        return Samples(*(each[..., which] for each in self))

    def joined(self, other: "Samples") -> "Samples":
        return Samples(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))


class InvarianceError:
    """That of W(s, σ) = W_0 + Σ W_k σ^k, where σ grows as exp(exponent · t), against `bounds` (d,) in the user's units.

    W_0 is the `state`, and `terms` are the Fourier coefficients of W_1, W_2, …, with W_1 of the size of the scales.
    The state's steps in time, if it has any, are those that made the series. Finer ones are taken here.
    """

    def __init__(self, state: State, terms: list[np.ndarray], exponent: complex, bounds: np.ndarray) -> None:
        self._given, self.terms, self._exponent, self.bounds = state, terms, exponent, bounds
        self._state, self._transform = replace(state, equation=state.equation.tightened()), state.transform()
        self._points = [state.coefficients, *terms]
        self._left_sides = [
            term * state.left_side.growing_symbol(self._transform, state.shift, k * exponent)
            for k, term in enumerate(self._points)
        ]
        self._gain = max(abs(state.left_side.gain(exponent)), 1)  # a map's image of σ must be within the radius too
        # The series is stored by its values at the points, and a derivative magnifies their rounding errors.
        symbol = abs(state.left_side.growing_symbol(self._transform, state.shift, 0.0)).max(initial=0)
        sizes = abs(state.points(self._transform)).max(axis=1, initial=0, keepdims=True)
        self._storage = _ROUNDING / 2 * state.layout.team.max(symbol) * state.layout.team.max(sizes)
        equation = state.equation
        self._is_slow = equation.is_expensive or equation.function.function.pointwise

    def truncated(self, order: int) -> "InvarianceError":
        """That of the same series up to this order."""
        return InvarianceError(self._given, self.terms[:order], self._exponent, self.bounds)

    def within(self, bounds: np.ndarray) -> "InvarianceError":
        """That of the same series against other bounds."""
        return InvarianceError(self._given, self.terms, self._exponent, bounds)

    def dispensable_orders(self, radius: float) -> list[int]:
        """The lower orders that may err less at this radius: the next, and all that leave out only small terms."""
        layout, sigma, order = self._state.layout, radius / self._gain, len(self.terms)
        rate, bounds = self._state.calibration.frequency_scale, self.bounds[:, None, None]
        tail, result = np.zeros_like(self.terms[0]), []
        for k in range(order, 1, -1):
            tail += (abs(self._left_sides[k]) + rate * abs(self._points[k])) * sigma**k / bounds
            if k < order and not layout.norm(tail) < _DISPENSABLE:
                break
            result.append(k - 1)
        return result

    def at_edge(self, radius: float) -> float:
        """A quick estimate of the excess, from σ = ±radius on one shifted grid."""
        return float(self._on_grids(np.array([radius, -radius]), 1).excess.max())

    def estimated_radius(self, guess: float, largest: float) -> float:
        """That up to `largest` at which `at_edge` nearly fills the bounds, to a few percent; or else 0."""
        low, high, radius = 0.0, math.inf, min(guess, largest)
        for _ in range(_SEARCHES):
            excess = self.at_edge(radius) / SPARE
            low, high = (radius, high) if excess <= 1 else (low, radius)
            if high < 1.04 * low or 0.7 < excess <= 1 or low == largest:
                break
            # The error of truncation goes as σ^(order + 1). Where that law leads out of the bracket, bisect.
            radius *= float(np.clip((0.85 / max(excess, 1e-300)) ** (1 / (len(self.terms) + 1)), 0.1, 3))
            if low and not 1.02 * low < radius < high / 1.3:
                radius = math.sqrt(low * high) if high < math.inf else 2 * low
            elif not low and high < guess / 1.5:
                radius = min(radius, high / 2)
            radius = min(radius, largest)
        return low

    def verified(self, radius: float) -> tuple[float, float]:
        """A radius, up to this one, within which the errors keep to their bounds; and the share that they fill.

        If there is none, it is 0, and the share is that of the torus's own error.
        """
        known = self._on_grids(np.zeros(1), len(OFFSETS))
        floor = ABOVE_SAMPLES * float(known.excess.max())
        for _ in range(_ROUNDS if radius and floor <= 1 else 0):
            found = self._on_grids(np.array([radius, -radius]), len(OFFSETS))
            if _holds(found):
                found = found.joined(self._on_lattice(radius))
            if _holds(found):  # the flank of a feature that has lowered the radius may still be within it
                flanks = self._at(known.s, np.clip(known.sigma, -radius, radius))
                found = found.joined(self._peaks(found.joined(flanks), radius))
            if _holds(found):
                return radius, max(ABOVE_SAMPLES * float(found.excess.max()), floor)
            failed = found.taken(ABOVE_SAMPLES * found.excess > 1)
            nearest = failed.taken(abs(failed.sigma).argmin(keepdims=True))
            known, radius = known.joined(nearest), 0.85 * abs(float(nearest.sigma[0]))
            if not radius:
                break
        return 0.0, floor

    def is_beyond_grid(self, radius: float) -> bool:
        """Whether the error at this radius stands above rounding, and lies in the modes that the torus's grid lacks."""
        state, layout = self._state, self._state.layout
        if not layout.axes:
            return False
        # Modes that the grid keeps look alike from all its shifts. The others alias to them, with other phases.
        sigmas, spectra = np.array([radius, -radius]), []
        try:
            for cells in OFFSETS:
                offset = 2 * np.pi * np.resize(cells, layout.axes) / layout.shape
                errors, rounding = self._grid_errors(sigmas, offset)
                errors = np.where(abs(errors) > 100 * rounding, errors, 0) / self.bounds[:, None]
                modes = np.concatenate([self._transform.to_modes(each) for each in errors])
                spectra.append((modes / self._transform.phases(offset), layout.average((errors**2).sum(axis=(0, 1)))))
        except Undefined:
            return False
        total = float(np.mean([power for _, power in spectra]))
        kept = layout.norm(np.mean([modes for modes, _ in spectra], axis=0)) ** 2
        noise = 10 * state.equation.noise * state.calibration.frequency_scale * state.equation.scale / self.bounds
        return total - kept > max(BEYOND_GRID**2 * total, noise.max() ** 2)

    def _on_grids(self, sigmas: np.ndarray, grids: int) -> Samples:
        """The worst point for each of these σ on each of so many shifted grids."""
        layout, rows = self._state.layout, []
        for cells in OFFSETS[:grids]:
            offset = 2 * np.pi * np.resize(cells, layout.axes) / layout.shape
            angles = np.column_stack([layout.angles(offset), offset])  # a rank may have no points
            for batch in np.split(sigmas, 1 if self._state.equation.is_expensive else len(sigmas)):
                try:
                    excess = self._excess(*self._grid_errors(batch, offset))
                except Undefined:
                    excess = np.full((len(batch), layout.points), np.inf)
                for sigma, each in zip(batch, np.pad(excess, ((0, 0), (0, 1))), strict=True):
                    rows.append([*angles[:, each.argmax()], sigma, each.max()])
        everyone = np.array(layout.team.allgather(rows))
        *s, sigma, excess = everyone[everyone[..., -1].argmax(axis=0), np.arange(len(rows))].T
        return Samples(np.reshape(s, (layout.axes, len(rows))), sigma, excess)

    def _grid_errors(self, sigmas: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `_errors`, at this rank's points of a shifted grid: (len(sigmas), d, points)."""
        state, transform, s = self._state, self._transform, self._state.layout.angles(offset)

        def summed(terms: list[np.ndarray]) -> np.ndarray:
            modes = terms[0] + power_series(terms[1:], sigmas / self._gain)
            return np.array([transform.to_points(each, transform.phases(offset)) for each in modes])

        with np.errstate(all="ignore"):
            images = stacked_images(state, summed(self._points) + state.slope @ s, s[state.internal_angles :])
            pairs = [self._errors(*each, s) for each in zip(summed(self._left_sides), images, strict=True)]
        errors, rounding = zip(*pairs, strict=True)
        return np.array(errors), np.array(rounding)

    def _errors(self, left_side: np.ndarray, image: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors (d, n) at the angles s, given the periodic part of the left side; and its rounding errors."""
        state = self._state
        left_side = left_side + state.slope @ (state.left_side.eigenvalue(0.0) * s + state.shift[:, None])
        return state.equation.difference(left_side, image), _ROUNDING * abs(left_side)

    def _excess(self, errors: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            excess = ((abs(errors) + rounding + self._storage) / self.bounds[:, None]).max(axis=-2)
        return np.where(np.isnan(excess), np.inf, excess)

    @cached_property
    def _lattice(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Its angles (m, n), what `_terms_at` gives there, and how many values of σ each point gets."""
        state, layout = self._state, self._state.layout
        wanted = max(SLOW_SCAN, 4 * layout.size) if self._is_slow else SCAN
        total = min(wanted, SCAN, max(_SCAN_VALUES // state.model.dimension, 64))
        count = 2 ** int(math.log2(total // _COPIES)) if layout.axes else layout.team.size
        steps = _generators(layout.axes, count)
        offset = 0.7 * np.sqrt(np.arange(2, layout.axes + 2))
        s = (offset[:, None] + 2 * np.pi / count * (np.outer(steps, np.arange(count)) % count)) % (2 * np.pi)
        values = self._terms_at(lambda modes: _along_lattice(layout, modes, steps, offset, count), count)
        return s, values, total // count

    def _on_lattice(self, radius: float) -> Samples:
        """Half of the σ are spread evenly, and half by their logarithms: the radius may be far beyond the scales."""
        s, values, copies = self._lattice
        count = s.shape[1] * copies
        even = 2 * ((np.arange(count // 2 + 1) * (2**0.5 - 1) + 0.1) % 1) - 1
        graded = np.sign(even) * (DEEPEST * min(1 / radius, 1)) ** abs(even)
        sigma = radius * np.column_stack([even, graded]).ravel()[:count]
        return self._sampled(s, values, sigma.reshape(-1, copies))

    def _peaks(self, samples: Samples, radius: float) -> Samples:
        """The local maxima of the error that a search reaches from the worst of the samples in each band of σ."""
        bands, random = np.searchsorted(_BANDS, samples.sigma / radius), np.random.default_rng(0)
        best = samples.taken(np.array([np.where(bands == j, samples.excess, -1).argmax() for j in np.unique(bands)]))
        idle, trials = np.zeros(len(best.sigma), int), 6 if self._is_slow else 16
        for _ in range(_ROUNDS):
            live = np.flatnonzero(idle < 2)
            if not len(live) or not _holds(best):
                break
            # The width of a peak is unknown, and differs between σ and each angle, so steps of all lengths are tried.
            shape = len(best.s) + 1, len(live), trials
            steps = random.choice([-1, 1], shape) * 10 ** random.uniform(-4, -0.7, shape)
            s = best.s[:, live, None] + 2 * steps[:-1]
            sigma = np.clip(best.sigma[live, None] * (1 + steps[-1]), -radius, radius)
            tried = self._at(s.reshape(len(s), sigma.size), sigma.ravel())
            tried = tried.taken(trials * np.arange(len(live)) + tried.excess.reshape(-1, trials).argmax(axis=1))
            idle[live] = np.where(tried.excess > CLIMBING * best.excess[live], 0, idle[live] + 1)
            is_higher = tried.excess > best.excess[live]
            for old, new in zip(best, tried, strict=True):
                old[..., live[is_higher]] = new[..., is_higher]
        return best

    def _at(self, s: np.ndarray, sigma: np.ndarray) -> Samples:
        values = self._terms_at(lambda modes: series.evaluate(self._state.layout, modes, s), len(sigma))
        return self._sampled(s, values, sigma[:, None])

    def _terms_at(self, evaluate: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
        """The terms of W and of its left side at this rank's share of `count` points: (order + 1, 2, d, share)."""
        pairs = zip(self._points, self._left_sides, strict=True)
        values = np.array([evaluate(np.concatenate(pair))[:, self._share(count)] for pair in pairs])
        return values.reshape(len(values), 2, self._state.model.dimension, values.shape[-1])

    def _share(self, count: int) -> slice:
        team = self._state.layout.team
        return slice(*split(count, team.size)[team.rank : team.rank + 2])

    def _sampled(self, s: np.ndarray, values: np.ndarray, sigma: np.ndarray) -> Samples:
        """At the angles (m, n), where `_terms_at` gave these values, and at several σ (n, copies) for each.

        If f is undefined at some, the excess is infinite from about the least such |σ| on.
        """
        state, team, share, d = self._state, self._state.layout.team, self._share(len(sigma)), values.shape[2]
        s = s.repeat(sigma.shape[1], axis=1)
        mine = s[:, share.start * sigma.shape[1] : share.stop * sigma.shape[1]]

        def excess_within(limit: float) -> np.ndarray | None:
            interruption.check_together(team)
            near = np.where(abs(sigma) <= limit, sigma, 0)[share] / self._gain
            total = np.zeros((2, d, *near.shape))
            try:
                with profiling.phase("map"), team.agreement(), np.errstate(all="ignore"):
                    for term in values[::-1]:
                        total *= near
                        total += term[..., None]
                    x, left_side = total.reshape(2, d, near.size)
                    image = state.equation.image(x + state.slope @ mine, mine[state.internal_angles :])[0]
                    excess = self._excess(*self._errors(left_side, image, mine))
            except Undefined:
                return None
            return team.concatenated(excess)

        if (excess := excess_within(np.inf)) is None:  # one such point fails the whole call, so bisect
            ranked, low, high, excess = np.sort(abs(sigma), axis=None), -1, sigma.size - 1, np.zeros(sigma.size)
            while high - low > 1:
                middle = (low + high) // 2
                below = excess_within(ranked[middle])
                low, high, excess = (low, middle, excess) if below is None else (middle, high, below)
            excess = np.where(abs(sigma.ravel()) >= ranked[high], np.inf, excess)
        return Samples(s, sigma.ravel(), excess)


def _holds(samples: Samples) -> bool:
    return bool(ABOVE_SAMPLES * samples.excess.max() <= 1)


def _generators(axes: int, count: int) -> np.ndarray:
    """Odd steps (axes,) for a rank-1 lattice of `count` points, a power of two. Each angle takes `count` values."""
    root = 1.5
    for _ in range(30):  # the generalised golden ratio
        root = (1 + root) ** (1 / max(axes, 2))
    return 2 * (count * root ** -np.arange(float(axes)) / 2).astype(int) + 1


def _along_lattice(
    layout: Layout, coefficients: np.ndarray, steps: np.ndarray, offset: np.ndarray, count: int
) -> np.ndarray:
    """The series at s = offset + 2πj · steps / count, on every rank. Along that line it is a series in one angle."""
    k = sum((step * each for step, each in zip(steps, layout.wavenumbers, strict=True)), np.zeros((1, 1), int))
    terms = (coefficients * (layout.phases(offset) * layout.weights)).reshape(len(coefficients), -1)
    modes = np.zeros((count, len(terms)), complex)
    np.add.at(modes, np.broadcast_to(k, layout.spectral_shape).ravel() % count, terms.T)
    return layout.team.sum(np.fft.ifft(modes.T, norm="forward").real.copy())
