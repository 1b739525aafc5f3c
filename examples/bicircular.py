"""The Earth–Moon system under the Sun's periodic pull, for (x, y, px, py) in the rotating frame."""

import numpy as np

MU = 0.012150581623433
SUN_MASS, SUN_DISTANCE = 328900.55, 388.811143023351


def field(t, state, sun_rate):
    x, y, px, py = state
    c, s = np.cos(sun_rate * t), np.sin(sun_rate * t)
    gx, gy = -SUN_MASS / SUN_DISTANCE**2 * c, SUN_MASS / SUN_DISTANCE**2 * s
    for mass, a, b in ((1 - MU, MU, 0), (MU, MU - 1, 0), (SUN_MASS, SUN_DISTANCE * c, -SUN_DISTANCE * s)):
        pull = mass * ((x - a) ** 2 + (y - b) ** 2) ** -1.5
        gx, gy = gx - pull * (x - a), gy - pull * (y - b)
    return px + y, py - x, py + gx, gy - px
