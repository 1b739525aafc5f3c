"""Dedalus as a black box: the Brusselator of reactor_stepper.py, in Chebyshev polynomials.

The simulation is an ordinary initial-value problem. `advance` loads a state into it, sets its clock, takes equal steps
and reads the state back. It needs Dedalus 3, in an environment that also has newtori:

    python examples/dedalus_reactor.py forced       # an invariant circle of the stroboscopic map
    python examples/dedalus_reactor.py unforced     # the periodic orbit, whose period is an unknown

Under mpiexec each rank has a simulation of its own, and advances its share of the points.
"""

import logging
import sys

import dedalus.public as d3
import numpy as np
from mpi4py import MPI

import newtori

A, B, LENGTH, FORCING = 2.0, 5.45, 0.6, 3.3
OWN_FREQUENCY = 2.0445818  # with forcing, by second differences on 2048 points
PERIOD = 3.08986  # without, by second differences on 32 and 64 points, and Richardson's extrapolation


def simulator(n, forcing, steps):
    """The stepper for the values of u and then v at n Chebyshev points."""
    x = d3.Coordinate("x")
    domain = d3.Distributor(x, dtype=np.float64, comm=MPI.COMM_SELF)
    basis = d3.Chebyshev(x, size=n, bounds=(0, LENGTH), dealias=2)
    u, v, t = domain.Field(bases=basis), domain.Field(bases=basis), domain.Field()
    taus = [domain.Field() for _ in range(4)]

    def diffusion(w, first, second):
        lifted = basis.derivative_basis(2)
        return d3.lap(w) + d3.Lift(first, lifted, -1) + d3.Lift(second, lifted, -2)

    problem, made = d3.IVP([u, v, *taus], time=t), u * u * v - B * u
    source = A + forcing * np.cos(FORCING * t)
    problem.add_equation((d3.dt(u) - 0.008 * diffusion(u, *taus[:2]), made - u + source))
    problem.add_equation((d3.dt(v) - 0.004 * diffusion(v, *taus[2:]), -made))
    for field, value in (u, A), (v, B / A):
        for end in 0, LENGTH:
            problem.add_equation((field(x=end), value))
    # A Runge–Kutta scheme has no history, which would carry over from one call to the next.
    solver = problem.build_solver(d3.RK443, enforce_real_cadence=None)

    def advance(state, time, duration):
        for field, values in zip((u, v), state.reshape(2, n), strict=True):
            field.change_scales(1)
            field["g"] = values
        solver.sim_time = time
        for _ in range(steps):
            solver.step(duration / steps)
        for field in u, v:
            field.change_scales(1)
        return np.concatenate([u["g"], v["g"]])

    return advance


def start(n):
    return np.repeat([A, B / A], n) + 0.5 * np.tile(
        np.sin(np.pi * (1 - np.cos(np.pi * (np.arange(n) + 0.5) / n)) / 2), 2
    )


def forced(n=16, steps=40, tolerance=None):
    system = newtori.systems.Stepper(simulator(n, 0.25, steps), 2 * n, period=2 * np.pi / FORCING)
    return newtori.solve(system, start=start(n), transient=40, iterates=100, tolerance=tolerance)


def unforced(n=16, steps=60):
    system = newtori.systems.Stepper(simulator(n, 0.0, steps), 2 * n)
    return newtori.solve(system, dimension=0, start=start(n), period=3.0, transient=10)


if __name__ == "__main__":
    logging.getLogger().setLevel(logging.WARNING)  # Dedalus has made it INFO
    if sys.argv[1:] == ["unforced"]:
        torus = unforced()
        text = f"T = {torus.period:.7f}, against {PERIOD} for exact steps in time"
    else:
        torus = forced()
        text = f"ν = {FORCING - torus.frequencies[0]:.7f}, against {OWN_FREQUENCY} for exact steps in time"
    if MPI.COMM_WORLD.rank == 0:
        print(f"{text}; error {torus.error:.0e}, {torus.calls / np.prod(torus.grid):.0f} calls a point")
