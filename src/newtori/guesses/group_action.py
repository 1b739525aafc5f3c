"""How linear or affine symmetries move the states of an orbit, and how fast the orbit drifts along them. Local.

Generators that commute have common eigenvectors. The amplitude z of each obeys dz/dφ_j = i m_j z + b_j under the j-th
symmetry: it turns, or if it has no weights m, it slides.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from newtori.arrays import birkhoff_weights
from newtori.errors import InputError
from newtori.linear.preconditioners.directions import leading_vectors
from newtori.models import Model

_WHOLE_UP_TO = 256  # states, and else directions, in which the generators are diagonalized
_FAINT = 1e-3  # share of the largest amplitude, below which a mode does not tell the drifts
_STILL = 0.1  # radians by which a typical mode must turn along the orbit, or else there is no drift
_LINES, _WEAK = 4, 0.05  # spectral lines of a mode that are looked at, down to this share of its strongest


class Comoving(NamedTuple):
    points: np.ndarray  # (d, n)
    drifts: tuple[float, ...]
    motion: float  # that is left, as a share of the orbit's own


class GroupAction:
    """Near the states x (d, n), whose coordinates have this `scale`. `is_known` unless a generator is nonlinear, or
    stretches or shears."""

    def __init__(self, model: Model, scale: np.ndarray, x: np.ndarray) -> None:
        self._scale, origin = scale[:, None], np.zeros((len(x), 1))

        def linear(index: int, vectors: np.ndarray) -> np.ndarray:
            at = np.repeat(x[:, :1], vectors.shape[1], axis=1)
            return model.symmetries[index].along(at, vectors * self._scale, model.keywords) / self._scale

        count = len(model.symmetries)
        is_affine = all(generator.is_affine(x, model.keywords) for generator in model.symmetries)
        constants = (
            np.hstack([g(origin, model.keywords) if is_affine else origin for g in model.symmetries]) / self._scale
        )
        basis = np.eye(len(x)) if len(x) <= _WHOLE_UP_TO else _span(x / self._scale, constants, linear)
        matrices = np.array([basis.T @ linear(index, basis) for index in range(count)])
        sizes = np.maximum(abs(matrices).max(axis=(1, 2)), 1e-300)
        vectors = np.linalg.eig(np.tensordot(np.sqrt(np.arange(2, count + 2)) / sizes, matrices, 1))[1]
        self._vectors, self._dual = basis @ vectors, np.linalg.pinv(vectors) @ basis.T
        values = np.einsum("ia,jab,bi->ij", self._dual @ basis, matrices, vectors)
        self.is_known = is_affine and np.linalg.cond(vectors) < 1e6 and (abs(values.real) < 1e-6 * sizes).all()
        self._weights = np.where(abs(values.imag) > 1e-8 * sizes, values.imag, 0)  # (modes, count)
        offsets, squares = self._dual @ constants, (self._weights**2).sum(axis=1)
        self._centres = 1j * (self._weights * offsets).sum(axis=1) / np.where(squares > 0, squares, np.inf)
        self._slides = offsets * (squares == 0)[:, None]

    def moved(self, x: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The states (d, n), each moved along the generators by its `amounts` (count, n)."""
        z = self._amplitudes(x)
        change = z * np.expm1(1j * self._weights @ amounts) + self._slides @ amounts
        return x + self._scale * (self._vectors @ change).real

    def drifts(self, t: np.ndarray, x: np.ndarray, is_closed: bool = False, is_near: bool = False) -> np.ndarray:
        """Of the frame in which the orbit x (d, n), at even times, is quasi-periodic; or closes, if it `is_closed`.

        Many frames are such, since a drift may take in any frequency of the orbit. In this one it moves little. Or, if
        the orbit's own frame `is_near` the one wanted, this is the nearest.
        """
        z, step = self._amplitudes(x), t[1] - t[0]
        weights = np.full(len(t) - 1, 1 / (len(t) - 1)) if is_closed else birkhoff_weights(len(t) - 1)
        turns = z[:, 1:] * z[:, :-1].conj()
        sizes = np.sqrt(abs(turns) @ weights) * self._weights.any(axis=1)
        slides = np.vstack([self._slides.real, self._slides.imag])
        speeds = np.concatenate([part(np.diff(z) @ weights) / step for part in (np.real, np.imag)])

        def fitted(rows: np.ndarray, rates: np.ndarray) -> np.ndarray:
            return np.linalg.lstsq(np.vstack([rows, slides]), np.append(rates, speeds), rcond=1e-8)[0]

        mean_rates = (abs(turns) * np.angle(turns)) @ weights / step / np.maximum(sizes, 1e-300) * (sizes > 0)
        calmest = fitted(self._weights * sizes[:, None], mean_rates)
        # A reflection may rule out a drift, as in a standing wave. Then no line need lie where its mode is at rest.
        typical = np.linalg.norm(self._weights * sizes[:, None], axis=0) / (np.linalg.norm(sizes) + 1e-300)
        is_still = (abs(calmest) * typical * (t[-1] - t[0]) < _STILL) & (typical > 0) & (not is_closed)
        turning = self._weights * ~is_still
        chosen, rates = _basic_modes(turning, sizes * turning.any(axis=1)), []
        for weight, wanted in zip(self._weights[chosen], turning[chosen] @ (calmest * (not is_near)), strict=True):
            alike = np.flatnonzero(abs(self._weights - weight).max(axis=1) < 1e-6 * abs(weight).max())
            signal = z[alike[sizes[alike].argmax()]] if is_closed else np.exp(1j * alike) @ z[alike]
            if is_closed:
                span = t[-1] - t[0]
                rates.append(wanted + np.angle(signal[-1] / signal[0] * np.exp(-1j * wanted * span)) / span)
            else:
                lines = _lines(signal) / step
                rates.append(lines[abs(lines - wanted).argmin()])
        return fitted(turning[chosen], np.array(rates))

    def _amplitudes(self, x: np.ndarray) -> np.ndarray:
        return self._dual @ (x / self._scale) - self._centres[:, None]


def without_drift(model: Model, scale: np.ndarray, t: np.ndarray, x: np.ndarray, origin: float) -> Comoving:
    """An orbit x (d, n) of the model at even times, in the frame in which it stays where it was at the `origin`."""
    if not model.symmetries or not (action := GroupAction(model, scale, x)).is_known:
        return Comoving(x, model.drifts, 1.0)
    found = action.drifts(t, x, is_near=any(model.drifts))
    still = action.moved(x, -np.outer(found, t - origin))
    before, after = (np.linalg.norm(each[:, len(t) // 2 :].std(axis=1) / scale) for each in (x, still))
    return Comoving(still, tuple((found + model.drifts).tolist()), float(after / (before + 1e-300)))


def in_frame(model: Model, scale: np.ndarray, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """An orbit x (d, n) of the user's own field, seen from the frame that has the model's drifts."""
    if not any(model.drifts):
        return x
    if not (action := GroupAction(model, scale, x)).is_known:
        raise InputError("guess.series needs system.symmetries that turn or shift the state; give guess.start instead")
    return action.moved(x, -np.outer(model.drifts, t - t[0]))


def _basic_modes(weights: np.ndarray, sizes: np.ndarray) -> list[int]:
    """Strong modes, of whose weights those of all others are whole combinations, as far as there are such."""
    strong, chosen = [int(i) for i in np.argsort(-sizes) if sizes[i] > _FAINT * sizes.max()], list[int]()
    for mode in strong:
        shares = np.linalg.lstsq(weights[chosen].T, weights[mode], rcond=None)[0]
        if np.linalg.norm(shares @ weights[chosen] - weights[mode]) > 1e-3 * np.linalg.norm(weights[mode]):
            chosen.append(mode)
        elif (is_part := (abs(shares) > 0.01) & (abs(shares) < 0.9)).any():
            chosen[int(is_part.argmax())] = mode
    return chosen


def _span(x: np.ndarray, constants: np.ndarray, linear: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
    """An orthonormal basis for the states, and for what the generators make of them in a few steps."""
    parts = [x[:, :: max(x.shape[1] // 128, 1)]]
    for index in [*range(constants.shape[1])] * 4:
        parts.append(linear(index, parts[-1]))
    columns = np.hstack([part / (np.linalg.norm(part) + 1e-300) for part in (*parts, constants)])
    return leading_vectors(columns, 1e-8, _WHOLE_UP_TO)


def _lines(signal: np.ndarray) -> np.ndarray:
    """The strongest frequencies of a complex signal, in radians a sample and with their signs."""
    from scipy.optimize import minimize_scalar

    n, found = len(signal), list[tuple[float, float]]()
    weights, j = birkhoff_weights(n), np.arange(n)
    for _ in range(_LINES):
        windowed = signal * weights
        peak = 2 * np.pi * np.fft.fftfreq(8 * n)[abs(np.fft.fft(windowed, 8 * n)).argmax()]
        offset = minimize_scalar(
            lambda offset, windowed=windowed, peak=peak: -abs(windowed @ np.exp(-1j * (peak + offset / n) * j)),
            bounds=(-1, 1),
            options={"xatol": 1e-8},
        ).x
        wave = np.exp(1j * (peak + offset / n) * j)
        amplitude = windowed @ wave.conj()
        signal = signal - amplitude * wave
        found.append((peak + offset / n, abs(amplitude)))
    return np.array([line for line, size in found if size >= _WEAK * found[0][1]])
