"""The spin of a satellite on a Kepler orbit, as in Goldreich and Peale (1966). Time is the mean anomaly."""

import numpy as np


def field(t, state, eps, e):
    anomaly = t + e * np.sin(t)
    for _ in range(6):  # Kepler's equation, by Newton's method
        anomaly = anomaly - (anomaly - e * np.sin(anomaly) - t) / (1 - e * np.cos(anomaly))
    distance = 1 - e * np.cos(anomaly)
    true_anomaly = np.arctan2(np.sqrt(1 - e**2) * np.sin(anomaly), np.cos(anomaly) - e)
    angle, spin = state
    return spin, -eps / distance**3 * np.sin(2 * (angle - true_anomaly))
