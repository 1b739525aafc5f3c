"""Small models in the forms that simulation codes take. Each has a Hopf point at mu = 0.3, and a known torus beyond."""

import numpy as np
from scipy import sparse

OWN, SLOW = 1.7**0.5, 0.53**0.5  # frequencies


def laser(t, a, mu):
    """A carrier of modulus 1 turns at the rate 1. A side band of modulus √(mu − 0.3) turns at 2.3, and speeds it up."""
    carrier, band = abs(a) ** 2
    return (1 - carrier + 1j * (1 + band / 2)) * a[0], (mu - 0.3 - band + 2.3j) * a[1]


def phase(a):
    return 1j * a


def shaken(t, x, mu):
    """A cycle of radius √(mu − 0.3) and frequency OWN round the point (cos 2t, 0), and a coordinate that follows it."""
    u, v = x[0] - np.cos(2 * t), x[1]
    gain = mu - 0.3 - u * u - v * v
    return np.array([gain * u - OWN * v - 2 * np.sin(2 * t), OWN * u + gain * v, u - 2 * x[2]])


def runge_kutta(field, x, t, duration, steps=40):
    h = duration / steps
    for now in t + h * np.arange(steps):
        a = field(now, x)
        b = field(now + h / 2, x + h / 2 * a)
        c = field(now + h / 2, x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + field(now + h, x + h * c))
    return x


def cycle(z, gain, frequency, time):
    """The exact flow of z' = (gain + i frequency − |z|²) z."""
    spread = 2 * time * np.exp(gain * time) * np.sinc(1j * gain * time / np.pi).real
    return z * np.exp((gain + 1j * frequency) * time) / np.sqrt(1 + abs(z) ** 2 * spread)


def forced_stepper(x, t, duration, mu):
    """The exact flow of the first two coordinates of `shaken`, and a third that decays."""
    z = cycle(complex(x[0] - np.cos(2 * t), x[1]), mu - 0.3, OWN, duration) + np.cos(2 * (t + duration))
    return np.array([z.real, z.imag, x[2] * np.exp(-2 * duration)])


def free_stepper(x, t, duration, mu):
    """Two such cycles in sheared coordinates: one of radius 1 and frequency 2, and one that is born at mu = 0.3."""
    fast, slow = complex(x[0], x[1]), complex(x[2] - x[0] ** 2 / 4, x[3])
    fast, slow = cycle(fast, 1.0, 2.0, duration), cycle(slow, mu - 0.3, SLOW, duration)
    return np.array([fast.real, fast.imag, slow.real + fast.real**2 / 4, slow.imag])


def constrained(t, x, mu):
    """`shaken` with a mass that mixes its rows, and an algebraic fourth unknown."""
    return np.concatenate([mass()[:, :3][:3] @ shaken(t, x[:3], mu), [x[3] - x[0] - x[1] * x[2]]])


def mass():
    return sparse.csr_matrix([[2.0, 1, 0, 0], [1, 3, 0, 0], [0, 1, 1, 0], [0, 0, 0, 0]])


def exchanging(t, x, mu):
    """`shaken`, with a reservoir that makes up for its first coordinate, and a pair that keeps its length."""
    rates = shaken(t, x[:3], mu)
    return np.concatenate([rates, [-rates[0], -rates[1] * x[5], rates[1] * x[4]]])


def length(x):
    return x[4] ** 2 + x[5] ** 2
