"""Large systems that are neither diffusive nor nearly linear."""

import runpy

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import EXAMPLES, on_ranks

import newtori
from newtori.equations import scales
from newtori.systems import Flow, ForcedFlow, ForcedMap, Map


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


def lorenz_96(t, x):
    ahead, behind, far = (np.roll(x, lag, axis=0) for lag in (-1, 1, 2))
    return behind * (ahead - far) + 4 - x


def two_waves():
    """How far an orbit leaves the torus of two travelling waves on a ring of 36 sites, and the most iterations."""
    sites = 2 * np.pi * np.arange(36) / 36
    start = solve_ivp(lorenz_96, (0, 600), 1.5 + 2 * np.cos(8 * sites) + 0.3 * np.cos(14 * sites), rtol=1e-7).y[:, -1]
    torus = newtori.solve(Flow(lorenz_96, 36), start=start, tolerance=1e-5)
    end = solve_ivp(lorenz_96, (0, 5), torus(np.zeros(2)), "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
    return float(abs(end - torus(5 * torus.frequencies)).max()), torus.history[-1].iterations


@pytest.mark.parametrize("ranks", [1, 2])
def test_waves_whose_jacobian_is_nothing_like_its_mean(ranks):
    miss, iterations = on_ranks(ranks, two_waves)
    assert miss < 1e-4 and iterations <= 15


def test_a_beam_so_stiff_that_rounding_errors_fill_its_residual():
    n, frequency = 500, 7.0
    curvature = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    shape, stiffness = np.sin(np.pi * np.arange(1, n + 1) / (n + 1)), (curvature @ curvature).tocsr()

    def beam(t, x):
        return np.vstack([x[n:], shape[:, None] * np.cos(frequency * t) - stiffness @ (x[:n] + x[n:] / 500)])

    torus = newtori.solve(
        Flow(beam, 2 * n, period=2 * np.pi / frequency), whole=True, dimension=0, mean=np.zeros(2 * n)
    )
    rate = (2 * (n + 1) * np.sin(np.pi / 2 / (n + 1))) ** 4
    exact = shape * (1 / (rate * (1 + 1j * frequency / 500) - frequency**2)).real
    assert torus(0.0)[:n] == pytest.approx(exact, abs=1e-5 * exact.max())
    assert max(row.iterations for row in torus.history) <= 15


def test_a_simulator_that_is_given_as_a_map_is_not_probed_column_by_column():
    n, calls = 150, []
    heat = expm(2 * np.diff(np.eye(n + 2), 2, axis=0)[:, 1:-1] * (n / 10) ** 2)

    def simulator(x, theta):
        calls.append(None)
        return heat @ np.tanh(np.array(x, float).reshape(n)) + np.cos(theta[0] + np.arange(n) / n)

    torus = newtori.solve(ForcedMap(simulator, n, frequencies=1.0), mean=np.zeros(n))
    assert len(calls) < 30_000
    assert simulator(torus(0.3), [0.3]) == pytest.approx(torus(1.3), abs=1e-9)


def test_the_unstable_torus_on_a_ring_has_its_frequencies_and_exponent():
    ring = runpy.run_path(str(EXAMPLES / "kuramoto_ring.py"))["solved"](modes=15, tolerance=1e-9)
    assert ring.frequencies == pytest.approx([0.050118634560, 0.385031877734], abs=1e-8)
    assert ring.stability(1).exponents[0] == pytest.approx(0.3279, abs=1e-4)
