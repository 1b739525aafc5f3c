"""Manifolds beyond their series, and the orbits on which they meet."""

import runpy

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import EXAMPLES, GOLDEN_SHIFT, RANKS, on_ranks

import newtori
from newtori import InputError, solve
from newtori.models import three_body
from newtori.systems import Flow, ForcedMap, Map, StandardMap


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


@pytest.mark.parametrize("frequency", [0.07, 0.002])
def test_each_side_falls_into_its_own_well_however_slow_the_forcing(frequency):
    def field(t, x):
        return x[1], np.sin(x[0]) - 0.7 * x[1] + 0.05 * np.sin(frequency * t)

    torus = solve(Flow(field, 2, period=2 * np.pi / frequency), dimension=0, whole=True, mean=[0, 0])
    orbits = torus.manifolds()["unstable"].grow(60, orbits=6, samples=2)
    assert orbits.points[0, ..., -1] == pytest.approx(np.pi * np.sign(orbits.sigma), abs=0.1)


def test_no_orbit_of_a_very_unstable_map_starts_within_the_error_of_its_torus():
    def image(x, theta):
        return 5 + np.sin(theta[0] + 1) + np.tanh(1e7 * (x[0] - 5 - np.sin(theta[0]))), x[1] / 2

    s = np.arange(16) * np.pi / 8
    torus = solve(ForcedMap(image, 2, frequencies=1.0), points=np.array([5 + np.sin(s), 0 * s]), tolerance=1e-7)
    orbits = torus.manifolds(tolerance=1e-5)["unstable"].grow(1, orbits=64)
    assert (np.sign(orbits.points[0, ..., 1] - 5 - np.sin(orbits.s[0] + 1)) == np.sign(orbits.sigma)).all()


def test_henons_saddle_has_distinct_homoclinic_orbits_though_its_stable_manifold_runs_away():
    def image(x):
        return np.array([1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]])

    found = solve(Map(image, 2), dimension=0, periodic=[0.6, 0.2]).manifolds()
    orbits = newtori.connections(found["unstable"], found["stable"], 5, orbits=200)
    assert max(abs(image(each.points[:, :-1]) - each.points[:, 1:]).max(initial=0) for each in orbits) < 1e-8
    departures = np.sort([each.departure[1] for each in orbits])
    assert len(orbits) >= 8 and np.diff(departures).min() > 1e-6


def test_a_preimage_is_found_where_newtons_step_leaves_the_domain():
    manifold = solve(Map(lambda x: x / np.sqrt(1 - x**2) / 20, 1), dimension=0, periodic=[0]).manifolds()["stable"]
    x = manifold.grow(2, orbits=16).points[0]
    assert x[..., 1:] == pytest.approx(x[..., :-1] / np.hypot(x[..., :-1], 1 / 20), abs=1e-9)


@pytest.mark.parametrize("rate", [700, 1e7])
def test_no_orbit_of_a_stiff_field_is_lost(rate):
    def field(t, x):
        return x[0] - x[1] ** 3 + 0.01 * np.cos(t), rate * (x[0] - x[1])

    found = solve(Flow(field, 2, period=2 * np.pi), dimension=0, whole=True, mean=[0, 0]).manifolds()
    orbits = found["unstable"].grow(20, orbits=4, samples=2)
    assert found["stable"].rate == pytest.approx(-rate, rel=1e-6)
    assert orbits.points[0, ..., -1] == pytest.approx(np.sign(orbits.sigma), abs=0.01)
