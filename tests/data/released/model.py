import numpy as np


def damped(x, K, drift):
    p = 0.8 * x[1] + drift + K * np.sin(x[0])
    return x[0] + p, p


def forced(x, theta, a):
    return a * x[0] + np.cos(theta[0]), 2 * x[1] + x[0] ** 2


def van_der_pol(t, x):
    return x[1], 0.5 * (1 - x[0] ** 2) * x[1] - x[0] + 0.3 * np.cos(1.7 * t)
