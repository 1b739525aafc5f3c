"""Compiled exponential time differencing for Kuramoto–Sivashinsky: Adams steps, started by those of four stages.

The equation is a_k' = (κ² − κ⁴) a_k − κ Σ_j a_j a_{k−j}, with κ = k·q and a_{−j} = −a_j. Orbits advance in
packs of LANES, one in each SIMD lane, with the modes along the first axis.
"""

import math
import sys
from pathlib import Path

import numpy as np

from newtori.integrators import exponential
from newtori.integrators.caching import folder, kernel
from newtori.systems.simd import LANES, sum_products


@kernel
def _rates(q: float, modes: int) -> np.ndarray:
    squares = (q * np.arange(1, modes + 1)) ** 2
    return squares - squares**2


@kernel
def weights(q: float, modes: int, h: float) -> np.ndarray:
    return exponential.weights(_rates(q, modes), h)


@kernel
def _nonlinear(a: np.ndarray, q: float, out: np.ndarray) -> None:
    """Of one flattened pack."""
    modes = len(a) // LANES
    for k in range(1, modes + 1):
        sum_products(out, k - 1, a, k, modes - k, (k - 1) // 2)
    for k in range(1, modes + 1):
        at, middle = np.uint64((k - 1) * LANES), np.uint64(max(k // 2 - 1, 0) * LANES)
        for lane in range(np.uint64(LANES)):
            out[at + lane] = q * k * (2 * out[at + lane] - (1 - k % 2) * a[middle + lane] ** 2)


@kernel
def _linearised(block: np.ndarray, q: float, out: np.ndarray) -> None:
    """Of a flattened matrix whose first row is the state, and whose other rows are tangent vectors."""
    modes = int(math.sqrt(len(block)))
    odd = np.zeros(3 * modes + 1)  # a_j at index modes + j
    for j in range(modes):
        odd[modes + j + 1], odd[modes - j - 1] = block[j], -block[j]
    transposed = np.empty((modes, modes))
    for j in range(modes):
        row, ahead, behind = transposed[j], odd[modes + j + 2 :], odd[modes - j :]
        for k in range(modes):
            row[k] = 2 * q * (k + 1) * (ahead[k] - behind[k])
    np.dot(block.reshape(modes + 1, modes), transposed, out.reshape(modes + 1, modes))
    for k in range(modes):
        out[k] /= 2  # the term is quadratic in the state


@kernel
def _step(a: np.ndarray, q: float, w: np.ndarray, work: np.ndarray, tangents: bool) -> None:
    n0, n1, n2, n3, first, stage = work[0], work[1], work[2], work[3], work[4], work[5]
    growth, half, push = w[0], w[1], w[2]
    _linearised(a, q, n0) if tangents else _nonlinear(a, q, n0)
    for i in range(len(a)):
        first[i] = half[i] * a[i] + push[i] * n0[i]
    _linearised(first, q, n1) if tangents else _nonlinear(first, q, n1)
    for i in range(len(a)):
        stage[i] = half[i] * a[i] + push[i] * n1[i]
    _linearised(stage, q, n2) if tangents else _nonlinear(stage, q, n2)
    for i in range(len(a)):
        stage[i] = half[i] * first[i] + push[i] * (2 * n2[i] - n0[i])
    _linearised(stage, q, n3) if tangents else _nonlinear(stage, q, n3)
    w0, w1, w2 = w[3], w[4], w[5]
    for i in range(len(a)):
        stage[i] = growth[i] * a[i] + w0[i] * n0[i] + w1[i] * (n1[i] + n2[i]) + w2[i] * n3[i]
    for i in range(len(a)):
        a[i] += stage[i]


@kernel
def _adams(a: np.ndarray, q: float, w: np.ndarray, v: np.ndarray, steps: int, parts: int, tangents: bool) -> None:
    """Predict, evaluate, correct, evaluate, with the weights v. The first steps are in `parts`, with those of w."""
    order, size = len(v) - 2, len(a)
    past, work, signs = np.empty((order, size)), np.empty((6, size)), np.empty(order)
    change, ahead, rate, predicted, growth, last = work[0], work[1], work[2], work[3], v[order + 1], v[order]
    signs[0] = order
    for j in range(1, order):  # which carry a polynomial one step on
        signs[j] = -signs[j - 1] * (order - j) / (j + 1)
    for step in range(steps):
        _linearised(a, q, past[step % order]) if tangents else _nonlinear(a, q, past[step % order])
        if step < order - 1:
            for _ in range(parts):
                _step(a, q, w, work, tangents)
            continue
        for i in range(size):
            change[i], ahead[i] = growth[i] * a[i], 0.0
        for j in range(0, order, 2):
            one, two, first, second = past[(step - j) % order], past[(step - j - 1) % order], v[j], v[j + 1]
            odd, even = signs[j], signs[j + 1]
            for i in range(size):
                change[i] += first[i] * one[i] + second[i] * two[i]
            for i in range(size):
                ahead[i] += odd * one[i] + even * two[i]
        for i in range(size):
            predicted[i] = a[i] + change[i]
        _linearised(predicted, q, rate) if tangents else _nonlinear(predicted, q, rate)
        for i in range(size):
            a[i] += change[i] + last[i] * (rate[i] - ahead[i])


@kernel
def _pack(x: np.ndarray, start: int, q: float, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points from `start` on, padded with the last, and their weights."""
    modes, n = x.shape
    a, w = np.empty(modes * LANES), np.empty((6, modes * LANES))
    for lane in range(LANES):
        point = min(start + lane, n - 1)
        own = weights(q, modes, h[point])
        for k in range(modes):
            a[k * LANES + lane] = x[k, point]
            for i in range(6):
                w[i, k * LANES + lane] = own[i, k]
    return a, w


@kernel
def advance(x: np.ndarray, q: float, h: np.ndarray, steps: int, table: np.ndarray, parts: int) -> np.ndarray:
    """The points (modes, n) after `steps` steps, each of its own length h (n,)."""
    modes, n = x.shape
    result, v = np.empty((modes, n)), np.empty((len(table) + 1, modes * LANES))
    for start in range(0, n, LANES):
        a, w = _pack(x, start, q, h / parts)
        for lane in range(LANES * (steps >= len(table) - 1)):
            v[:, lane::LANES] = exponential.adams_weights(_rates(q, modes), h[min(start + lane, n - 1)], table)
        _adams(a, q, w, v, steps, parts, False)
        for lane in range(min(LANES, n - start)):
            for k in range(modes):
                result[k, start + lane] = a[k * LANES + lane]
    return result


@kernel
def crossings(
    x: np.ndarray, q: float, h: float, count: int, patience: int, row: int, value: float, sign: int
) -> tuple[np.ndarray, np.ndarray]:
    """The states just before each orbit's next `count` crossings, (modes, n, count), and their times.

    An orbit that takes more than `patience` steps to return is given up, and its times are NaN.
    """
    modes, n = x.shape
    states, times = np.zeros((modes, n, count)), np.full((n, count), np.nan)
    work, before = np.empty((6, modes * LANES)), np.empty(modes * LANES)
    for start in range(0, n, LANES):
        a, w = _pack(x, start, q, np.full(n, h))
        found, last = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
        step, busy = 0, True
        while busy:
            for i in range(len(a)):
                before[i] = a[i]
            _step(a, q, w, work, False)
            busy = False
            for lane in range(min(LANES, n - start)):
                if found[lane] < count and step - last[lane] < patience:
                    busy = True
                    if sign * (before[row * LANES + lane] - value) < 0 <= sign * (a[row * LANES + lane] - value):
                        for k in range(modes):
                            states[k, start + lane, found[lane]] = before[k * LANES + lane]
                        times[start + lane, found[lane]] = step * h
                        found[lane] += 1
                        last[lane] = step
            step += 1
    return states, times


@kernel
def propagator(x: np.ndarray, q: float, h: np.ndarray, steps: int, table: np.ndarray) -> np.ndarray:
    """The derivative of `advance`, (modes, modes, n). The tangent equations are one matrix product a stage."""
    modes, n = x.shape
    size = (modes + 1) * modes
    result, w, v = np.empty((modes, modes, n)), np.empty((6, size)), np.empty((len(table) + 1, size))
    for point in range(n):
        own, many = weights(q, modes, h[point]), exponential.adams_weights(_rates(q, modes), h[point], table)
        block = np.zeros(size)
        for k in range(modes):
            block[k], block[(k + 1) * modes + k] = x[k, point], 1.0
        for start in range(0, size, modes):
            w[:, start : start + modes], v[:, start : start + modes] = own, many
        _adams(block, q, w, v, steps, 1, True)
        for k in range(modes):
            for j in range(modes):
                result[k, j, point] = block[(j + 1) * modes + k]
    return result


def is_cached() -> bool:
    """Whether the kernels can be loaded without compiling them, as far as the dates of the files tell."""
    if folder() is None:  # there is nothing to wait for
        return True
    written, version = Path(__file__).stat().st_mtime, f"py{sys.version_info.major}{sys.version_info.minor}"
    for each in (advance, crossings, propagator):
        indices = Path(each.stats.cache_path).glob(f"kuramoto_kernels.{each.__name__}-*.{version}*.nbi")
        if not any(index.stat().st_mtime >= written for index in indices):
            return False
    return True


def compile_all() -> None:
    x, h = np.zeros((3, 1)), np.ones(1)
    advance(x, 1.0, h, 0, exponential.adams(2), 1)
    crossings(x, 1.0, 1.0, 1, 1, 0, 0.0, 1)
    propagator(x, 1.0, h, 0, exponential.adams(2))
