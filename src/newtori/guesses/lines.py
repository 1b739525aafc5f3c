"""The frequencies of a densely sampled orbit, and the whole torus that they generate."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from newtori.arrays import birkhoff_weights, compressed, wrap
from newtori.equations.equation import Equation
from newtori.equations.resonance import lattice
from newtori.guesses import frequencies
from newtori.guesses.frequencies import Fit

HARMONICS = (11, 9, 4, 2)  # the largest |k_i| fitted, for 1 to 4 angles
LINES, CANDIDATES = 20, 8  # that are looked at, and that may be generators
_STILL = 1e-7  # spread, in the coordinates' scales, of an orbit that is at rest
_UNEXPLAINED = 30  # the order that a line counts as, if the generators do not give it


def dominant_cycles(equation: Equation, points: np.ndarray) -> float | None:
    """How many cycles the strongest line, or the fastest angle, makes in these samples. None if nothing moves."""
    signals, rates, _ = _signals(equation, points)
    power = (abs(np.fft.rfft((signals - signals.mean(axis=1, keepdims=True)) * np.hanning(points.shape[1]))) ** 2).sum(
        axis=0
    )
    if not rates.any() and np.linalg.norm(signals[:, points.shape[1] // 2 :].std(axis=1)) < _STILL:
        return None
    return max(float(power.argmax()), abs(rates).max() * points.shape[1] / (2 * np.pi))


def torus_of(equation: Equation, points: np.ndarray, step: float, since: float, axes: int | None) -> Fit | None:
    """For samples `step` apart from the time `since`, with `axes` internal angles if that is known.

    The misfit is relative to the size of the orbit.
    """
    signals, rates, unwrapped = _signals(equation, points)
    n, forced = points.shape[1], equation.forcing * step
    found = np.array(frequencies.peaks(signals, LINES))
    weights = birkhoff_weights(n) * np.exp(-1j * np.outer(found, np.arange(n)))
    sizes = np.linalg.norm((signals - signals.mean(axis=1, keepdims=True)) @ weights.T, axis=0)
    turning = np.sort(rates[rates != 0])  # locked angles have one rate, as far as the window can tell
    turning = turning[np.diff(turning, prepend=-np.inf) * n > 2][:CANDIDATES]
    found, sizes = np.append(turning, found), np.append(np.ones(len(turning)), sizes)
    size = float(np.linalg.norm(signals.std(axis=1))) + bool(len(turning))
    best = None
    for own in [axes] if axes is not None else range(not len(forced), len(HARMONICS) - len(forced) + 1):
        if best and best.misfit < 1e-5 * size:
            break
        shift = _generators(found, sizes, forced, own, 0.3 * 2 * np.pi / n)
        if best and shift is not None and _are_harmonics(shift[:own], best.shift, 0.02 * 2 * np.pi / n):
            break
        fit = None if shift is None else _fit(unwrapped, rates, shift, own)
        if fit and (best is None or fit.misfit < best.misfit / 10):
            best = fit
        elif best and best.misfit < 0.02 * size:
            break
    if best is None:
        return None
    shift = np.concatenate([wrap(best.shift[: len(best.shift) - len(forced)]) / step, equation.forcing])
    lag = np.concatenate([np.zeros(len(shift) - len(forced)), equation.forcing * since % (2 * np.pi)])
    terms = best.terms * np.exp(-1j * best.k @ lag)
    terms[:, 0] -= best.winding @ lag
    terms[list(equation.model.angles), 0] = np.fmod(terms[list(equation.model.angles), 0].real, 2 * np.pi)
    return replace(best, shift=shift, terms=terms * equation.scale[:, None], misfit=best.misfit / size)


def _are_harmonics(lines: np.ndarray, shift: np.ndarray, slack: float) -> bool:
    """Whether these generators give all the lines, if only at orders that were too high to fit."""
    beats = abs(lattice(len(shift), 2 * HARMONICS[min(len(shift), len(HARMONICS)) - 1]) @ shift)
    return bool((abs(abs(wrap(beats))[:, None] - lines).min(axis=0) < slack).all())


def _signals(equation: Equation, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A few bounded signals that hold the motion, the rate at which each coordinate turns, and the scaled points."""
    n, angles, rates = points.shape[1], list(equation.model.angles), np.zeros(len(points))
    points = points / equation.scale[:, None]
    rates[angles] = np.diff(points[angles]) @ birkhoff_weights(n - 1)
    rates[abs(rates) * n < 4 * np.pi] = 0
    return compressed(points - np.outer(rates, np.arange(n)) if rates.any() else points), rates, points


def _generators(found: np.ndarray, sizes: np.ndarray, forced: np.ndarray, own: int, slack: float) -> np.ndarray | None:
    """The lines which, with the forcing, give the strong ones at the lowest orders."""
    k = lattice(own + len(forced), HARMONICS[min(own + len(forced), len(HARMONICS)) - 1])
    orders = abs(k).sum(axis=1)

    def cost(shift: np.ndarray) -> float:
        if abs(k[orders <= 3] @ shift).min() < 3 * slack:
            return np.inf
        is_given = abs(abs(k @ shift)[:, None] - abs(found)) < slack
        return float(sizes @ np.where(is_given, orders[:, None], _UNEXPLAINED).min(axis=0))

    options = [np.array([*sorted(chosen), *forced]) for chosen in itertools.combinations(found[:CANDIDATES], own)]
    best = min(options, key=cost, default=None)
    return None if best is None or (own and cost(best) == np.inf) else best


def _fit(points: np.ndarray, rates: np.ndarray, shift: np.ndarray, own: int) -> Fit | None:
    n, m = points.shape[1], len(shift)
    k: list[np.ndarray] = []
    taken = [0.0]
    for mode in lattice(
        m, HARMONICS[min(m, len(HARMONICS)) - 1]
    ):  # of two that the window cannot tell apart, the lower
        beat = abs(mode @ shift)
        if beat < np.pi and abs(np.subtract(taken, beat)).min() * n > 3 * np.pi and len(k) < n // 6:
            k.append(mode)
            taken.append(beat)
    winding, rows = np.zeros((len(points), m), int), np.vstack([lattice(m, 3), -lattice(m, 3)])
    for i in np.flatnonzero(rates):
        misses = abs(rows @ shift - rates[i])
        if misses.min() * n > 2:
            return None
        winding[i] = rows[misses.argmin()]
    return frequencies.fit(points, shift, winding, np.array(k), 2 * bool(own), own) if k else None
