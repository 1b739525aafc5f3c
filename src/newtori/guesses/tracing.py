"""Following an orbit of a flow until it shows a whole torus. These functions run on one rank."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from newtori import profiling
from newtori.equations.flows import FlowEquation
from newtori.errors import NoTorus, Undefined
from newtori.guesses import lines
from newtori.guesses.frequencies import Fit

PERIODS = (64, 128, 256, 512)  # of the dominant motion, in each stretch that is tried
SAMPLES = 24  # in each of them
SETTLED, KEPT = 2e-3, 1e-6  # misfits at which to stop: for a first guess, and for an orbit whose frequencies are kept
ACCEPTED = 5e-2  # at the end
ROUGH, TIGHT = 1e-4, 1e-11  # the accuracy of the integration in those two cases
ORBIT_SAMPLES = 64  # in one period of a periodic orbit
CLOSES = 1e-3  # share of its size by which such an orbit may miss its start, and need no other try
_MOST_VALUES = 2**26  # numbers in one stretch


def follow(
    equation: FlowEquation,
    start: np.ndarray,
    transient: int | None,
    iterates: int | None,
    axes: int | None,
    keeps: bool,
) -> Fit:
    """The torus of the orbit, with frequencies for its shift. `transient` and `iterates` count periods.

    If it `keeps` its frequencies, as a conservative orbit does, they are measured with care.
    """
    with profiling.phase("map"):
        period, now, start = time_scale(equation, start, keeps)
        path, step = equation.trajectory(start, period, TIGHT if keeps else ROUGH), period / SAMPLES
        wait = period * (transient if transient is not None else 0 if keeps else PERIODS[0] / 2)
        lengths = [n for n in PERIODS if n == PERIODS[0] or n * SAMPLES * len(start) <= _MOST_VALUES]
        points = np.empty((len(start), 0))
        for length in [iterates] if iterates else lengths:
            points = points if keeps else points[:, :0]
            times = now + wait + step * np.arange(1, SAMPLES * length - points.shape[1] + 1)
            try:
                points = np.hstack([points, path.sampled(start, now, times)])
            except Undefined as reason:
                raise Undefined(f"from guess.start, {reason}") from None
            start, now, wait = points[:, -1], times[-1], 0.0
            fit = lines.torus_of(equation, points, step, now - step * (points.shape[1] - 1), axes)
            if fit and fit.misfit < (KEPT if keeps else SETTLED):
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


def time_scale(equation: FlowEquation, start: np.ndarray, keeps: bool) -> tuple[float, float, np.ndarray]:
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
        path = replace(equation.trajectory(start, span / 8, ROUGH), accuracy=TIGHT if keeps else ROUGH)
        points = path.sampled(start, now, now + span * np.arange(1, 513) / 512)
        start, now = points[:, -1], now + span
        cycles = lines.dominant_cycles(equation, points)
        if cycles is None:
            raise NoTorus("periodic", "the orbit settles on an equilibrium, not a torus")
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
