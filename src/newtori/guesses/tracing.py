"""Following an orbit of a flow until it shows a whole torus. These functions run on one rank."""

import itertools
from dataclasses import replace

import numpy as np

from newtori import profiling
from newtori.arrays import birkhoff_weights, wrap
from newtori.equations import FlowEquation, lattice
from newtori.errors import NoTorus, Undefined
from newtori.guesses import frequencies
from newtori.guesses.frequencies import Fit
from newtori.guesses.samples import MOST_VALUES, Samples, lengthened

PERIODS = (64, 128, 256, 512)  # of the dominant motion, in each stretch that is tried
SAMPLES = 24  # in each of them
SETTLED, KEPT = 2e-3, 1e-6  # misfits at which to stop: for a first guess, and for an orbit whose frequencies are kept
ACCEPTED = 5e-2  # at the end
ROUGH, TIGHT = 1e-4, 1e-11  # the accuracy of the integration in those two cases
ORBIT_SAMPLES = 64  # in one period of a periodic orbit
CLOSES = 1e-3  # share of its size by which such an orbit may miss its start, and need no other try
HARMONICS = (11, 9, 4, 2)  # the largest |k_i| fitted, for 1 to 4 angles
LINES, CANDIDATES = 20, 8  # spectral lines that are looked at, and that may be basic frequencies
_STILL = 1e-7  # spread, in the coordinates' scales, of an orbit that is at rest
_UNEXPLAINED = 30  # the order |k| that a line counts as, if it is no k·ω


def follow(
    equation: FlowEquation,
    start: np.ndarray,
    transient: int | None,
    iterates: int | None,
    axes: int | None,
    is_conservative: bool,
) -> Fit:
    """The torus of the orbit of `start` (d,), with frequencies for its shift. `transient` and `iterates` count periods.

    The frequencies of a conservative orbit are kept by the solver, so they are measured with care.
    """
    accuracy = TIGHT if is_conservative else ROUGH
    with profiling.phase("map"):
        period, now, start = time_scale(equation, start, accuracy)
        path, step = equation.trajectory(start, period, accuracy), period / SAMPLES

    def advance(x: np.ndarray, at: int, after: int, count: int) -> np.ndarray:
        return path.sampled(x, now + step * at, now + step * (after + np.arange(1, count + 1)))

    if transient is None:
        transient = 0 if is_conservative else PERIODS[0] // 2
    usual = [n for n in PERIODS if n == PERIODS[0] or n * SAMPLES * len(start) <= MOST_VALUES]
    lengths = [SAMPLES * n for n in ([iterates] if iterates else usual)]
    for points, first in lengthened(advance, start, lengths, SAMPLES * transient, is_conservative):
        fit = _torus(equation, points, step, now + step * first, axes)
        if fit and fit.misfit < (KEPT if is_conservative else SETTLED):
            break
    if fit is None or fit.misfit > ACCEPTED:
        miss = f"the best misses it by {fit.misfit:.0%} of its size" if fit else "no frequency dominates it"
        raise NoTorus("no-fit", f"the orbit fits no torus: {miss}")
    if len(fit.shift) < 2 and axes is None:
        if fit.misfit > SETTLED:
            raise NoTorus("no-fit", "the orbit shows only one frequency")
        raise NoTorus(
            "periodic", f"the orbit settles on a periodic orbit of period {2 * np.pi / fit.shift[0]:.6g}, not a torus"
        )
    return fit


def time_scale(equation: FlowEquation, start: np.ndarray, accuracy: float = ROUGH) -> tuple[float, float, np.ndarray]:
    """The period of the dominant motion, and the time and point at which that was known."""
    velocity = equation.image(start[:, None], 0 * equation.forcing[:, None])[0][:, 0]
    speed = np.linalg.norm(velocity / equation.scale) / (np.linalg.norm(start / equation.scale) + 1e-3)
    if len(equation.forcing):
        span = 8 * np.pi / abs(equation.forcing).min()
    elif not speed:
        raise NoTorus("periodic", "the orbit rests at an equilibrium, not a torus")
    else:
        span = 2 * np.pi / max(float(speed), 1e-3)
    now, fastest = 0.0, abs(equation.forcing).max(initial=0)
    for _ in range(24):
        path = replace(equation.trajectory(start, span / 8, ROUGH), accuracy=accuracy)
        points = path.sampled(start, now, now + span * np.arange(1, 513) / 512)
        start, now = points[:, -1], now + span
        orbit = Samples(equation.model, points, equation.scale)
        if not orbit.rates.any() and np.linalg.norm(orbit.signals[:, orbit.n // 2 :].std(axis=1)) < _STILL:
            raise NoTorus("periodic", "the orbit settles on an equilibrium, not a torus")
        spectrum = np.fft.rfft((orbit.signals - orbit.signals.mean(axis=1, keepdims=True)) * np.hanning(orbit.n))
        cycles = max(float(np.linalg.norm(spectrum, axis=0).argmax()), abs(orbit.rates).max() * orbit.n / (2 * np.pi))
        if 4 <= cycles <= 64 or (fastest and cycles < 4):
            return 2 * np.pi / max(2 * np.pi * cycles / span, fastest), now, start
        span *= 3 if cycles < 4 else 1 / 6
    raise NoTorus("no-fit", "the orbit does not oscillate")


def rough_orbit(equation: FlowEquation, point: np.ndarray, period: float) -> np.ndarray:
    """Points (d, ORBIT_SAMPLES) of one period of the orbit through a point, with the gap spread evenly along it.

    A very unstable orbit is lost before it closes, but half a period forward and half backward meet.
    """
    path, n, scale = equation.trajectory(point, period, 1e-10), ORBIT_SAMPLES, equation.scale
    path = replace(path, accuracy=1e-6) if path.is_stiff else path
    times, tries = period * np.arange(1, n + 1) / n, []
    for ahead in (n,) if path.is_stiff else (n // 2, n):
        try:
            forward = path.sampled(point, 0.0, times[:ahead])
            back = path.sampled(point, 0.0, -times[: n - ahead]) if ahead < n else point[:, None][:, :0]
        except Undefined:
            continue
        points = np.column_stack([back[:, ::-1], point, forward])
        miss = equation.model.difference(points[:, -1], points[:, 0])
        points = np.roll((points - np.outer(miss, np.arange(n + 1) / n))[:, :-1], ahead - n, axis=1)
        tries.append((abs(miss / scale).max() / max(np.ptp(points / scale[:, None], axis=1).max(), 1e-9), points))
        if tries[-1][0] < CLOSES:
            break
    if not tries:
        raise Undefined(f"from guess.periodic, an orbit of {equation.model.label} blows up within a period")
    return min(tries, key=lambda each: each[0])[1]


def _torus(equation: FlowEquation, points: np.ndarray, step: float, since: float, axes: int | None) -> Fit | None:
    """The fit of samples (d, n) that are `step` apart from the time `since`, with `axes` internal angles if known."""
    orbit, forced = Samples(equation.model, points, equation.scale), equation.forcing * step
    lines, resolution = np.array(frequencies.peaks(orbit.signals, LINES)), 2 * np.pi / orbit.n
    weights = birkhoff_weights(orbit.n) * np.exp(-1j * np.outer(lines, np.arange(orbit.n)))
    sizes = np.linalg.norm((orbit.signals - orbit.signals.mean(axis=1, keepdims=True)) @ weights.T, axis=0)
    rates = np.sort(orbit.rates[orbit.rates != 0])  # locked angles have one rate, as far as the window can tell
    rates = rates[np.diff(rates, prepend=-np.inf) * orbit.n > 2][:CANDIDATES]
    lines, sizes = np.append(rates, lines), np.append(np.ones(len(rates)), sizes)
    best = None
    for internal in [axes] if axes is not None else range(not len(forced), len(HARMONICS) - len(forced) + 1):
        k = lattice(internal + len(forced), HARMONICS[min(internal + len(forced), len(HARMONICS)) - 1])
        shift = _basic_frequencies(lines, sizes, forced, k, 0.3 * resolution)
        if best and shift is not None and _are_harmonics(shift[:internal], best.shift, 0.02 * resolution):
            break
        fit = None
        if shift is not None and len(k := _resolved(k, shift, orbit.n)):
            fit = orbit.fit(shift, k, 2 if internal else 0, internal)
        is_better = fit and (best is None or fit.misfit < best.misfit / 10)
        best = fit if is_better else best
        if best and best.misfit < (1e-5 if is_better else 0.02):
            break
    if best is None:
        return None
    shift = np.concatenate([wrap(best.shift[: len(best.shift) - len(forced)]) / step, equation.forcing])
    return replace(orbit.completed(best, equation.forcing * since), shift=shift)


def _basic_frequencies(
    lines: np.ndarray, sizes: np.ndarray, forced: np.ndarray, k: np.ndarray, slack: float
) -> np.ndarray | None:
    """The ω, of some lines and then the forced frequencies, that gives the lines as k·ω at the least Σ size · |k|."""
    orders, internal = abs(k).sum(axis=1), k.shape[1] - len(forced)

    def cost(shift: np.ndarray) -> float:
        if abs(k[orders <= 3] @ shift).min() < 3 * slack:
            return np.inf
        is_given = abs(abs(k @ shift)[:, None] - abs(lines)) < slack
        return float(sizes @ np.where(is_given, orders[:, None], _UNEXPLAINED).min(axis=0))

    options = [np.array([*sorted(chosen), *forced]) for chosen in itertools.combinations(lines[:CANDIDATES], internal)]
    best = min(options, key=cost, default=None)
    return None if best is None or (internal and cost(best) == np.inf) else best


def _are_harmonics(lines: np.ndarray, shift: np.ndarray, slack: float) -> bool:
    """Whether each line is some k·shift, if only at an order that was too high to fit."""
    harmonics = abs(wrap(lattice(len(shift), 2 * HARMONICS[len(shift) - 1]) @ shift))
    return bool((abs(harmonics[:, None] - lines).min(axis=0) < slack).all())


def _resolved(k: np.ndarray, shift: np.ndarray, n: int) -> np.ndarray:
    """The modes whose k·shift n samples can tell from zero, and from that of each earlier mode."""
    k_shift, kept = abs(k @ shift), list[int]()
    for i in np.flatnonzero((3 * np.pi / n < k_shift) & (k_shift < np.pi)).tolist():
        if (abs(k_shift[kept] - k_shift[i]) * n > 3 * np.pi).all():
            kept.append(i)
    return k[kept[: n // 6]]
