"""The forced Brusselator on a line, a square or a cube, by second differences on n interior points a side.

    u' = 0.008 Δu + A − (B + 1) u + u² v + 0.25 cos 3.3t,    v' = 0.004 Δv + B u − u² v,

with u = A and v = B/A on the boundary. Its attracting 2-torus has the frequencies (ν, 3.3). Run as a script, it finds
the torus on a coarse mesh from an orbit, and carries it to finer and finer meshes:

    ./run python examples/brusselator.py line 2048            # d = 4096;   ν = 2.04458175994
    ./run -n 2 python examples/brusselator.py square 128 48   # d = 32,768; ν = 2.041898, on 48² angles
    ./run -n 2 python examples/brusselator.py cube 32 48 20   # d = 65,536; to 1e-6, on 48 × 20 angles
"""

import sys

import numpy as np

import newtori

A = 2.0
SIDES = {1: 0.6, 2: 0.85, 3: 1.04}


def second_differences(w, boundary):
    """Summed over all axes but the last, which runs over the points of the torus."""
    result = -2 * (w.ndim - 1) * w
    for axis in range(w.ndim - 1):
        total, values = np.moveaxis(result, axis, 0), np.moveaxis(w, axis, 0)
        total[1:] += values[:-1]
        total[:-1] += values[1:]
        total[0] += boundary
        total[-1] += boundary
    return result


def field(t, x, axes=1, B=5.45):
    n = round((len(x) / 2) ** (1 / axes))
    u, v = x.reshape(2, *[n] * axes, -1)
    h, reaction = SIDES[axes] / (n + 1), u * u * v - B * u
    du = 0.008 / h**2 * second_differences(u, A) + reaction - u + (A + 0.25 * np.cos(3.3 * t))
    dv = 0.004 / h**2 * second_differences(v, B / A) - reaction
    return np.concatenate([du, dv]).reshape(x.shape)


def system(n, axes):
    return newtori.systems.Flow(field, 2 * n**axes, period=2 * np.pi / 3.3, parameters={"axes": axes})


def refined(x, n, axes):
    """States (d, points) on a mesh of n points a side, by linear interpolation between the old points."""
    old = round((len(x) / 2) ** (1 / axes))
    weights = np.maximum(
        0, 1 - abs(np.subtract.outer(np.arange(1, n + 1) * (old + 1) / (n + 1), np.arange(1, old + 1)))
    )
    rest = np.reshape([A, 5.45 / A], (2, *[1] * (axes + 1)))
    w = x.reshape(2, *[old] * axes, x.shape[1]) - rest
    for axis in range(1, axes + 1):
        w = np.moveaxis(np.tensordot(weights, w, (1, axis)), 0, axis)
    return (w + rest).reshape(2 * n**axes, x.shape[1])


def solved(n, axes, grid=None, report=lambda torus: None):
    tolerance = 1e-6 if axes == 3 else grid and 1e-8
    coarse = min(n, 16 if axes == 1 else 8)
    start = np.repeat([A, 5.45 / A], coarse**axes) + 0.1
    torus = newtori.solve(system(coarse, axes), whole=True, start=start, tolerance=1e-4 if coarse < n else tolerance)
    while coarse < n:
        report(torus)
        coarse = min(4 * coarse, n)
        options = {"tolerance": 1e-4} if coarse < n else {"grid": grid, "tolerance": tolerance}
        torus = newtori.solve(
            system(coarse, axes), whole=True, torus=torus, transfer=lambda x, n=coarse: refined(x, n, axes), **options
        )
    report(torus)
    return torus


if __name__ == "__main__":
    from mpi4py import MPI

    def report(torus):
        if MPI.COMM_WORLD.rank == 0:
            most = max(row.iterations for row in torus.history)
            print(
                f"d = {torus.system.dimension}: ν = {torus.frequencies[0]:.11f} on {torus.grid} angles, error "
                f"{torus.error:.0e}, {torus.seconds:.1f} s, at most {most} GMRES iterations a step",
                flush=True,
            )

    shape, *sizes = sys.argv[1:] or ["line", "64"]
    side, *grid = map(int, sizes)
    solved(side, 1 + ["line", "square", "cube"].index(shape), grid or None, report)
