"""Each way of following one orbit, on harmonic oscillators."""

import numpy as np
import pytest

from newtori.compiler.compiled import Compiled
from newtori.errors import Undefined
from newtori.integrators.trajectory import Trajectory

WAYS = {"compiled": (2, False), "lsoda": (2, False), "explicit": (60, False), "implicit": (60, True)}


def path(way, field, jacobian, accuracy):
    d, is_stiff = WAYS[way]
    code = Compiled.of(lambda t, x, theta: field(t, x), d, 0) if way == "compiled" else None
    return Trajectory(field, jacobian, np.ones(d), is_stiff, accuracy, "f", compiled=code, theta=np.empty((0, 1)))


@pytest.mark.parametrize("way", WAYS)
def test_the_points_lie_on_the_orbit_forward_and_backward(way):
    pairs = WAYS[way][0] // 2
    matrix, start = np.kron(np.eye(pairs), [[0, -1], [1, 0]]), np.tile([1.0, 0.0], pairs)
    orbit = path(way, lambda t, y: matrix @ y, lambda t, y: matrix, 1e-12)
    past = -np.arange(1.0, 4)
    assert abs(orbit.sampled(start, 0.0, past)[:2] - [np.cos(past), np.sin(past)]).max() < 1e-9
    times, points = orbit.visited(start, 7.0, 0.25)
    assert (times[0], times[-1]) == (0, 7)
    assert abs(points[-2:] - [np.cos(times), np.sin(times)]).max() < 1e-9


@pytest.mark.parametrize("way", WAYS)
def test_a_blow_up_is_undefined(way):
    orbit = path(way, lambda t, y: y * y, lambda t, y: np.diag(2 * y), 1e-5)
    with pytest.raises(Undefined, match="an orbit of f blows up"):
        orbit.sampled(np.ones(WAYS[way][0]), 0.0, np.array([2.0]))


def test_an_exception_of_the_field_passes_through_lsoda():
    def field(t, y):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        path("lsoda", field, None, 1e-12).sampled(np.ones(2), 0.0, np.array([1.0]))
