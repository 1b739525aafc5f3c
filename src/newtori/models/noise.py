"""Measuring the rounding errors of a function, from its second differences over a tiny step."""

import numpy as np

_STEP = 1e-11  # in the scales; so small that the curvature of a smooth function is lost in its rounding errors


def either_side(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Points (d, 2n): first x + h and then x − h, for the points x (d, n) and a tiny random h."""
    step = _STEP * scale[:, None] * np.random.default_rng(0).uniform(-1, 1, x.shape)
    return np.hstack([x + step, x - step])


def of_rows(values: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """The root-mean-square rounding error of each row, from a function's values at x and at `either_side(x)`."""
    ahead, behind = np.split(beside, 2, axis=1)
    squares = np.nan_to_num((ahead - values) + (behind - values), posinf=0, neginf=0) ** 2
    return np.sqrt(squares.mean(axis=1) / 6)


def of_points(x: np.ndarray) -> np.ndarray:
    """Random errors of the size that points (d, n) have from their last digit, and from the FFT that gave them."""
    sizes = np.hypot(np.spacing(x) / 12**0.5, 2.5e-16 * x.std(axis=1, keepdims=True))
    return sizes * np.random.default_rng(0).choice([-1, 1], x.shape)
