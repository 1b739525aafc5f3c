"""Large systems that are neither diffusive nor nearly linear."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import newtori
from newtori.equations import scales
from newtori.systems import ForcedFlow, Map


def test_differences_serve_a_cubic_spring_that_is_far_harder_than_its_first_scale_suggests():
    n, frequencies = 20, np.array([1.3, 2**0.5 / 2])

    def springs(t, x, theta):
        q, v = np.array(x[:n], float), np.array(x[n:], float)  # as a code for real numbers would
        strain = np.diff(q, axis=0, prepend=0, append=0)
        force = np.diff(400 * strain + 1e9 * strain**3, axis=0)
        return np.vstack([v, force - 0.5 * v + 0.003 * np.cos(theta).sum(axis=0)])

    torus = newtori.solve(ForcedFlow(springs, 2 * n, frequencies=frequencies), whole=True, mean=np.zeros(2 * n))
    start, span = torus(np.zeros(2)), 5.0
    orbit = solve_ivp(
        lambda t, x: springs(t, x[:, None], frequencies * t)[:, 0], (0, span), start, "DOP853", rtol=1e-11, atol=1e-14
    )
    assert abs(orbit.y[:, -1] - torus(frequencies * span)).max() < 1e-7 * abs(start).max()


def test_a_rotor_on_a_long_symplectic_chain_is_found_from_a_flat_guess():
    n, shift = 500, 2 * np.pi * newtori.GOLDEN
    kicks = np.append(0.2, np.full(n - 1, -0.7))[:, None]

    def chain(x):
        torque = np.sin(np.diff(x[:n], axis=0))
        p = x[n:] + kicks * np.sin(x[:n]) + 0.003 * np.diff(torque, axis=0, prepend=0, append=0)
        return np.vstack([x[:n] + p, p])

    system, winding = Map(chain, 2 * n, angles=range(n)), np.eye(2 * n, 1, dtype=int)
    torus = newtori.solve(system, rotation=newtori.GOLDEN, mean=shift * np.eye(2 * n)[n], winding=winding)
    angles = np.array([[0.4, 1.7]])
    assert chain(torus(angles)) == pytest.approx(torus(angles + shift), abs=1e-9)


def test_a_site_on_a_node_of_the_drive_takes_the_scale_of_the_neighbours_that_drive_it():
    profile = np.cos(np.pi * np.arange(5) / 4)[:, None]  # 6e-17 in the middle

    def rod(x):
        return np.vstack([x[:1], profile * x[0] + np.diff(x[1:], 2, axis=0, prepend=0, append=0)])

    sizes = scales.driven(rod, np.eye(6, 1), np.eye(6)[0])
    assert scales.grouped(sizes).tolist() == [1] * 6
