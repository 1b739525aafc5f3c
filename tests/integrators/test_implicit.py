"""Orbits of M x' = f, against solutions that are known."""

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

from newtori.errors import Undefined
from newtori.integrators.implicit import ImplicitField

TIMES = np.linspace(0.1, 6, 40)


def orbit(rates, mass, start, accuracy=1e-9, times=TIMES):
    def jacobian(t, y):
        return sparse.csr_matrix(rates(t, y[:, None] + 1e-30j * np.eye(len(y))).imag * 1e30)

    field = ImplicitField(sparse.csr_matrix(np.array(mass, float)), rates, jacobian, 2 * np.pi, "f")
    return field.sampled(np.array(start, float), 0.0, times, accuracy)


def bead(t, y):
    """On the unit circle, with the speed 1 + sin(angle)/2. The radial force y[2] is y[0]."""
    speed, push = 1 + y[1] / 2, y[2] - y[0]
    return np.array([push * y[0] - speed * y[1], push * y[1] + speed * y[0], y[0] ** 2 + y[1] ** 2 - 1])


@pytest.mark.parametrize(("accuracy", "sign"), [(1e-4, 1), (1e-9, 1), (1e-9, -1)])
def test_a_start_is_moved_along_the_force_of_a_constraint_of_index_two(accuracy, sign):
    times = sign * TIMES
    angle = solve_ivp(lambda t, a: 1 + np.sin(a) / 2, (0, times[-1]), [0], "DOP853", times, rtol=1e-13, atol=1e-13).y[0]
    misses = abs(
        orbit(bead, np.diag([1, 1, 0]), [1.3, 0, 7], accuracy, times) - np.cos([angle, angle - np.pi / 2, angle])
    )
    assert misses[:2].max() < max(accuracy, 1e-6) and misses[2].max() < 100 * max(accuracy, 1e-8)


def test_a_diode_far_from_its_law_is_made_consistent():
    def rates(t, y):
        return np.array([-y[1] + np.cos(t) + np.sin(t), np.exp(8 * y[1]) - np.exp(8 * y[0])])

    voltage, current = abs(orbit(rates, np.diag([1, 0]), [0, -1]) - np.sin(TIMES)).max(axis=1)
    assert voltage < 1e-8 and current < 1e-7  # between two steps, an algebraic unknown has a lower order


def test_a_stiff_system_with_a_full_mass_follows_its_slow_solution():
    mass = np.array([[2, 1], [-1, 3]])

    def rates(t, y):
        return mass @ np.array([np.cos(t) - 1e8 * (y[0] - np.sin(t)), y[0] + 0 * t])

    assert abs(orbit(rates, mass, [0, -1]) - [np.sin(TIMES), -np.cos(TIMES)]).max() < 1e-7


def test_a_constraint_without_a_solution_and_a_blow_up_are_reported():
    with pytest.raises(Undefined, match=r"system\.mass"):
        orbit(lambda t, y: np.array([y[1], y[1] ** 2 + 1]), np.diag([1, 0]), [0, 0.3])
    with pytest.raises(Undefined, match="blows up"):
        orbit(lambda t, y: np.array([y[1], y[0] ** 2 - y[1]]), np.diag([1, 0]), [1, 1], 1e-4)
