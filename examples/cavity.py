"""Incompressible flow in a square cavity whose lid shakes with two frequencies, in velocity and pressure.

The mesh is staggered, with central differences. The pressure has no time derivative, so the mass is singular, and the
equations have index 2. `python cavity.py 48` has 6815 states.
"""

import sys

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import newtori

FREQUENCIES = np.array([2.0, 5**0.5 - 1])


class Cavity:
    """The state is u on the inner vertical faces, v on the horizontal ones, and p in all cells but the first."""

    def __init__(self, n):
        def stencil(weights, offsets, shape, ends=None):
            matrix = sparse.diags(weights, offsets, shape, "lil", float)
            if ends:
                matrix[0, 0] = matrix[-1, -1] = ends
            return matrix

        def both(along, across):
            """For u and for v, from an operator along each one's own direction, and one across it."""
            return sparse.block_diag([sparse.kron(along, across), sparse.kron(across, along)], "csr")

        cells, faces = sparse.identity(n), sparse.identity(n - 1)
        jump, middle = stencil([-n, n], [-1, 0], (n, n - 1)), stencil([0.5, 0.5], [-1, 0], (n, n - 1))
        to_walls = stencil([1, -2, 1], [-1, 0, 1], (n, n), ends=-3) * n**2  # which lie half a cell away
        self.laplacian = both(-jump.T @ jump, cells) + both(faces, to_walls)
        self.to_centres, self.from_centres = both(middle, cells), both(-jump.T, cells)
        self.to_corners, self.from_corners = both(faces, middle.T), both(faces, jump)  # no momentum crosses a wall
        self.divergence = sparse.hstack([sparse.kron(jump, cells), sparse.kron(cells, jump)], "csr")
        self.gradient, self.velocities = -self.divergence[1:].T.tocsr(), 2 * n * (n - 1)
        self.lid = np.zeros((self.velocities, 1))
        self.lid[n - 1 : n * (n - 1) : n] = 2 * n**2
        self.mass = sparse.diags(np.append(np.ones(self.velocities), np.zeros(n * n - 1)))

    def momentum(self, velocity, theta, reynolds=100.0):
        """The acceleration, but for that by the pressure."""
        u, v = np.split(self.to_corners @ velocity, 2)
        centres, speed = self.to_centres @ velocity, 1 + 0.3 * np.cos(theta).sum(axis=0)
        advection = self.from_centres @ (centres * centres) + self.from_corners @ np.concatenate([u * v, u * v])
        return (self.laplacian @ velocity + self.lid * speed) / reynolds - advection

    def field(self, t, x, theta, reynolds=100.0):
        velocity, pressure = np.split(x, [self.velocities])
        acceleration = self.momentum(velocity, theta, reynolds) - self.gradient @ pressure
        return np.concatenate([acceleration, self.gradient.T @ velocity])

    def solved(self, guess="mean"):
        d = self.mass.shape[0]
        system = newtori.systems.ForcedFlow(self.field, d, frequencies=FREQUENCIES, mass=self.mass)
        return newtori.solve(system, whole=True, tolerance=1e-9, **{guess: np.zeros(d)})

    def largest_divergence(self, torus):
        angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 200))
        return abs(self.divergence @ torus(angles)[: self.velocities]).max()

    def integrated(self, torus, span=120.0):
        """By the projection method: how far an orbit ends from the torus, and the rate at which a neighbour nears it.

        The neighbour's offset is a tiny imaginary part, which obeys the linearized equations.
        """
        poisson = splu((self.gradient.T @ self.gradient).tocsc().astype(complex)).solve

        def projected(velocity):
            return velocity - self.gradient @ poisson(self.gradient.T @ velocity)

        def rate(t, velocity):  # it damps the divergence that rounding leaves, which would outlast the offset
            return projected(self.momentum(velocity[:, None], FREQUENCIES[:, None] * t)[:, 0] + velocity) - velocity

        offset = projected(1j * np.random.default_rng(0).standard_normal(self.velocities))
        start, times = torus(np.zeros(2))[: self.velocities] + 1e-20 * offset, np.linspace(span / 5, span, 1001)
        orbit = solve_ivp(rate, (0, span), start, "DOP853", times, rtol=1e-9, atol=1e-10).y
        growth = np.diff(np.log(np.linalg.norm(orbit.imag, axis=0))) / np.diff(times)
        weights = np.hanning(len(growth)) ** 3
        miss = abs(orbit[:, -1].real - torus(FREQUENCIES * span)[: self.velocities]).max()
        return miss, growth @ weights / weights.sum()


if __name__ == "__main__":
    cells = int(sys.argv[1]) if sys.argv[1:] else 16
    cavity = Cavity(cells)
    torus = cavity.solved()
    print(f"{torus}, {torus.seconds:.1f} s, divergence {cavity.largest_divergence(torus):.1e}", flush=True)
    found = torus.stability(1)
    print(found.type, found.exponents, "±", found.exponent_errors)
    if cells <= 16:
        print("a time integration misses it by {:.1e}, and gives the exponent {:.7f}".format(*cavity.integrated(torus)))
