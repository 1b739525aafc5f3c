"""Following an orbit of a flow until it shows a whole torus. These functions run on one rank."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from newtori import profiling
from newtori.errors import NoTorus, Undefined
from newtori.guesses import lines
from newtori.guesses.frequencies import Fit
from newtori.integrators.trajectory import STIFF, Trajectory
from newtori.systems import sparsity
from newtori.systems.whole import WholeFlow

PERIODS = (64, 128, 256, 512)  # of the dominant motion, in each stretch that is tried
SAMPLES = 24  # in each of them
SETTLED, KEPT = 2e-3, 1e-6  # misfits at which to stop: for a first guess, and for an orbit whose frequencies are kept
ACCEPTED = 5e-2  # at the end
ROUGH, TIGHT = 1e-4, 1e-11  # the accuracy of the integration in those two cases
_MOST_VALUES = 2**26  # numbers in one stretch


def trajectory(system: WholeFlow, start: np.ndarray, period: float, accuracy: float) -> Trajectory:
    """With a method that suits the field near `start`, for a motion of about this period."""
    from scipy import sparse

    def angles(t: float) -> np.ndarray:
        return system.forcing[:, None] * t

    def jacobian(t: float, y: np.ndarray) -> Any:
        scaled = sparsity.mean(system, y[:, None], angles(t))
        return sparse.csc_matrix(sparse.diags(system.scale * system.rate) @ scaled @ sparse.diags(1 / system.scale))

    product, vector = (
        sparsity.mean_product(system, start[:, None], angles(0)),
        np.random.default_rng(0).random((len(start), 1)),
    )
    growth = []
    for _ in range(12):
        vector = product(vector / (np.linalg.norm(vector) + 1e-300))
        growth.append(np.linalg.norm(vector))
    is_stiff = np.sqrt(growth[-1] * growth[-2]) * system.rate * period / (2 * np.pi) > STIFF
    code = getattr(system.source, "compiled", None), np.zeros((len(system.source.forcing), 1))
    path = Trajectory(system.velocity(start), jacobian, system.scale, bool(is_stiff), accuracy, system.label, *code)
    return replace(path, has_angles=bool(system.angles))


def follow(
    system: WholeFlow, start: np.ndarray, transient: int | None, iterates: int | None, axes: int | None, keeps: bool
) -> Fit:
    """The torus of the orbit, with frequencies for its shift. `transient` and `iterates` count periods.

    If it `keeps` its frequencies, as a conservative orbit does, they are measured with care.
    """
    with profiling.phase("map"):
        period, now, start = time_scale(system, start, keeps)
        path, step = trajectory(system, start, period, TIGHT if keeps else ROUGH), period / SAMPLES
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
            fit = lines.torus_of(system, points, step, now - step * (points.shape[1] - 1), axes)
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


def time_scale(system: WholeFlow, start: np.ndarray, keeps: bool) -> tuple[float, float, np.ndarray]:
    """The period of the dominant motion, and the time and point at which that was known."""
    speed = np.linalg.norm(system.velocity(start)(0.0, start) / system.scale) / (
        np.linalg.norm(start / system.scale) + 1e-3
    )
    if len(system.forcing):
        span = 8 * np.pi / abs(system.forcing).min()
    elif not speed:
        raise NoTorus("periodic", "the orbit rests at an equilibrium, not a torus")
    else:
        span = 2 * np.pi / max(float(speed), 1e-3)
    now, fastest = 0.0, abs(system.forcing).max(initial=0)
    for _ in range(24):
        path = replace(trajectory(system, start, span / 8, ROUGH), accuracy=TIGHT if keeps else ROUGH)
        points = path.sampled(start, now, now + span * np.arange(1, 513) / 512)
        start, now = points[:, -1], now + span
        cycles = lines.dominant_cycles(system, points)
        if cycles is None:
            raise NoTorus("periodic", "the orbit settles on an equilibrium, not a torus")
        if 4 <= cycles <= 64 or (fastest and cycles < 4):
            return 2 * np.pi / max(2 * np.pi * cycles / span, fastest), now, start
        span *= 3 if cycles < 4 else 1 / 6
    raise NoTorus("no-fit", "the orbit does not oscillate")
