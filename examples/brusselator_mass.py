"""The Brusselator of brusselator.py, times the mass matrix of linear finite elements: M x' = M f(t, x)."""

import brusselator
from scipy import sparse

POINTS = 64


def mass():
    line = sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (POINTS, POINTS)) * brusselator.SIDES[1] / (POINTS + 1) / 6
    return sparse.block_diag([line, line], "csr")


M = mass()


def field(t, x, B):
    return M @ brusselator.field(t, x, B=B)
