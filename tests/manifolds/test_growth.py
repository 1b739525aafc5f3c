"""Manifolds beyond their series, and the orbits on which they meet."""

import runpy

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import EXAMPLES, GOLDEN_SHIFT, RANKS, on_ranks

import newtori
from newtori import InputError, solve
from newtori.models import three_body
from newtori.systems import Flow, ForcedMap, StandardMap


def pendulum(t, x):
    return x[1], np.sin(x[0])


@pytest.fixture(scope="module")
def separatrices():
    return solve(Flow(pendulum, 2, angles=[0]), dimension=0, periodic=[0.1, 0]).manifolds()


@pytest.mark.parametrize("name", ["unstable", "stable"])
def test_a_grown_separatrix_keeps_its_energy(separatrices, name):
    orbits = separatrices[name].grow(5)
    q, p = orbits.points
    assert abs(p**2 / 2 + np.cos(q) - 1).max() < 1e-8
    assert abs(q).max() > 5 and orbits.times[..., -1] == pytest.approx(5 if name == "unstable" else -5)


def test_orbits_end_on_the_section_that_they_reach(separatrices):
    orbits = separatrices["unstable"].grow(5, section={"coordinate": 0, "value": np.pi})
    assert orbits.arrived.ravel().tolist() == [True, False]
    assert orbits.points[:, 0, 0, -1] == pytest.approx([np.pi, 2], abs=1e-8)


def test_a_separatrix_is_one_connection_on_each_side(separatrices):
    found = newtori.connections(separatrices["unstable"], separatrices["stable"], 4)
    assert sorted(np.sign(orbit.points[1, 0]) for orbit in found) == [-1, 1]


def homoclinic():
    def image(x, theta):
        p = x[1] + 1.2 * np.sin(x[0]) + 0.01 * np.cos(theta[0])
        return x[0] + p, p

    found = solve(ForcedMap(image, 2, angles=[0], frequencies=GOLDEN_SHIFT), mean=[0, 0]).manifolds()
    orbits, misses = newtori.connections(found["unstable"], found["stable"], 4, orbits=200), []
    for orbit in orbits[:5]:
        theta = orbit.departure[0][:, None] + GOLDEN_SHIFT * np.arange(len(orbit.times))
        misses.append(abs(np.array(image(orbit.points[:, :-1], theta[:, :-1])) - orbit.points[:, 1:]).max())
        misses.append(abs(np.sin((orbit.points[:, -1] - found["stable"](theta[0, -1], orbit.arrival[1])) / 2)).max())
        misses.append(abs(orbit.points[:, 0] - found["unstable"](theta[0, 0], orbit.departure[1])).max())
    return len(orbits), max(misses), min(np.ptp(orbit.points[0]) for orbit in orbits)


@pytest.mark.parametrize("ranks", RANKS)
def test_a_forced_curve_has_homoclinic_orbits_that_share_its_forcing(ranks):
    count, miss, width = on_ranks(ranks, homoclinic)
    assert count > 1 and miss < 1e-8 and width > 4


def test_the_standard_maps_saddle_has_its_symmetric_homoclinic_orbit():
    found = solve(StandardMap(1.0), dimension=0, periodic=[0, 0]).manifolds()
    orbits = newtori.connections(found["unstable"], found["stable"], 4, orbits=64)
    assert min(abs(abs(orbit.points[0]) - np.pi).min() for orbit in orbits) < 1e-8


def test_the_lunar_transfer_joins_the_two_tori(tmp_path):
    script = runpy.run_path(str(EXAMPLES / "lunar_transfer.py"))
    tori, orbits = script["transfers"]()
    orbit, options = orbits[0], {"args": (script["MU"],), "rtol": 1e-13, "atol": 1e-14}
    ends = [
        solve_ivp(three_body.three_body, (orbit.times[i], 0), orbit.points[:, i], "DOP853", **options).y[:, -1]
        for i in (0, -1)
    ]
    assert abs(ends[0] - ends[1]).max() < 1e-9 and orbit.error < 1e-9
    assert orbit.points[:, 0] == pytest.approx(tori[0].manifolds()["unstable"](*orbit.departure).ravel(), abs=1e-12)
    assert orbit.points[:, -1] == pytest.approx(tori[1].manifolds()["stable"](*orbit.arrival).ravel(), abs=1e-12)
    assert three_body.jacobi_constant(orbit.points, script["MU"]) == pytest.approx(3.13, abs=1e-8)
    script["drawn"](tori, orbit).figure.savefig(tmp_path / "transfer.png", dpi=150)
    assert (tmp_path / "transfer.png").stat().st_size > 10**5


def test_manifolds_that_cannot_meet_are_refused(separatrices):
    other = solve(StandardMap(1.0), dimension=0, periodic=[0, 0]).manifolds(2)
    with pytest.raises(InputError, match="one system"):
        newtori.connections(separatrices["unstable"], other["stable"], 4)
    with pytest.raises(InputError, match="and then a stable"):
        newtori.connections(other["stable"], other["unstable"], 4)
    with pytest.raises(InputError, match="nothing between"):
        other["unstable"].grow(3, section={"coordinate": 0})


@pytest.mark.parametrize("value", [np.pi, -np.pi, 5 * np.pi])
@pytest.mark.parametrize(("direction", "speed"), [("up", 2), ("down", -2)])
def test_a_section_in_an_angle_recurs_with_its_period(separatrices, value, direction, speed):
    section = {"coordinate": 0, "value": value, "direction": direction}
    for manifold in separatrices.values():
        orbits = manifold.grow(5, section=section)
        ((q,), (p,)) = orbits.points[:, orbits.arrived, -1]
        assert (abs(q), p) == pytest.approx((np.pi, speed), abs=1e-8)
    (orbit,) = newtori.connections(separatrices["unstable"], separatrices["stable"], 5, section=section)
    assert orbit.points[:, orbit.times == 0].ravel() == pytest.approx([np.pi * np.sign(speed), speed], abs=1e-8)
