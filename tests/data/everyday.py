"""Ordinary models, in the coordinates and units that people write them in."""

import numpy as np


def rotated(q, p, turns):
    c, s = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
    return c * q + s * p, c * p - s * q


def storage_ring(v):
    x, px, y, py = v
    return *rotated(x, px + x**2 - y**2, 0.168), *rotated(y, py - 2 * x * y, 0.201)


def quadratic(x, length, momentum):
    q, p = rotated(x[0] / length, x[1] / momentum + (x[0] / length) ** 2, 0.205 + 2**0.5 / 1e4)
    return q * length, p * momentum


def kicked_in_turns(x, K, turn):
    p = x[1] + K * turn / (2 * np.pi) * np.sin(2 * np.pi * x[0] / turn)
    return (x[0] + p) % turn, p


def lagging(t, x, rate):
    return x[1], (1 - x[2] ** 2) * x[1] / 2 - x[0] + 0.3 * np.cos(1.7 * t), rate * (x[0] - x[2])


def van_der_pol(t, x, mu, period):
    return x[1], mu * (1 - x[0] ** 2) * x[1] - x[0] + 0.3 * np.cos(2 * np.pi * t / period)


def logistic(x, theta, a):
    return a * x * (1 - x) + 0.02 * np.cos(theta[0])


def delayed(x, theta, a):
    return x[1], a * x[1] * (1 - x[0]) + 0.03 * np.cos(theta[0])


def saddle_node(x, theta, a):
    return x + a - x**2 + 0.1 * np.cos(theta[0])


def shifted_jacobian(x, theta, a, step):
    """In a frame that makes half a turn with θ: u → a u − u³, and v → v/2. The curve 0 doubles its length at a = 1."""
    u, v = rotated(*x, theta[0] / (4 * np.pi))
    return rotated(a * u - u**3, v / 2, -(theta[0] + step) / (4 * np.pi))


def langford(t, state, rho):
    x, y, z = state
    return (z - 0.7) * x - 3.5 * y, 3.5 * x + (z - 0.7) * y, 0.6 + z - z**3 / 3 - (x**2 + y**2) * (1 + rho * z)


def double_pendulum(t, x):
    """Equal masses and rods, in angles and angular velocities."""
    a, b, da, db = x
    c, s = np.cos(a - b), np.sin(a - b)
    first, second = -s * db**2 - 2 * np.sin(a), s * da**2 - np.sin(b)
    return da, db, (first - c * second) / (2 - c**2), (2 * second - c * first) / (2 - c**2)


def laser(t, state, detuning):
    """A semiconductor laser with injected light, in its complex field."""
    E, n = state[0] + 1j * state[1], state[2]
    rate = 0.1 + ((0.5 + 1j) * n - 1j * detuning) * E
    return rate.real, rate.imag, -0.07 * n - (1 + 0.03 * n) * (abs(E) ** 2 - 1)
