"""The functions of `kuramoto_kernels` in NumPy, for machines without numba. They take the same steps, more slowly."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from newtori import interruption
from newtori.integrators import exponential

Nonlinear = Callable[[np.ndarray], np.ndarray]


def _nonlinear(q: float, modes: int) -> Nonlinear:
    """For (points, k, modes): the state, and then any tangent vectors."""
    k, count = np.arange(1, modes + 1), 3 * modes // 2 + 1
    places = np.pi * (np.arange(count) + 0.5) / count
    into, back = np.sin(np.outer(k, places)), 4 * q / count * np.cos(np.outer(places, k)) * k

    def terms(a: np.ndarray) -> np.ndarray:
        u = (a.reshape(-1, modes) @ into).reshape(*a.shape[:2], count)
        products = u * u[:, :1]
        products[:, 1:] *= 2
        return (products.reshape(-1, count) @ back).reshape(a.shape)

    return terms


def _weights(function: Callable, q: float, modes: int, h: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """(rows, points, 1, modes)."""
    squares, (lengths, at) = (q * np.arange(1, modes + 1)) ** 2, np.unique(h, return_inverse=True)
    return np.stack([function(squares - squares**2, length, *others) for length in lengths], axis=1)[:, at, None]


def _step(a: np.ndarray, nonlinear: Nonlinear, w: np.ndarray) -> np.ndarray:
    growth, half, push = w[:3]
    first = half * a + push * (n0 := nonlinear(a))
    n2 = nonlinear(half * a + push * (n1 := nonlinear(first)))
    return a + (growth * a + w[3] * n0 + w[4] * (n1 + n2) + w[5] * nonlinear(half * first + push * (2 * n2 - n0)))


def _adams(a: np.ndarray, q: float, h: np.ndarray, steps: int, table: np.ndarray, parts: int) -> np.ndarray:
    order, modes, past = len(table) - 1, a.shape[-1], list[np.ndarray]()
    nonlinear, w = _nonlinear(q, modes), _weights(exponential.weights, q, modes, h / parts)
    v = _weights(exponential.adams_weights, q, modes, h, table) if steps >= order else w
    signs = [(-1) ** j * math.comb(order, j + 1) for j in range(order)]
    for _ in range(steps):
        interruption.check()
        past = [nonlinear(a), *past[: order - 1]]
        if len(past) < order:
            for _ in range(parts):
                a = _step(a, nonlinear, w)
        else:
            change = v[-1] * a + (v[:order] * (rates := np.array(past))).sum(axis=0)
            a = a + (change + v[order] * (nonlinear(a + change) - np.tensordot(signs, rates, 1)))
    return a


def advance(x: np.ndarray, q: float, h: np.ndarray, steps: int, table: np.ndarray, parts: int) -> np.ndarray:
    return _adams(x.T[:, None], q, h, steps, table, parts)[:, 0].T if x.size else x


def propagator(x: np.ndarray, q: float, h: np.ndarray, steps: int, table: np.ndarray) -> np.ndarray:
    modes, n = x.shape
    block = np.concatenate([x.T[:, None], np.broadcast_to(np.eye(modes), (n, modes, modes))], axis=1)
    return np.array((_adams(block, q, h, steps, table, 1) if n else block)[:, 1:].T, order="C")


def crossings(
    x: np.ndarray, q: float, h: float, count: int, patience: int, row: int, value: float, sign: int
) -> tuple[np.ndarray, np.ndarray]:
    modes, n = x.shape
    states, times = np.zeros((modes, n, count)), np.full((n, count), np.nan)
    a, nonlinear, w = x.T[:, None], _nonlinear(q, modes), _weights(exponential.weights, q, modes, np.array([h]))
    found, last, step = np.zeros(n, int), np.zeros(n, int), 0
    while (is_busy := (found < count) & (step - last < patience)).any():
        interruption.check()
        before, a = a, _step(a, nonlinear, w)
        at = np.flatnonzero(is_busy & (sign * (before[:, 0, row] - value) < 0) & (sign * (a[:, 0, row] - value) >= 0))
        states[:, at, found[at]], times[at, found[at]], last[at] = before[at, 0].T, step * h, step
        found[at] += 1
        step += 1
    return states, times


def is_cached() -> bool:
    return True


def compile_all() -> None:
    pass
