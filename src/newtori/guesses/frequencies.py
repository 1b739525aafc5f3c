"""The spectral lines of an orbit, and the Fourier series that stands for it.

Laskar, "Frequency analysis for multi-dimensional systems", Physica D 67 (1993).
"""

from dataclasses import dataclass

import numpy as np

from newtori.equations.covering import ONCE, Covering
from newtori.guesses.window import Window

AMBIGUOUS = 3e-3  # `Fit.ambiguity` from which a longer orbit is worth its cost
_CLEAR = 0.03  # share of the highest peak above which another is none of its side lobes
_PASSES = 6  # over the spectrum, each of which takes out the peaks that stand clear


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


def peaks(window: Window, signals: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` frequencies in (0, π) of the rows of `signals`, strongest first, and their amplitudes."""
    residual, u = signals - (signals @ window.weights)[:, None], window.times
    faintest = 1e-8 * np.sqrt((residual**2 @ window.weights).sum()) + 1e-13
    lines, sizes = np.empty(0), np.empty(0)
    for _ in range(_PASSES):
        spectrum = window.spectrum(residual)
        inner = spectrum[1:-1]
        is_top = (inner > spectrum[:-2]) & (inner >= spectrum[2:]) & (inner > max(_CLEAR * inner.max(), faintest))
        tops = np.flatnonzero(is_top)[np.argsort(-inner[is_top])][:count]
        if len(lines) >= count or not len(tops):
            break
        found = np.pi * (tops + 1) / (len(spectrum) - 1)
        moments = np.vstack([residual * (window.weights * u**power) for power in range(3)])
        for _ in range(3):  # Newton's method for the top of each peak
            a, b, c = window.analysis(moments, found).reshape(3, len(signals), -1)
            slope, curvature = (a.conj() * b).imag.sum(axis=0), (abs(b) ** 2 - (a.conj() * c).real).sum(axis=0)
            found = found - np.clip(slope / np.where(curvature < 0, curvature, np.inf), -1 / window.n, 1 / window.n)
        residual = residual - window.synthesis(2 * a, found)
        is_new = abs(found[:, None] - lines).min(axis=1, initial=np.inf) > 2 * window.resolution
        lines, sizes = np.append(lines, found[is_new]), np.append(sizes, 2 * np.linalg.norm(a, axis=0)[is_new])
    order = np.argsort(-sizes)[:count]
    return lines[order], sizes[order]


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
    drifts: tuple[float, ...] | None = None  # of the frame in which the orbit was fitted, if that is not the model's
    ambiguity: float = 0.0  # share of the torus in terms that may belong to other modes, for all that the orbit shows
