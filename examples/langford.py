"""Langford's model of a Hopf and a hysteresis bifurcation that interact."""


def field(t, state, rho):
    x, y, z = state
    return (z - 0.7) * x - 3.5 * y, 3.5 * x + (z - 0.7) * y, 0.6 + z - z**3 / 3 - (x**2 + y**2) * (1 + rho * z)
