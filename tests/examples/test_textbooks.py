"""Models as their textbooks state them, each against another integrator."""

import math
import runpy

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import EXAMPLES, solved

import newtori
from newtori.systems import Flow, Map


def miss(field, torus, period, turns=0):
    """Of an iterate by SciPy, relative to each coordinate's size."""
    sizes = abs(torus.points).max(axis=1)
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14 * sizes}
    ends = [
        solve_ivp(lambda t, x: field(t, x, **torus.parameters), (0, period), torus(s), **options).y[:, -1]
        for s in (0.3, 4)
    ]
    misses = np.transpose(ends) - torus(np.array([0.3, 4]) + torus.shift)
    misses[0] -= turns and turns * np.round(misses[0] / turns)
    return (abs(misses).max(axis=1) / sizes).max()


@pytest.mark.parametrize(
    ("case", "period", "turns"),
    [("spin_orbit.toml", 2 * np.pi, np.pi), ("neuron.toml", 1000 / 140, 0), ("circuit.toml", 1 / 21e6, 0)],
)
def test_an_example_from_a_textbook_is_invariant(tmp_path, case, period, turns):
    solved(case, tmp_path / "a.h5")
    field = runpy.run_path(str((EXAMPLES / case).with_suffix(".py")))["field"]
    assert miss(field, newtori.load(tmp_path / "a.h5"), period, turns) < 1e-9


def test_a_million_prey_and_their_predators_follow_the_seasons():
    def field(t, state):
        prey, predators, rate = *state, 2 * math.pi / 365
        eaten = 200 * rate * prey / (2.8e5 + prey) * predators
        return [
            rate * (1 + 0.05 * math.sin(rate * t)) * prey * (1 - prey / 1e6) - eaten,
            eaten / 100 - rate * predators,
        ]

    assert miss(field, newtori.solve(Flow(field, 2, period=365), start=[3e5, 2000]), 365) < 1e-9


def test_a_magnetic_surface_of_the_tokamap_has_the_rotation_of_its_field_line():
    def step(x):
        P = x[1] - 1 - np.sin(2 * np.pi * x[0]) / np.pi
        psi = (P + np.sqrt(P**2 + 4 * x[1])) / 2
        twist = (2 - psi) * (2 - 2 * psi + psi**2) / 4
        return x[0] + twist - np.cos(2 * np.pi * x[0]) / (2 * np.pi**2 * (1 + psi) ** 2), psi

    orbit, times = [(0, 0.3)], np.linspace(0, 1, 4002)[1:-1]
    for _ in times:
        orbit.append(step(orbit[-1]))
    rotation = np.average(np.diff(np.array(orbit)[:, 0]), weights=np.exp(-1 / (times * (1 - times))))
    torus = newtori.solve(Map(lambda x: (step(x)[0] % 1, step(x)[1]), 2, angles=[0], angle_periods=[1]), start=[0, 0.3])
    assert torus.rotation == pytest.approx([rotation], abs=1e-11)
