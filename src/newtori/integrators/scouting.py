"""A first look at one iterate of one orbit, with SciPy's adaptive steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from newtori.errors import Undefined
from newtori.integrators.section import GRAZING, Crossing, finite

MOST_STEPS = 5000  # adaptive ones, at six digits, for one iterate
FEWEST_STEPS = 12


class Survey(NamedTuple):
    time: float  # of the iterate
    steps: int  # equal ones that give a few digits
    image: np.ndarray  # (d, 1)
    extent: np.ndarray  # the largest modulus of each coordinate on the way


def survey(
    field: Callable[[float, np.ndarray], np.ndarray],
    start: np.ndarray,
    scale: np.ndarray,
    end: float | Crossing,
    label: str,
) -> Survey:
    """Follows `start` (d, 1) for a period, or to a section."""
    from scipy.integrate import DOP853

    crossing = end if isinstance(end, Crossing) else None
    # From off the section, the arrival is itself iterated, and an unstable orbit magnifies its error.
    accuracy = 1e-10 if crossing and not crossing.holds(start) else 1e-6
    steps: list[float] = []
    extent = abs(start[:, 0])
    with np.errstate(all="ignore"):
        stepper = DOP853(
            lambda t, y: finite(field(t, y[:, None]), label)[:, 0],
            *(0.0, start[:, 0], 1e30 if crossing else end),
            rtol=accuracy,
            atol=accuracy / 1000 * scale,
        )
        while stepper.status == "running" and len(steps) < MOST_STEPS:
            before = stepper.y
            stepper.step()
            if stepper.status == "failed":
                raise Undefined(f"an orbit of {label} blows up at t = {stepper.t:.6g}")
            steps.append(stepper.step_size)
            extent = np.maximum(extent, abs(stepper.y))
            if crossing.crossed(before, stepper.y) if crossing else stepper.status == "finished":
                shortest = min(steps[_first_real(steps) : -1], default=stepper.t)
                count = min(max(FEWEST_STEPS, math.ceil(stepper.t / shortest)), 10 * len(steps) + FEWEST_STEPS)
                image = _last_crossing(stepper, crossing) if crossing else stepper.y[:, None]
                return Survey(stepper.t, count, image, extent)
    if not crossing:
        raise Undefined(f"{label} is too stiff: one period takes over {MOST_STEPS} steps")
    velocity = field(0.0, start)
    if crossing.holds(start) and abs(crossing.steepness(velocity)[0]) <= GRAZING:
        how = "grazes the section" if velocity.any() else "rests at an equilibrium"
        raise Undefined(f"an orbit of {label} {how} where it starts, and never returns")
    raise crossing.no_return()


def _first_real(steps: list[float]) -> int:
    """The first steps only feel their way, growing as fast as they may."""
    return next((i for i in range(3, len(steps) - 1) if steps[i + 1] < 3 * steps[i]), len(steps))


def _last_crossing(stepper: Any, crossing: Crossing) -> np.ndarray:
    path, before, after = stepper.dense_output(), stepper.t_old, stepper.t
    for _ in range(40):
        middle = (before + after) / 2
        before, after = (middle, after) if crossing.height(path(middle)) < 0 else (before, middle)
    return path(after)[:, None]
