"""The complex Ginzburg–Landau equation on a ring, which has two symmetries: the phase of a, and translation.

    a_t = a/4 + 1.05² (1/4 + i) a_xx − (1/4 − i) |a|² a,    0 ≤ x < 2π.

Its attractor is a modulated wave. Seen from the frame that turns and travels with it, that is a torus of fewer angles.
"""

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp

import newtori


def derivative(a, order):
    k = fft.fftfreq(len(a), 1 / len(a))[:, None]
    k[len(a) // 2] *= 1 - order % 2
    return fft.ifft((1j * k) ** order * fft.fft(a, axis=0), axis=0)


def field(t, a, q=1.05):
    return a / 4 + q**2 * (0.25 + 1j) * derivative(a, 2) - (0.25 - 1j) * abs(a) ** 2 * a


def phase(a):
    return 1j * a


def translation(a):
    return -derivative(a, 1)


def solved(points=32):
    system = newtori.systems.Flow(field, points, complex=True, symmetries=[phase, translation])
    return newtori.solve(system, start=1 + 0.02 * np.cos(2 * np.pi * np.arange(points) / points))


def miss(torus, time=20.0):
    """How far a time integration ends from the orbit on the torus, once that has been turned and moved."""
    start, end = torus(np.outer(torus.frequencies, [0, time])).T
    orbit = solve_ivp(field, (0, time), start, "DOP853", vectorized=True, rtol=1e-11, atol=1e-12)
    (turned, moved), k = torus.drifts * time, fft.fftfreq(len(end), 1 / len(end))
    return abs(fft.ifft(np.exp(1j * (turned - k * moved)) * fft.fft(end)) - orbit.y[:, -1]).max()


if __name__ == "__main__":
    torus = solved()
    print(f"{torus}, {torus.seconds:.1f} s")
    print(f"drifts {torus.drifts}; mean |a|² {np.mean(abs(torus.points) ** 2):.6f}")
    print(f"a time integration misses it by {miss(torus):.0e}")
