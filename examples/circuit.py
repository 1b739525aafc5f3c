"""A tunnel-diode oscillator with an injected signal, in volts, amperes and seconds."""

import numpy as np


def field(t, state, L, C, g1, g3, current, f):
    v, i = state
    return (g1 * v - g3 * v**3 - i + current * np.cos(2 * np.pi * f * t)) / C, v / L
