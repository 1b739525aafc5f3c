"""Frequency analysis of an orbit, and the Fourier series that fits it best.

Laskar, "Frequency analysis for multi-dimensional systems", Physica D 67 (1993).
"""

from dataclasses import dataclass

import numpy as np

from newtori.arrays import birkhoff_weights
from newtori.equations.covering import ONCE, Covering


def unwrap(angle: np.ndarray) -> np.ndarray:
    """An angle made continuous, by cutting the circle of its increments where they leave the widest gap."""
    steps = np.diff(angle) % (2 * np.pi)
    ordered = np.sort(steps)
    gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
    steps[steps > ordered[gaps.argmax()]] -= 2 * np.pi
    steps -= 2 * np.pi * np.rint(steps.mean() / (2 * np.pi))
    # Whole turns are added to the data themselves, because a running sum would gather rounding errors.
    turns = np.rint((np.concatenate([[0], np.cumsum(steps)]) + angle[0] - angle) / (2 * np.pi))
    return angle + 2 * np.pi * turns


def peaks(signals: np.ndarray, count: int) -> list[float]:
    """Up to `count` frequencies in (0, π) of the rows of `signals`, strongest first."""
    n = signals.shape[1]
    weights, j = birkhoff_weights(n), np.arange(n) - (n - 1) / 2
    residual = signals - (signals @ weights)[:, None]
    found: list[float] = []
    faintest = 1e-16 * (residual**2 @ weights).sum() + 1e-26
    for _ in range(count):
        power = (abs(np.fft.rfft(residual * weights, 8 * n)) ** 2).sum(axis=0)
        if power.max() < faintest:
            break
        frequency = 2 * np.pi * power.argmax() / (8 * n)
        for _ in range(5):  # Newton's method for the top of the peak
            wave = weights * np.exp(-1j * frequency * j)
            a, b, c = residual @ wave, residual @ (-1j * j * wave), residual @ (-(j**2) * wave)
            curvature = (np.vdot(b, b) + np.vdot(a, c)).real
            frequency -= np.clip(np.vdot(a, b).real / curvature, -1 / n, 1 / n) if curvature < 0 else 0.0
        residual = residual - 2 * np.outer(a, np.exp(1j * frequency * j)).real
        found.append(float(frequency))
    return found


@dataclass(frozen=True)
class Fit:
    """x_j ≈ winding · jω + Re Σ terms[:, i] exp(i k[i]·jω), with the root-mean-square `misfit`."""

    shift: np.ndarray  # ω: (m,), with the forced angles last
    winding: np.ndarray  # (d, m)
    k: np.ndarray  # (modes, m)
    terms: np.ndarray  # (d, modes)
    misfit: float
    is_sharp: bool = False  # whether the terms are those of a spline through the iterates
    power: int = 1  # if the torus is one of a chain, and j counts those iterates
    covering: Covering = ONCE


def fit(points: np.ndarray, shift: np.ndarray, winding: np.ndarray, k: np.ndarray, steps: int, internal: int) -> Fit:
    """Least squares with the modes ±k, after so many Gauss–Newton `steps` for the first `internal` shifts.

    `points` (d, n) must be unwrapped to advance by about winding · shift each sample.
    """
    n = points.shape[1]
    j = np.arange(n)
    roots = np.sin(np.pi * (j + 0.5) / n) ** (2 if n > 8 * len(k) else 0.5)  # of the weights
    roots /= np.linalg.norm(roots)
    for remaining in range(steps, -1, -1):
        waves = np.exp(1j * np.outer(j, k @ shift))
        basis = np.hstack([np.ones((n, 1)), waves.real, waves.imag]) * roots[:, None]
        normal = basis.T @ basis
        normal[np.diag_indices_from(normal)] += 1e-12 * np.concatenate([[0], *[(k**2).sum(axis=1)] * 2])
        data = (points - np.outer(winding @ shift, j)).T * roots[:, None]
        solution = np.linalg.solve(normal, basis.T @ data)
        residual, terms = data - basis @ solution, solution[1 : len(k) + 1] - 1j * solution[len(k) + 1 :]
        if remaining:
            tangents = [(waves @ (1j * k[:, [i]] * terms)).real + winding[:, i] for i in range(internal)]
            slopes = np.hstack(tangents) * (j * roots)[:, None]
            slopes -= basis @ np.linalg.solve(normal, basis.T @ slopes)
            columns = slopes.reshape(n, internal, -1).swapaxes(1, 2).reshape(-1, internal)
            change = np.clip(np.linalg.lstsq(columns, residual.ravel(), rcond=None)[0], -1 / n, 1 / n)
            shift = shift + np.pad(change, (0, len(shift) - internal))
    k, terms = np.vstack([np.zeros_like(k[:1]), k]), np.vstack([solution[:1], terms]).T
    return Fit(shift % (2 * np.pi), winding, k, terms, float(np.linalg.norm(residual)))
