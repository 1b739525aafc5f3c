"""Small maps, and one state for each way of closing the invariance equation."""

from dataclasses import replace

import numpy as np
from spectral import angles, my_modes, noise
from support import GOLDEN_SHIFT

from newtori.equations.closure import Closure
from newtori.equations.forms import map_equation
from newtori.equations.quantities import AMPLITUDE, ENERGY, Action, Parameter, Shift
from newtori.equations.residual import Residual
from newtori.equations.sampling import calibrated
from newtori.equations.state import State
from newtori.equations.tolerance import Tolerance
from newtori.grid.layout import Layout
from newtori.systems import CoupledStandardMaps, ForcedMap, Map, StandardMap

SHIFTS = np.array([GOLDEN_SHIFT, np.pi * (3**0.5 - 1), 2 * np.pi * (2**0.5 - 1)])


def damped_standard(x, K, drift):
    p = x[1] / 2 + drift + K * np.sin(x[0])
    return x[0] + p, p


def damped(K=0.3, drift=GOLDEN_SHIFT / 2):
    return Map(damped_standard, 2, angles=[0], parameters={"K": K, "drift": drift})


def forced_saddle():
    def image(x, theta):
        return 2 * x[0] + 0.1 * np.sin(x[1]) + np.cos(theta[0]), x[1] / 3 + 0.1 * np.sin(x[0]) + np.sin(theta[1])

    return ForcedMap(image, 2, frequencies=SHIFTS[:2])


def oscillators():
    """Two twist maps, which conserve the sum of their actions."""

    def image(x):
        q, p = x[:2], x[2:]
        turn = np.array([[1.0], [1.7]]) + 0.1 * (q**2 + p**2)
        return np.vstack([q * np.cos(turn) + p * np.sin(turn), p * np.cos(turn) - q * np.sin(turn)])

    return Map(image, 4, energy=lambda x: (x**2).sum(axis=0) / 2, symplectic=True)


def coupled(n):
    return CoupledStandardMaps([0.07, 0.1, 0.05][:n], 0.004)


def wavy(team, system, shape, held=(), seed=0):
    """A smooth state that is not invariant, and its periodic part on the whole grid."""
    layout, d, m = Layout(team, shape), system.dimension, len(shape)
    u = 0.05 * noise(layout, d, seed, [2] * m)
    winding = np.eye(d, m, dtype=int) * bool(system.angles)
    if system.angles:
        u[d // 2 :].T[...] += SHIFTS[: d // 2]
    else:
        u[0] += np.cos(angles(shape)[0])
        u[d // 2] -= np.sin(angles(shape)[0])
    equation = map_equation(system.model).recalibrated(has_scale=True)  # of 1, so that tests can use the user's units
    state = State(equation, layout, my_modes(layout, u), winding, SHIFTS[:m], dict.fromkeys(held, 0.5))
    return calibrated(state, Tolerance()), u


def linearised(state, closure):
    transform = state.transform()
    return closure.linearize(Residual(state, transform), transform)


# The system, the grid, what is held, and the closure.
CLOSURES = {
    "free shift": (damped, (15,), (), Closure((Shift(0),))),
    "free parameter": (damped, (16,), (), Closure((Parameter("drift"),))),
    "arclength": (damped, (16,), (), Closure((Shift(0), Parameter("K")))),
    "symplectic circle": (lambda: StandardMap(0.5), (18,), (), Closure((), True)),
    "symplectic 2-torus": (lambda: coupled(2), (7, 10), (), Closure((), True)),
    "symplectic 3-torus": (lambda: coupled(3), (5, 4, 3), (), Closure((), True)),
    "action": (lambda: coupled(2), (8, 5), (Action(1),), Closure((Shift(1),), True)),
    "energy": (oscillators, (16,), (ENERGY,), Closure((), True)),
    "free energy": (oscillators, (16,), (ENERGY, Action(0)), Closure((ENERGY,), True)),
    "amplitude": (oscillators, (16,), (ENERGY, AMPLITUDE), Closure((Shift(0),), True)),
    "forced": (forced_saddle, (8, 7), (), Closure()),
    "sparse border": (lambda: coupled(2), (13, 12), (), Closure((), True)),
}


def problem(team, name):
    """The state, its periodic part on the whole grid, and the closure."""
    make, shape, held, closure = CLOSURES[name]
    state, u = wavy(team, make(), shape, held)
    if name == "arclength":
        closure = replace(closure, chord=(wavy(team, damped(K=0.2), shape, seed=5)[0], state))
    return state, u, closure
