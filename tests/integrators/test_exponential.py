"""Exponential steps against SciPy, on a ring of cubic cells whose rates of decay run from 0 to 400."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

from newtori.integrators import exponential
from newtori.integrators.exponential import Exponential
from newtori.models.section import Section
from newtori.native import LANES, Kernel

RATES, TURNING = np.array([0.5, 0.0, -3.0, -400.0]), np.array([-2.0, 2.0, 1.0, 5.0])
SOURCE = np.array([1, 0, 1, 2])  # the cell that drives each
X = np.random.default_rng(0).uniform(-0.7, 0.7, (4, 11)) * [[1], [1], [1], [0]]


@Kernel
def nonlinear(a, turning, out):
    for i in range(len(a)):
        cell, lane = divmod(i, LANES)
        out[i] = turning[cell] * a[SOURCE[cell] * LANES + lane] - a[i] ** 3


@Kernel
def variational(a, turning, out):
    for i in range(len(a)):
        row, cell = divmod(i, 4)
        out[i] = turning[cell] * a[4 * row + SOURCE[cell]] - (3 if row else 1) * a[cell] ** 2 * a[i]


class Ring:
    rates = RATES

    def __init__(self, kernels=None):
        self.kernels = kernels

    def nonlinear(self, x):
        return TURNING[:, None] * x[SOURCE] - x**3

    def tangent(self, x, v):
        return TURNING[:, None] * v[:, SOURCE] - 3 * x**2 * v


@pytest.fixture(params=[(nonlinear, variational, TURNING), None], ids=["numba", "numpy"])
def method(request):
    return Exponential(Ring(request.param))


def reference(x, time, **options):
    def field(t, y):
        return RATES * y + Ring().nonlinear(y[:, None])[:, 0]

    return solve_ivp(field, (0, time), x, "DOP853", rtol=1e-13, atol=1e-14, **options)


def test_each_point_advances_by_its_own_time(method):
    times = np.linspace(1, 2, 11)
    expected = np.array([reference(x, time).y[:, -1] for x, time in zip(X.T, times, strict=True)]).T
    assert abs(method.advance(X, times, 200, order=8, substeps=8) - expected).max() < 1e-11


@pytest.mark.parametrize("order", [2, 4])
def test_the_corrector_adds_one_to_the_order(method, order):
    expected = reference(X[:, 0], 2.0).y[:3, -1]
    coarse, fine = (abs(method.advance(X[:, :1], 2.0, n, order, 4)[:3, 0] - expected).max() for n in (80, 160))
    assert np.log2(coarse / fine) > order + 0.5


def test_the_propagator_is_the_derivative_of_advance(method):
    jacobians = method.propagator(X, 1.5, 30)
    for j, step in enumerate(1e-5 * np.eye(4)[..., None]):
        ahead, behind = (method.advance(x, 1.5, 30, order=4) for x in (X + step, X - step))
        assert abs(jacobians[:, j] - (ahead - behind) / 2e-5).max() < 1e-9


@pytest.mark.parametrize("direction", ["up", "down"])
def test_crossings_are_within_a_step_of_scipys_events_and_an_orbit_at_rest_is_given_up(method, direction):
    section, x = Section(1, 0.1, direction), np.column_stack([X[:, :9], np.zeros(4)])
    states, times = method.crossings(x, section, 0.01, 2, longest=5.0)
    assert np.isnan(times[-1]).all()

    def event(t, y):
        return y[1] - 0.1

    event.direction = section.sign
    for j in (0, 8):
        path = reference(x[:, j], 8.0, events=event, dense_output=True)
        assert times[j] == pytest.approx(path.t_events[0][:2] - 0.005, abs=0.005)
        assert abs(states[:, j] - path.sol(times[j])).max() < 1e-6


def test_no_points_give_no_points(method):
    assert method.advance(X[:, :0], 1.0, 9).shape == (4, 0)
    assert method.propagator(X[:, :0], 1.0, 9).shape == (4, 4, 0)
    assert method.crossings(X[:, :0], Section(0), 0.1, 2, 1.0)[0].shape == (4, 0, 2)


def test_compiling_fills_the_cache(method):
    method.compile()
    assert method.is_cached()


@given(st.floats(-4000, 0.25), st.floats(1e-3, 0.2))
def test_the_runge_kutta_weights_match_contour_integrals(rate, h):
    """Kassam and Trefethen's means over a circle."""
    z = h * rate + 1.5 * np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
    e = np.exp(z)
    parts = [
        (np.exp(z / 2) - 1) / z,
        (-4 - z + e * (4 - 3 * z + z**2)) / z**3,
        2 * (2 + z + e * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + e * (4 - z)) / z**3,
    ]
    expected, weights = [np.expm1(h * rate), np.exp(h * rate / 2), *(h * np.mean(parts, axis=1).real)], np.empty((6, 1))
    exponential.runge_kutta_weights(np.array([rate]), np.array([h]), weights)
    np.testing.assert_allclose(weights[:, 0], expected, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("order", [4, 8])
@pytest.mark.parametrize("z", [-300, -5.01, -4.99, -3.01, -2.99, -1e-3, 0, 0.4])
def test_the_adams_weights_integrate_a_polynomial_exactly(z, order):
    cubic = np.polynomial.Polynomial([0.3, -1, 0.5, 2], domain=[-order / 4, order / 4])  # as large for each order
    weights = np.empty((order + 2, 1))
    expected = quad(lambda tau: np.exp(z * (1 - tau)) * cubic(tau), 0, 1, epsabs=1e-14)[0]
    exponential.adams_weights(np.array([z / 2]), np.array([2.0]), exponential.interpolants(order), weights)
    assert weights[:order, 0] @ cubic(-np.arange(order)) / 2 == pytest.approx(expected, abs=1e-12)
