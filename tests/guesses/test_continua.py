"""Orbits with several angles, and the torus of a continuum that passes through the start."""

import numpy as np
import pytest
from scipy.integrate import quad

import newtori
from newtori.systems import Flow, ForcedFlow, ForcedMap, Map


def mixed(d, seed):
    matrix = np.eye(d) + 0.3 * np.random.default_rng(seed).uniform(-1, 1, (d, d)) / d**0.5
    return matrix, np.linalg.inv(matrix)


@pytest.mark.parametrize("seed", range(3))
def test_an_orbit_of_a_map_gives_three_angles(seed):
    shifts, (matrix, inverse) = np.sort(np.random.default_rng(seed).uniform(0.2, 3, 3)), mixed(6, seed)

    def cycles(x):
        u, v = np.split(inverse @ x, 2)
        gain, c, s = 2 / (1 + np.sqrt(u * u + v * v)), np.cos(shifts[:, None]), np.sin(shifts[:, None])
        return matrix @ np.concatenate([gain * (c * u - s * v), gain * (s * u + c * v)])

    assert abs(np.sort(newtori.solve(Map(cycles, 6), start=np.ones(6)).shift) - shifts).max() < 1e-9


def test_an_orbit_of_a_flow_gives_four_angles():
    frequencies, (matrix, inverse) = np.sqrt([1, 2.1, 3.3, 7.7]), mixed(8, 0)

    def cycles(t, x):
        u, v = np.split(inverse @ x, 2)
        gain, w = 1 - u * u - v * v, frequencies[:, None]
        return matrix @ np.concatenate([gain * u - w * v, w * u + gain * v])

    assert abs(newtori.solve(Flow(cycles, 8), start=np.ones(8)).frequencies - frequencies).max() < 1e-9


def test_a_fast_and_faint_motion_is_not_aliased_and_the_frequencies_are_those_of_the_start():
    def twists(t, x):  # each frequency depends on both radii. The coordinates are not canonical
        slow, fast = x[0] ** 2 + x[1] ** 2, x[2] ** 2 + x[3] ** 2
        a, b = 1 + slow / 5 + fast, 23.3 + slow + 30 * fast
        return -a * x[1], a * x[0], -b * x[3], b * x[2]

    torus = newtori.solve(Flow(twists, 4), start=[1, 0, 0.05, 0])
    assert abs(torus.frequencies - [1.2025, 24.375]).max() < 1e-9


def test_a_cyclic_angle_gets_no_modes_until_a_parameter_makes_it_matter(tmp_path):
    def central(t, x, bump):  # (r, φ, r') with the angular momentum 1, in the potential r⁴/4
        return x[2], (1 + bump * np.cos(2 * x[1])) / x[0] ** 2, 1 / x[0] ** 3 - x[0] ** 3

    energy = 1 / (2 * 1.2**2) + 1.2**4 / 4
    low, high, far = np.sort(np.roots([1, 0, -4 * energy, 2]).real)[[1, 2, 0]]  # of r²
    time, angle = (
        quad(lambda q, power=power: 2**0.5 / q**power / np.sqrt(q - far), low, high, weight="alg", wvar=(-0.5, -0.5))[0]
        for power in (0, 1)
    )
    system = Flow(central, 3, angles=[1], parameters={"bump": 0.0})
    torus = newtori.solve(system, start=[1.2, 0, 0])
    assert abs(torus.frequencies - [angle / time, 2 * np.pi / time]).max() < 1e-9 and torus.grid[0] == 2
    torus.save(tmp_path / "torus.h5")
    assert newtori.load(tmp_path / "torus.h5", system=system).verify() < 1e-10
    bumped = newtori.solve(system.with_parameters({"bump": 0.05}), torus=torus)
    assert abs(bumped.frequencies[0] / bumped.frequencies[1] - angle / (2 * np.pi) * (1 - 0.05**2) ** 0.5) < 1e-3


def test_a_step_that_passes_over_the_section_of_an_angle_is_not_missed():
    def phases(t, x):
        return 1 + 0.2 * np.sin(x[1] - x[0]), 3.7 + 0.2 * np.sin(x[0] - x[1])

    beat = (2.7**2 - 0.4**2) ** 0.5
    circle = newtori.solve(Flow(phases, 2, angles=[0, 1], section={"coordinate": 1}), start=[0, 1])
    assert circle.power == 1 and abs(circle.rotation[0] - (4.7 - beat) / (4.7 + beat)) < 1e-9


def test_a_chain_of_three_forced_curves_is_recognised():
    assert (
        newtori.solve(ForcedMap(lambda x, a: 1 - 1.76 * x * x + 1e-4 * np.sin(a[0]), 1, frequencies=1), start=0).power
        == 3
    )


def test_a_cascade_is_solved_from_rest():
    def cascade(t, x, theta):
        return np.cos(theta).sum(axis=0) / 8 - x[0], x[0] ** 2 - x[1], x[1] ** 2 - 2 * x[2]

    torus = newtori.solve(ForcedFlow(cascade, 3, frequencies=[1, 3**0.5]), whole=True, mean=[0, 0, 0])
    assert abs(torus.points[1].mean() - (1 / 4 + 1 / 8) / 64) < 1e-12


def test_a_compiled_derivative_survives_zero_times_infinity():
    def drag(t, x):
        return -x[0] * (1 + np.sqrt(x[0] ** 2)), np.sin(t) - x[1] + 1 / (1 + np.exp(-400 * (x[1] - 3)))

    point = newtori.solve(Flow(drag, 2, period=2 * np.pi), dimension=0, periodic=[0, 0])
    assert abs(point.points - [0, -0.5]).max() < 1e-9


def test_a_narrow_pulse_is_not_blamed_on_noise():
    system = Flow(lambda t, x: np.sin(t) - x + np.exp(8e3 * (np.cos(t - 1.3) - 1)), 1, period=2 * np.pi)
    assert abs(newtori.solve(system, whole=True, dimension=0, mean=[0]).points.mean() - (16e3 * np.pi) ** -0.5) < 1e-7


def test_a_table_in_the_model_is_blamed_and_no_tighter_tolerance_is_advised():
    knots = np.linspace(-3, 3, 41)
    system = ForcedMap(lambda x, a: np.interp(x[0], knots, np.sin(knots)) / 2 + np.cos(a[0]), 1, frequencies=1)
    with pytest.raises(newtori.NoTorus, match="not smooth") as failure:
        newtori.solve(system, mean=[0], max_points=2048)
    assert "tolerance" not in failure.value.advice
