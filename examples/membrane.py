"""A membrane that stiffens as it stretches, assembled by scikit-fem, under a pressure with two frequencies.

    w_tt + a w_t − b Δw_t − div((1 + hardening |∇w|²) ∇w) = load,    w = 0 round the unit square.

Linear triangles give a consistent mass matrix. `python membrane.py 72` has 10,082 states.
"""

import sys

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

import newtori

FREQUENCIES = np.array([3.0, 4 * 2**0.5])  # either side of the first mode's, π √2


def membrane(cells):
    """The field of (w, w_t) at the inner nodes, and its mass matrix."""
    side = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(side, side), skfem.ElementTriP1())
    triangles, inner = basis.with_element(skfem.ElementTriP0()), basis.complement_dofs(basis.get_dofs())
    inertia, stiffness = (form.assemble(basis)[inner][:, inner] for form in (mass, laplace))
    damping, areas = 0.5 * inertia + 0.01 * stiffness, mass.assemble(triangles).diagonal()[:, None]
    # The integral of each slope over each triangle.
    forms = (skfem.BilinearForm(lambda w, v, _, axis=axis: w.grad[axis] * v) for axis in (0, 1))
    dx, dy = (form.assemble(basis, triangles)[:, inner] for form in forms)
    forms = skfem.LinearForm(lambda v, _: v), skfem.LinearForm(lambda v, at: 2 * at.x[0] * v)
    loads = np.column_stack([form.assemble(basis)[inner] for form in forms])

    def field(t, x, theta, hardening=1.0, pressure=0.3):
        w, speed = np.split(x, 2)
        wx, wy = dx @ w / areas, dy @ w / areas
        tension = 1 + hardening * (wx * wx + wy * wy)
        force = pressure * loads @ np.cos(theta) - dx.T @ (tension * wx) - dy.T @ (tension * wy) - damping @ speed
        return np.concatenate([speed, force])

    return field, sparse.block_diag([sparse.identity(len(inner)), inertia], "csc")


def solved(cells, guess="mean"):
    """From rest: as a flat torus if `guess` is "mean", and by following the orbit if it is "start"."""
    field, matrix = membrane(cells)
    system = newtori.systems.ForcedFlow(field, matrix.shape[0], frequencies=FREQUENCIES, mass=matrix)
    return newtori.solve(system, whole=True, tolerance=1e-7, **{guess: np.zeros(matrix.shape[0])})


def miss(torus, cells, span=1.0):
    """How far classical Runge–Kutta steps, short enough for the stiffest mode, end from the torus's own orbit."""
    field, matrix = membrane(cells)
    steps, divide = int(span * max(400, 0.12 * cells**2)), splu(matrix).solve
    x, h = torus(np.zeros((2, 1))), span / steps

    def rate(t, x):
        return divide(field(t, x, FREQUENCIES[:, None] * t))

    for t in h * np.arange(steps):
        a = rate(t, x)
        b = rate(t + h / 2, x + h / 2 * a)
        c = rate(t + h / 2, x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(t + h, x + h * c))
    return abs(x - torus(FREQUENCIES[:, None] * span)).max()


if __name__ == "__main__":
    cells = int(sys.argv[1]) if sys.argv[1:] else 24
    for guess in ("mean", "start"):
        torus = solved(cells, guess)
        print(f"from guess.{guess}: {torus}, {torus.seconds:.1f} s", flush=True)
        print(f"a time integration misses it by {miss(torus, cells):.1e}", flush=True)
    found = torus.stability(2)
    print(found.type, found.exponents, "±", found.exponent_errors)
