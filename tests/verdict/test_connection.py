"""Manifolds that only come close make no connection, in any units."""

import numpy as np
import pytest

from newtori import connections, solve
from newtori.systems import Flow

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:newtori")


def fish(length, duration, friction):
    """The manifolds of q'' = q − q² − friction · q'. Without friction they make one loop, out to q = 3/2."""

    def field(t, x):
        return x[1], (x[0] - x[0] ** 2 / length) / duration**2 - friction * x[1] / duration

    return solve(Flow(field, 2), dimension=0, periodic=[0, 0]).manifolds().values()


@pytest.mark.parametrize(("length", "duration"), [(1, 1), (1e-10, 1e-3), (1e7, 1e4)])
def test_the_least_friction_breaks_a_homoclinic_loop(length, duration):
    (loop,) = connections(*fish(length, duration, 0.0), 6 * duration)
    assert loop.points[0].max() == pytest.approx(1.5 * length, rel=1e-4) and loop.error < 1e-9 * length / min(
        duration, 1
    )
    assert connections(*fish(length, duration, 1e-6), 6 * duration) == []


def test_a_loose_tolerance_does_not_turn_a_miss_into_a_connection():
    assert connections(*fish(1e-6, 1, 1e-3), 6, tolerance=1e-7) == []


def test_orbits_that_end_at_one_sink_by_different_ways_do_not_connect():
    """The unstable manifold of the saddle enters the sink along its slow direction, and not along the series."""
    system = Flow(lambda t, x: (np.sin(x[0]), -4 * x[1] + np.sin(x[0]) ** 2), 2)
    saddle, sink = (solve(system, dimension=0, periodic=[q, 0]).manifolds() for q in (0, np.pi))
    assert connections(saddle["unstable"], sink["stable"], 40) == []
