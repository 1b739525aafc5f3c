"""A torus from your own simulation: the output of solve_ivp, and the same as a table with six digits.

The system is Langford's, whose attractor is a 2-torus. The series starts off it, and its times are uneven.
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import newtori


def langford(t, state):
    x, y, z = state
    return (z - 0.7) * x - 3.5 * y, 3.5 * x + (z - 0.7) * y, 0.6 + 0.8 * z - z**3 / 3 - (x * x + y * y) * (1 + z / 4)


def from_series():
    """The torus from the arrays, and that from a file."""
    system, run = newtori.systems.Flow(langford, 3), solve_ivp(langford, (0, 400), [0.5, 0, 0.2], rtol=1e-6, atol=1e-8)
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "run.csv"
        np.savetxt(table, np.vstack([run.t, run.y]).T, "%.6g", ",", header="t,x,y,z", comments="")
        return newtori.solve(system, series=(run.t, run.y)), newtori.solve(system, series=table)


def miss(torus, time=50.0):
    """How far an accurate time integration ends from the orbit on the torus."""
    start, end = torus(np.outer(torus.frequencies, [0, time])).T
    return abs(solve_ivp(langford, (0, time), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1] - end).max()


if __name__ == "__main__":
    for torus in from_series():
        print(f"{torus}, {torus.seconds:.1f} s; a time integration misses it by {miss(torus):.0e}")
