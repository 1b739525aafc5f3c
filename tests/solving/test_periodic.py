"""Circles grown out of fixed points and periodic orbits."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from newtori import NoTorus, continuation, solve
from newtori.systems import Map, RestrictedThreeBody

S = np.linspace(0, 2 * np.pi, 200, endpoint=False)
ANGLE = np.arccos(0.24)
MU = 0.012154535289174722
HALO = [0.8237950626121553, 0, 0.04918492457846207, 0, 0.15882975223985699, 0]


def henon(x):
    w = x[1] - x[0] ** 2
    return x[0] * np.cos(ANGLE) - w * np.sin(ANGLE), x[0] * np.sin(ANGLE) + w * np.cos(ANGLE)


def neimark_sacker(x, growth, cubic):
    """Its circle has the squared radius −growth / cubic."""
    square = x[0] ** 2 + x[1] ** 2
    gain, angle = 1 + growth + cubic * square, 1 + 0.3 * square
    return gain * (x[0] * np.cos(angle) - x[1] * np.sin(angle)), gain * (x[0] * np.sin(angle) + x[1] * np.cos(angle))


def amplitude(torus):
    return np.linalg.norm(torus(S).std(axis=1))


def jacobi(z):
    distances = (np.sqrt((z[0] - place) ** 2 + z[1] ** 2 + z[2] ** 2) for place in (-MU, 1 - MU))
    return z[0] ** 2 + z[1] ** 2 + 2 * (1 - MU) / next(distances) + 2 * MU / next(distances) - (z[3:] ** 2).sum(axis=0)


def three_body(t, z):
    arms = z[:3] - [[-MU, 0, 0], [1 - MU, 0, 0]]
    gravity = -([1 - MU, MU] / np.linalg.norm(arms, axis=1) ** 3) @ arms
    return np.concatenate([z[3:], gravity + np.array([z[0] + 2 * z[4], z[1] - 2 * z[3], 0])])


def flow(x, time):
    return solve_ivp(three_body, (0, time), x, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


def assert_is_quasi_halo(torus, level):
    assert abs(jacobi(torus(S)) - level).max() < 1e-9
    assert abs(flow(torus(0.0), torus.return_time[0]) - torus(torus.shift[0])).max() < 1e-9


@pytest.mark.parametrize("size", [1e-3, 0.3])
def test_henons_map_has_a_circle_of_each_amplitude(size):
    torus = solve(Map(henon, 2), periodic=[0.01, 0], amplitude=size)
    assert amplitude(torus) == pytest.approx(size, abs=1e-9)
    assert 0 < ANGLE - torus.shift[0] < size**2
    assert abs(henon(torus(S)) - torus(S + torus.shift)).max() < 2e-10


@pytest.mark.parametrize("shift", [1.3, -1.3, 1.3284])
def test_henons_map_has_a_circle_of_each_shift_below_that_of_its_centre(shift):
    torus = solve(Map(henon, 2), periodic=[0, 0], shift=shift)
    assert torus.shift.tolist() == [shift]
    assert amplitude(torus) > 0.01
    assert abs(henon(torus(S)) - torus(S + shift)).max() < 2e-10


def test_a_shift_on_the_wrong_side_of_the_centre_is_named():
    with pytest.raises(NoTorus, match=r"shift below 1\.32843"):
        solve(Map(henon, 2), periodic=[0, 0], shift=1.35)


@settings(max_examples=12)
@given(st.floats(1e-3, 0.1), st.floats(0.5, 2), st.sampled_from([-1, 1]))
def test_super_and_subcritical_circles_have_the_radius_of_the_normal_form(growth, cubic, sign):
    system = Map(neimark_sacker, 2, parameters={"growth": sign * growth, "cubic": -sign * cubic})
    torus = solve(system, periodic=[0.01, 0], tolerance=1e-12)
    assert abs(np.hypot(*torus(S)) - np.sqrt(growth / cubic)).max() < 1e-9
    assert torus.shift == pytest.approx([1 + 0.3 * growth / cubic], abs=1e-9)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (Map(neimark_sacker, 2, parameters={"growth": 0.04, "cubic": 1}), "no circle grows"),
        (Map(lambda x: (2 * x[0], x[1] / 2), 2), "no complex multipliers, only 2, 0.5"),
    ],
)
def test_a_fixed_point_with_no_circle_is_named(system, words):
    with pytest.raises(NoTorus, match=words):
        solve(system, periodic=[0, 0])


@pytest.fixture(scope="module")
def quasi_halo():
    return solve(RestrictedThreeBody(MU), periodic=HALO, amplitude=0.005)


def test_the_shift_picks_the_same_quasi_halo_from_any_point_of_the_halo(quasi_halo):
    torus = solve(RestrictedThreeBody(MU), periodic=flow(HALO, 1.0), shift=quasi_halo.shift)
    assert amplitude(torus) == pytest.approx(0.005, abs=1e-6)
    assert_is_quasi_halo(torus, jacobi(np.array(HALO)))


def test_the_energy_moves_the_halo_first():
    assert_is_quasi_halo(solve(RestrictedThreeBody(MU), periodic=HALO, energy=3.1537), 3.1537)


@pytest.mark.parametrize(("name", "change"), [("amplitude", 1e-3), ("shift", -5e-5), ("energy", -1e-4)])
def test_the_quasi_halo_has_a_family(quasi_halo, name, change):
    def facts(torus):
        return {"amplitude": amplitude(torus), "shift": torus.shift[0], "energy": jacobi(torus(0.0))}

    goal = facts(quasi_halo)[name] + change
    *_, last = continuation(quasi_halo, name, goal, step=abs(change))
    assert facts(last)[name] == pytest.approx(goal, abs=1e-9)
    assert_is_quasi_halo(last, goal if name == "energy" else quasi_halo.energy)
