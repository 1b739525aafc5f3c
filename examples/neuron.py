"""Hodgkin and Huxley's squid axon under an alternating current, in mV, ms and µA/cm²."""

import numpy as np


def field(t, state, bias, drive, hertz):
    V, m, h, n = state
    current = bias + drive * np.sin(2 * np.pi * hertz * t / 1000)
    ionic = 120 * m**3 * h * (V - 50) + 36 * n**4 * (V + 77) + 0.3 * (V + 54.387)
    return (
        current - ionic,
        0.1 * (V + 40) / (1 - np.exp(-(V + 40) / 10)) * (1 - m) - 4 * np.exp(-(V + 65) / 18) * m,
        0.07 * np.exp(-(V + 65) / 20) * (1 - h) - h / (1 + np.exp(-(V + 35) / 10)),
        0.01 * (V + 55) / (1 - np.exp(-(V + 55) / 10)) * (1 - n) - 0.125 * np.exp(-(V + 65) / 80) * n,
    )
