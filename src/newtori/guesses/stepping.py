"""The period T of an unforced stepper, and iterates of its time-T map, from one orbit. This runs on one rank."""

from typing import NamedTuple

import numpy as np

from newtori import profiling
from newtori.equations.stepped import SteppedMap
from newtori.errors import NoTorus, Undefined
from newtori.models import Model

TRANSIENT = 200  # periods, of one call each
SAMPLES = (8, 16, 32, 64, 128)  # in a period, of which the fewest are taken that resolve the orbit
RESOLVED = 0.1  # share of its size by which a spline through half the samples may miss. All do fifty times better
WITHIN = 1.5  # factor between guess.period and the period that is found
NEARNESS = 0.08  # relative distance from guess.period at which a spectral line counts half
AT_REST = 1e-7  # spread of an orbit, in the scales
_SIGNALS = 8  # combinations of the coordinates in which lines are sought


class Orbit(NamedTuple):
    period: float  # near the equation's, with which it turns
    points: np.ndarray  # (d, n), one such period apart
    is_periodic: bool  # whether the later ones coincide, as far as their interpolation can tell


def followed(equation: SteppedMap, start: np.ndarray, transient: int | None, count: int) -> Orbit:
    """The orbit of `start` (d,), for about `count` periods after the transient."""
    try:
        with profiling.phase("map"):
            x = start[:, None]
            for _ in range(TRANSIENT if transient is None else transient):
                x = equation.advanced(x, equation.period)
            samples = next((n for n in SAMPLES if _is_resolved(equation, x, n)), SAMPLES[-1])
            points = _sampled(equation, x, samples, count)
    except Undefined as reason:
        raise Undefined(f"from guess.start, {reason}") from None
    period = _period(equation, points, samples)
    times = np.arange(samples / 2, points.shape[1] - samples / 2, period * samples)
    found, other = (_interpolated(np.arange(points.shape[1]), points, times, degree) for degree in (7, 5))
    late = slice(len(times) // 2, None)
    spread, error = (
        np.linalg.norm(change / equation.scale[:, None])
        for change in (equation.difference(found[:, late], found[:, -1:]), (found - other)[:, late])
    )
    return Orbit(period * equation.period, found, bool(spread <= 3 * error + AT_REST))


def _sampled(equation: SteppedMap, x: np.ndarray, samples: int, periods: int) -> np.ndarray:
    """(d, samples · periods), with continuous angles."""
    points = np.empty((len(x), samples * periods))
    for j in range(points.shape[1]):
        points[:, j : j + 1] = x = x + equation.difference(equation.advanced(x, equation.period / samples), x)
    return points


def _interpolated(known: np.ndarray, points: np.ndarray, times: np.ndarray, degree: int = 5) -> np.ndarray:
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(known, points, degree, axis=1)(times)


def _is_resolved(equation: SteppedMap, x: np.ndarray, samples: int) -> bool:
    points = _sampled(equation, x, samples, 3) / equation.scale[:, None]
    times = np.arange(points.shape[1])
    misses = _interpolated(times[::2], points[:, ::2], times[3:-3:2]) - points[:, 3:-3:2]
    size = np.linalg.norm(_signals(equation.model, points).std(axis=1))
    return bool(np.linalg.norm(misses, axis=0).max() <= RESOLVED * size + AT_REST)


def _signals(model: Model, scaled: np.ndarray) -> np.ndarray:
    """Bounded functions of scaled points (d, n), less their means."""
    angles = list(model.angles)
    signals = np.vstack([np.delete(scaled, angles, 0), np.cos(scaled[angles]), np.sin(scaled[angles])])
    return signals - signals.mean(axis=1, keepdims=True)


def _period(equation: SteppedMap, points: np.ndarray, samples: int) -> float:
    """That of the spectral line which is strongest for its distance from guess.period, as a multiple of that."""
    from scipy.optimize import minimize_scalar

    signals, n = _signals(equation.model, points / equation.scale[:, None]), points.shape[1]
    early, late = (np.linalg.norm(half.std(axis=1)) for half in np.array_split(signals, 2, axis=1))
    if late < max(AT_REST, early / 10):
        raise NoTorus("periodic", "the orbit settles on an equilibrium")
    if len(signals) > _SIGNALS:
        sketch = signals @ np.random.default_rng(0).standard_normal((n, _SIGNALS))
        signals = np.linalg.qr(sketch)[0].T @ signals
    signals = signals * np.hanning(n) ** 2
    sizes = np.linalg.norm(np.fft.rfft(signals, 4 * n), axis=0)
    turns = np.arange(len(sizes)) * samples / (4 * n)  # in one guess.period
    is_line = np.pad((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:]), 1) & (sizes > 1e-3 * sizes.max())
    lines = np.flatnonzero(is_line & (turns > 1 / WITHIN) & (turns < WITHIN))
    if not len(lines):
        strongest = equation.period / turns[1 + sizes[1:].argmax()]
        raise NoTorus("no-fit", f"the orbit has no period near guess.period; its strongest is {strongest:.4g}")
    best = turns[lines[(sizes[lines] / (1 + (np.log(turns[lines]) / NEARNESS) ** 2)).argmax()]]
    phases, width = -2j * np.pi * np.arange(n) / samples, turns[1]
    found = minimize_scalar(
        lambda offset: -np.linalg.norm(signals @ np.exp(phases * (best + offset))),
        bounds=(-width, width),
        method="bounded",
        options={"xatol": 1e-9},
    )
    return float(1 / (best + found.x))
