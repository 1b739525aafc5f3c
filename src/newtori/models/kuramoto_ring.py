"""The Kuramoto–Sivashinsky equation on the whole ring: u_t = (u²)_x − u_xx − u_xxxx, with u = Σ a_k exp(2πikx/L).

The state is the real parts of a_1 to a_n, and then their imaginary parts. The mean of u is zero.
"""

from typing import Any

import numpy as np


def field(t: Any, x: np.ndarray, L: float) -> np.ndarray:
    u = _on_grid(x)
    return _damping(x, L) - translation(_modes(u * u, len(x)), L)


def tangent(t: Any, x: np.ndarray, v: np.ndarray, L: float) -> np.ndarray:
    return _damping(v, L) - 2 * translation(_modes(_on_grid(x) * _on_grid(v), len(x)), L)


def translation(x: np.ndarray, L: float) -> np.ndarray:
    """−u_x, so that a positive drift is to the right."""
    (real, imaginary), q = np.split(x, 2), _wavenumbers(x, L)
    return np.concatenate([q * imaginary, -q * real])


def profile(x: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """u (places, n) where 2πx/L has these values."""
    phases = np.outer(angles, np.arange(1, len(x) // 2 + 1))
    return 2 * np.hstack([np.cos(phases), -np.sin(phases)]) @ x


def _wavenumbers(x: np.ndarray, L: float) -> np.ndarray:
    return 2 * np.pi / L * np.arange(1, len(x) // 2 + 1).reshape(-1, *[1] * (x.ndim - 1))


def _damping(x: np.ndarray, L: float) -> np.ndarray:
    q = _wavenumbers(x, L)
    return np.concatenate([q**2 - q**4] * 2) * x


def _on_grid(x: np.ndarray) -> np.ndarray:
    """u on enough points for its square not to alias. A complex step passes through."""
    from scipy import fft

    if np.iscomplexobj(x):
        return _on_grid(x.real) + 1j * _on_grid(x.imag)
    n = len(x) // 2
    modes = np.zeros((n + 1, *x.shape[1:]), complex)
    modes.real[1:], modes.imag[1:] = x[:n], x[n:]
    return fft.irfft(modes, fft.next_fast_len(3 * n + 1, real=True), axis=0, norm="forward")


def _modes(u: np.ndarray, dimension: int) -> np.ndarray:
    from scipy import fft

    if np.iscomplexobj(u):
        return _modes(u.real, dimension) + 1j * _modes(u.imag, dimension)
    modes = fft.rfft(u, axis=0, norm="forward")[1 : dimension // 2 + 1]
    return np.concatenate([modes.real, modes.imag])
