import numpy as np
from scipy import sparse


def rotated(q, p, angle):
    return np.cos(angle) * q + np.sin(angle) * p, np.cos(angle) * p - np.sin(angle) * q


def damped(x, K, drift):
    """Its angle is in turns."""
    p = 0.8 * x[1] + drift + K * np.sin(2 * np.pi * x[0]) / (2 * np.pi)
    return x[0] + p, p


def damped_jacobian(x, K, drift):
    kick = K * np.cos(2 * np.pi * x[0])
    return [[1 + kick, 0.8], [kick, 0.8]]


def forced(x, theta, a):
    return a * x[0] + np.cos(theta[0]), 2 * x[1] + x[0] ** 2


def logistic(x, theta):
    return 3.2 * x * (1 - x) + 0.02 * np.cos(theta[0])


def delayed(x, a):
    return x[1], a * x[1] * (1 - x[0])


def twisted(x, theta, a):
    """The curve 0 doubles its length at a = 1, and the new one has the radius √(a − 1)."""
    u, v = rotated(*x, theta[0] / 2)
    return rotated(a * u - u**3, v / 2, -(theta[0] + np.pi * (5**0.5 - 1)) / 2)


def shares(x):
    """It keeps the sum of its coordinates."""
    total = x[0] + x[1] + x[2]
    y = (1.1 + total) * x[1] * (1 - x[0])
    return x[1], y, total - x[1] - y


def twist(x):
    return rotated(*x, 1 + action(x) / 10)


def action(x):
    return x[0] ** 2 + x[1] ** 2


def cells(x, theta):
    return x / 4 + np.roll(x, 1, axis=0) / 4 + np.cos(theta[0])


def cells_tangent(x, v, theta):
    return v / 4 + np.roll(v, 1, axis=0) / 4


def cells_sparsity():
    return sparse.csr_matrix(np.eye(20) + np.roll(np.eye(20), 1, axis=0))


def saddle(t, x, theta, rate):
    return np.cos(theta[0]) + np.cos(theta[1]) - x[0], rate * x[1] + x[0] ** 2


def duffing(t, x, w):
    return x[1], 0.3 * np.cos(w * t) - x[0] - x[0] ** 3 - x[1] / 2


def pendulum(t, x):
    return x[1], np.sin(x[0])


def oscillators(t, x, mu):
    """The first pair turns at the rate 1 on the unit circle, and the second at √2 on one of the radius √mu."""
    first, second = 1 - x[0] ** 2 - x[1] ** 2, mu - x[2] ** 2 - x[3] ** 2
    return first * x[0] - x[1], first * x[1] + x[0], second * x[2] - 2**0.5 * x[3], second * x[3] + 2**0.5 * x[2]
