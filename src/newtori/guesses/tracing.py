"""Following an orbit of a flow until it shows a whole torus. These functions run on one rank."""

from dataclasses import replace

import numpy as np

from newtori import profiling
from newtori.equations import FlowEquation
from newtori.errors import InputError, NoTorus, Undefined
from newtori.guesses import fitting
from newtori.guesses.frequencies import AMBIGUOUS, Fit
from newtori.guesses.group_action import without_drift
from newtori.guesses.samples import MOST_VALUES, Samples, lengthened, stretches
from newtori.integrators.trajectory import Trajectory

PERIODS = (64, 128, 256, 512)  # of the dominant motion, in each stretch that is tried
SAMPLES = 24  # in each of them, unless there is a faster motion
MOST_SAMPLES = 2**17  # in a stretch, unless the user asks for its length
SETTLED, KEPT = 2e-3, 1e-6  # misfits at which to stop: for a first guess, and for an orbit whose frequencies are kept
ACCEPTED = 5e-2  # at the end
ROUGH, TIGHT = 1e-4, 1e-11  # the accuracy of the integration in those two cases
FAINT = (1e-3, 1e-5)  # share of the orbit's size below which a fast motion is not sampled, in those two cases
AIMS = (1e-5, 1e-7)  # misfit below which no more modes are fitted, in those two cases
ORBIT_SAMPLES = 64  # in one period of a periodic orbit
CLOSES = 1e-3  # share of its size by which such an orbit may miss its start, and need no other try
_STILL = 1e-7  # spread, in the coordinates' scales, of an orbit that is at rest
_ONLY_DRIFTS = 1e-3  # share of its motion that is left of a relative equilibrium, in its own frame
_PROBED = 2  # periods in which the fastest motion is looked for
_BETWEEN = (3 - 5**0.5) / 2  # share of a step at which no aliased wave is in phase with its alias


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
    accuracy, brief = TIGHT if is_conservative else ROUGH, PERIODS[0] // 2
    is_brief = not (is_conservative or iterates or transient)  # many orbits settle in half the usual time
    if transient is None:
        transient = 0 if is_conservative else brief // 2 if is_brief else brief
    try:
        with profiling.phase("map"):
            period, now, start = time_scale(equation, start, accuracy)
            path = equation.trajectory(start, period, accuracy)
            if transient:
                start, now = (
                    path.sampled(start, now, now + period * np.arange(1, transient + 1))[:, -1],
                    now + period * transient,
                )
            samples = _samples_a_period(equation, path, start, now, period, FAINT[is_conservative])
    except Undefined as reason:
        raise Undefined(f"from guess.start, {reason}") from None
    step = period / samples

    def advance(x: np.ndarray, at: int, after: int, count: int) -> np.ndarray:
        return path.sampled(x, now + step * at, now + step * (after + np.arange(1, count + 1)))

    usual = [n for n in PERIODS if n == PERIODS[0] or n * samples <= min(MOST_VALUES / len(start), MOST_SAMPLES)]
    wanted = stretches([iterates] if iterates else usual, brief // 2 if is_brief else 0, is_conservative)
    wanted = [(0, brief), *wanted] if is_brief else wanted
    best: Fit | None = None
    for points, first in lengthened(advance, start, [(samples * i, samples * n) for i, n in wanted]):
        before, fit = best, fitted(equation, points, step, now + step * first, axes, is_conservative)
        best = fit if before is None or not is_conservative or (fit and fit.misfit < 3 * before.misfit) else before
        if fit is None or (points.shape[1] < samples * PERIODS[0] and is_brief and _is_periodic(fit, axes)):
            continue
        gains_nothing = before and before.misfit / 2 < fit.misfit < ACCEPTED / 10
        if (fit.misfit < (KEPT if is_conservative else SETTLED) or gains_nothing) and fit.ambiguity < AMBIGUOUS:
            break
    return accepted(best, axes, len(equation.forcing), "the orbit")


def fitted(
    equation: FlowEquation,
    points: np.ndarray,
    step: float,
    since: float,
    axes: int | None,
    is_conservative: bool,
    origin: float = 0.0,
) -> Fit | None:
    """The fit of samples (d, n) that are `step` apart from the time `since`, with `axes` internal angles if known.

    If the orbit drifts, its torus is put where it was at the time `origin`.
    """
    points, drifts, motion = without_drift(
        equation.model, equation.scale, since + step * np.arange(points.shape[1]), points, origin
    )
    if motion < _ONLY_DRIFTS and not (axes or len(equation.forcing)):
        no_angles = np.zeros((len(points), 0), int)
        return Fit(np.empty(0), no_angles, no_angles[:1], points[:, -1:] + 0j, 0.0, drifts=drifts)
    orbit, forcing, d = Samples(equation.model, points, equation.scale), equation.forcing, equation.dimension
    most = max(fitting.MOST_ANGLES - len(forcing), 0)
    if (axes or 0) > most:
        raise InputError(f"an orbit gives at most {most} angle(s) of this torus; for more, give guess.points")
    most = min(most, d // 2 if equation.calibration.symplectic else max(d - 1, len(equation.model.angles)))
    counts = [axes] if axes is not None else range(not len(forcing), most + 1)
    if not (fit := fitting.torus(orbit, forcing * step, counts, AIMS[is_conservative], has_no_aliases=True)):
        return None
    internal = fit.shift[: len(fit.shift) - len(forcing)] / step
    return replace(orbit.completed(fit, forcing * since), shift=np.concatenate([internal, forcing]), drifts=drifts)


def accepted(fit: Fit | None, axes: int | None, forced: int, what: str) -> Fit:
    """The fit of `what`, if that is a torus. Raises NoTorus otherwise."""
    if fit is None or fit.misfit > ACCEPTED:
        miss = f"the best misses it by {fit.misfit:.0%} of its size" if fit else "no frequency dominates it"
        raise NoTorus("no-fit", f"{what} fits no torus: {miss}")
    if _is_periodic(fit, axes):
        instead = f"for the orbit itself, set torus.dimension = {1 - forced}"
        if fit.misfit > SETTLED:
            raise NoTorus("no-fit", f"{what} shows only one frequency; {instead}")
        period = 2 * np.pi / fit.shift[0]
        raise NoTorus("periodic", f"{what} settles on a periodic orbit of period {period:.6g}, not a torus; {instead}")
    return fit


def _is_periodic(fit: Fit, axes: int | None) -> bool:
    """Whether it is a periodic orbit that was not asked for. One that drifts along a symmetry sweeps out a torus."""
    return len(fit.shift) < 2 and axes is None and not fit.drifts


def _samples_a_period(
    equation: FlowEquation, path: Trajectory, start: np.ndarray, now: float, period: float, faint: float
) -> int:
    """How many resolve the fastest motion: the orbit between them is within `faint` of their interpolant."""
    count, nodes = SAMPLES, np.arange(-5, 7)
    lagrange = [np.prod((_BETWEEN - nodes[nodes != i]) / (i - nodes[nodes != i])) for i in nodes]
    while 2 * count * PERIODS[0] <= min(MOST_VALUES / len(start), MOST_SAMPLES):
        times = np.add.outer(np.arange(1, _PROBED * count + 1), [0, _BETWEEN]).ravel()
        points = path.sampled(start, now, now + period / count * times) / equation.scale[:, None]
        between = np.lib.stride_tricks.sliding_window_view(points[:, ::2], len(nodes), axis=1) @ lagrange
        miss = np.linalg.norm(between - points[:, 1::2][:, -nodes[0] : -nodes[-1]]) / np.sqrt(between.shape[1])
        if miss <= faint * np.linalg.norm(np.minimum(points.std(axis=1), 1)) + path.accuracy:
            break
        count *= 2
    return count


def time_scale(equation: FlowEquation, start: np.ndarray, accuracy: float = ROUGH) -> tuple[float, float, np.ndarray]:
    """The period of the dominant motion beside any drift, and the time and point at which that was known."""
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
        still, _, motion = without_drift(equation.model, equation.scale, span * np.arange(512) / 512, points, 0.0)
        orbit = Samples(equation.model, still if motion > _ONLY_DRIFTS else points, equation.scale)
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
