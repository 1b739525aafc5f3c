"""Dormand and Prince's method of order 8, with given steps, on many points at once.

The tableau is DOP853 of Hairer, Nørsett and Wanner, "Solving ordinary differential equations I", as SciPy has it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from newtori import interruption


def tableau() -> Any:
    from scipy.integrate import DOP853  # slow to import, and maps never need it

    return DOP853


def ends_of(steps: int | np.ndarray) -> np.ndarray:
    """The ends of the steps as fractions of the time, from 0 to 1, given those or a number of equal steps."""
    return steps if isinstance(steps, np.ndarray) else np.arange(steps + 1) / max(steps, 1)


def integrate(
    field: Callable[[Any, np.ndarray], np.ndarray], x: np.ndarray, time: Any, steps: int | np.ndarray
) -> np.ndarray:
    """x (..., n) after `time`, one value or one for each point, starting from t = 0."""
    rule, ends = tableau(), ends_of(steps)
    stages = np.empty((len(rule.B), x.size), x.dtype)
    shaped = stages.reshape(len(stages), *x.shape)
    lost = np.zeros_like(x)
    for start, share in zip(ends.tolist(), np.diff(ends).tolist(), strict=False):
        interruption.check()
        h = time * share
        for i, (a, c) in enumerate(zip(rule.A, rule.C, strict=True)):
            y = x + (a[:i] @ stages[:i]).reshape(x.shape) if i else x
            np.multiply(field((start + c * share) * time, y), h, out=shaped[i])
        # Compensated summation: an unstable orbit multiplies each rounding error.
        change = (rule.B @ stages).reshape(x.shape) + lost
        x, before = x + change, x
        lost = change - (x - before)
    return x
