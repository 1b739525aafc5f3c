"""The Brusselator on a line as a simulator: a black box that advances one state, with no field and no derivative.

    u' = 0.008 Δu + A − (B + 1) u + u² v + a cos 3.3t,    v' = 0.004 Δv + B u − u² v,

on n interior points, with u = A and v = B/A at the ends. Diffusion is integrated exactly in its sine modes, and the
reactions by Runge–Kutta steps of fourth order with that integrating factor.

    ./run solve examples/reactor_stepper.toml      # forced; with n = 16 the own frequency is 2.0435969
    ./run python examples/reactor_stepper.py 64    # the same on 64 points, and the periodic orbit without forcing
"""

import sys
from functools import cache

import numpy as np

import newtori

A, LENGTH, FORCING = 2.0, 0.6, 3.3


@cache
def sine_modes(n):
    """Their values at the points, which is also the inverse matrix; and the rate at which diffusion damps each."""
    k = np.arange(1, n + 1)
    modes = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(k, k) / (n + 1))
    return modes, np.outer([0.008, 0.004], (2 * (n + 1) / LENGTH * np.sin(np.pi * k / (2 * n + 2))) ** 2)


def advance(x, t, duration, B=5.45, a=0.25, steps=60):
    modes, rates = sine_modes(len(x) // 2)
    rest, dt = np.array([[A], [B / A]]), duration / steps
    half = np.exp(-rates * dt / 2)

    def reactions(t, w):
        u, v = w @ modes + rest
        made = u * (u * v - B)
        return np.array([made - u + (A + a * np.cos(FORCING * t)), -made]) @ modes

    w = (x.reshape(2, -1) - rest) @ modes
    for now in t + dt * np.arange(steps):
        k1, w = half * reactions(now, w), half * w
        k2 = reactions(now + dt / 2, w + dt / 2 * k1)
        k3 = reactions(now + dt / 2, w + dt / 2 * k2)
        k4 = reactions(now + dt, half * (w + dt * k3))
        w = half * (w + dt / 6 * (k1 + 2 * (k2 + k3))) + dt / 6 * k4
    return (w @ modes + rest).ravel()


def start(n):
    return np.repeat([A, 5.45 / A], n) + 0.1


def forced(n, steps=60):
    system = newtori.systems.Stepper(advance, 2 * n, period=2 * np.pi / FORCING, parameters={"steps": steps})
    return newtori.solve(system, start=start(n))


def unforced(n, steps=60):
    """The periodic orbit. Its period is an unknown, of which the guess needs only the first digit."""
    system = newtori.systems.Stepper(advance, 2 * n, parameters={"a": 0.0, "steps": steps})
    return newtori.solve(system, dimension=0, start=start(n), period=3.0, transient=20)


if __name__ == "__main__":
    from mpi4py import MPI

    n = int(sys.argv[1]) if sys.argv[1:] else 16
    circle, orbit = forced(n), unforced(n)
    own = FORCING - circle.frequencies[0]  # a shift is known only up to its sign and whole turns
    if MPI.COMM_WORLD.rank == 0:
        print(f"forced: ν = {own:.9f}, {circle.calls / circle.grid[0]:.0f} calls for each of {circle.grid[0]} points")
        print(f"unforced: T = {orbit.period:.9f}, {orbit.calls} calls")
