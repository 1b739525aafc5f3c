"""The first crossing of a section, however briefly an orbit is beyond it."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from newtori import connections, solve
from newtori.systems import Flow

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:newtori")


@pytest.fixture(scope="module", params=[np.square, lambda q: math.pow(q, 2)], ids=["compiled", "pointwise"])
def loop(request):
    """The manifolds of q'' = q − q², on which q = 3/2 sech²(t/2). The other side runs away in a finite time."""
    square = request.param
    return solve(Flow(lambda t, x: (x[1], x[0] - square(x[0])), 2), dimension=0, periodic=[0, 0]).manifolds()


@pytest.mark.parametrize(("name", "direction", "sign"), [("unstable", "down", -1), ("stable", "up", 1)])
def test_an_orbit_that_grazes_a_section_crosses_it(loop, name, direction, sign):
    def grown(value):
        return loop[name].grow(4, section={"coordinate": 0, "value": value, "direction": direction}, samples=2)

    orbits = grown(1.5 - 1e-6)
    ((q,), (p,)) = orbits.points[:, orbits.arrived, -1]
    assert q == pytest.approx(1.5 - 1e-6, abs=1e-10) and p == pytest.approx(sign * 1.5e-6**0.5, rel=1e-2)
    assert not grown(1.5 + 1e-6).arrived.any()


def test_an_orbit_is_nan_from_where_it_blows_up(loop):
    q = loop["unstable"].grow(12).points[0, :, 0]
    assert np.isfinite(q[0]).all() and np.isfinite(q[1, :10]).all() and np.isnan(q[1, -1])


def test_under_slow_forcing_each_orbit_ends_at_its_first_crossing():
    def field(t, x):
        return x[1], np.sin(x[0]) - 0.05 * x[1] + 0.02 * np.sin(0.15 * t)

    torus = solve(Flow(field, 2, period=2 * np.pi / 0.15), dimension=0, whole=True, mean=[0, 0])
    orbits = torus.manifolds()["unstable"].grow(60, section={"coordinate": 0, "value": 4.9}, orbits=4, samples=2)
    assert orbits.arrived.tolist() == [[True] * 4, [False] * 4]
    for start, phase, time in zip(orbits.points[:, 0, :, 0].T, orbits.s[0, 0], orbits.times[0, :, -1], strict=True):
        span, options = phase / 0.15 + np.array([0, 15]), {"rtol": 1e-11, "atol": 1e-12}
        other = solve_ivp(field, span, start, "DOP853", events=lambda t, x: x[0] - 4.9, **options)
        assert time == pytest.approx(other.t_events[0][0] - span[0], abs=1e-7)


def test_a_section_in_an_angle_is_met_a_turn_away_from_its_value():
    def field(t, x):
        return x[1], np.sin(x[0]) * (1 + np.cos(x[0]) / 2)

    found = solve(Flow(field, 2, angles=[0]), dimension=0, periodic=[0, 0]).manifolds()
    section = {"coordinate": 0, "value": 2.0, "direction": "down"}
    (orbit,) = connections(found["unstable"], found["stable"], 9, section=section)
    speed = (2 * (1 - np.cos(2)) + np.sin(2) ** 2 / 2) ** 0.5
    assert orbit.points[:, orbit.times == 0].ravel() == pytest.approx([2 - 2 * np.pi, -speed], abs=1e-8)


def test_an_orbit_that_settles_on_a_section_does_not_cross_it():
    manifold = solve(Flow(lambda t, x: x - x**3, 1), dimension=0, periodic=[0]).manifolds()["unstable"]
    for value, arrived in [(1.0, False), (1 - 1e-7, True)]:
        assert manifold.grow(80, section={"coordinate": 0, "value": value}).arrived.any() == arrived


def test_an_orbit_that_starts_on_a_section_ends_on_its_return():
    def field(t, x):
        return x[1], x[0] - x[0] ** 3 - 0.01 * x[1]

    manifold = solve(Flow(field, 2), dimension=0, periodic=[0, 0]).manifolds()["unstable"]
    start = manifold.grow(1).points[0, 0, 0, 0]
    for value in np.nextafter(start, [0, 1]):
        orbits = manifold.grow(20, section={"coordinate": 0, "value": value})
        assert orbits.arrived[0, 0] and orbits.times[0, 0, -1] > 5
