"""The compiled Kuramoto–Sivashinsky kernels against plain NumPy twins, and the equation against SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from newtori.equations.forms import map_equation
from newtori.integrators.exponential import Exponential
from newtori.models.kuramoto_terms import Terms
from newtori.systems import KuramotoSivashinsky, Section

Q = 2 * np.pi / 40.95
NEAR = np.array(
    [
        *(0.06, 0.11806, -0.09978, -0.40344, 0.01158, -0.0365, -0.01998, -0.17237),
        *(-0.0132, -0.00181, -0.00975, -0.03117, -0.00159, -0.00136, -0.00196, -0.00445),
    ]
)


def linear(modes):
    kappa = Q * np.arange(1, modes + 1)
    return kappa**2 - kappa**4


def nonlinear(a):
    odd, modes = np.concatenate([-a[::-1], [0], a]), len(a)
    return -Q * np.arange(1, modes + 1) * np.convolve(odd, odd)[2 * modes + 1 : 3 * modes + 1]


def plain_weights(modes, h):
    """By Kassam and Trefethen's means over a circle."""
    centre = h * linear(modes)
    z = centre[:, None] + 1.5 * np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
    e = np.exp(z)
    parts = [
        (np.exp(z / 2) - 1) / z,
        (-4 - z + e * (4 - 3 * z + z**2)) / z**3,
        2 * (2 + z + e * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + e * (4 - z)) / z**3,
    ]
    return np.array([np.expm1(centre), np.exp(centre / 2), *(h * part.mean(axis=1).real for part in parts)])


def plain_advance(a, h, steps):
    growth, half, push, first, middle, last = plain_weights(len(a), h)
    for _ in range(steps):
        b = half * a + push * nonlinear(a)
        c = half * a + push * nonlinear(b)
        d = half * b + push * (2 * nonlinear(c) - nonlinear(a))
        a = a + growth * a + first * nonlinear(a) + middle * (nonlinear(b) + nonlinear(c)) + last * nonlinear(d)
    return a


def integrators(modes):
    """By the compiled terms, and by those in NumPy."""
    plain = Terms(40.95, modes)
    plain.kernels = None
    return Exponential(Terms(40.95, modes)), Exponential(plain)


@given(st.integers(3, 40), st.integers(0, 19), st.integers(0, 2**16))
def test_advance_matches_its_twins_for_any_number_of_modes_and_points(modes, points, seed):
    random = np.random.default_rng(seed)
    x, h = 0.1 * random.standard_normal((modes, points)), random.uniform(0.01, 0.05, points)
    expected = np.reshape([plain_advance(a, step / 2, 6) for a, step in zip(x.T, h, strict=True)], (points, modes))
    np.testing.assert_allclose(integrators(modes)[0].advance(x, 3 * h, 3, 8, 2), expected.T, rtol=0, atol=1e-12)
    compiled, twin = (each.advance(x, 20 * h, 20, 8, 2) for each in integrators(modes))
    np.testing.assert_allclose(compiled, twin, rtol=0, atol=1e-12)


@settings(max_examples=10)
@given(st.integers(3, 24), st.integers(0, 2**16))
def test_the_propagator_is_the_derivative_of_advance(modes, seed):
    a, (compiled, plain) = 0.1 * np.random.default_rng(seed).standard_normal((modes, 1)), integrators(modes)
    ahead, behind = (plain.advance(a + step * np.eye(modes), 0.63, 9, order=4) for step in (1e-5, -1e-5))
    for each in (compiled, plain):
        assert abs(each.propagator(a, 0.63, 9)[..., 0] - (ahead - behind) / 2e-5).max() < 1e-9


@pytest.mark.parametrize("method", integrators(16), ids=["numba", "numpy"])
def test_crossings_match_their_twin_and_give_up_on_an_orbit_at_rest(method):
    states, times = method.crossings(np.column_stack([NEAR, 0 * NEAR]), Section(0, 0.06), 0.1, 2, 40.0)
    path = [NEAR]
    for _ in range(520):
        path.append(plain_advance(path[-1], 0.1, 1))
    path = np.transpose(path)
    before = np.flatnonzero((path[0, :-1] < 0.06) & (path[0, 1:] >= 0.06))
    assert times[0] == pytest.approx(0.1 * before)
    assert abs(states[:, 0] - path[:, before]).max() < 1e-10
    assert np.isnan(times[1]).all()


@pytest.mark.parametrize("modes", [16, 200])
def test_the_field_and_its_tangent_match_the_sum_over_modes(modes):
    a, v = np.pad(NEAR, (0, modes - 16)), np.pad(NEAR[::-1], (0, modes - 16))
    field, theta = map_equation(KuramotoSivashinsky(40.95, modes).model).field, np.empty((0, 1))
    assert abs(field(0.0, a[:, None], theta)[:, 0] - linear(modes) * a - nonlinear(a)).max() < 1e-14
    slope = field.variational(0.0, np.column_stack([a, v])[..., None], theta)[:, 1, 0]
    assert abs(slope - linear(modes) * v - (nonlinear(a + v) - nonlinear(a - v)) / 2).max() < 1e-13


def test_the_return_map_matches_scipy_and_its_jacobian_matches_differences():
    x, theta = NEAR[:, None], np.empty((0, 1))
    system = map_equation(KuramotoSivashinsky(40.95, 16).model).calibrated(x, theta, 1e-10)
    image, (time,) = system.image(x, theta)
    end = solve_ivp(lambda t, a: linear(16) * a + nonlinear(a), (0, time), NEAR, "DOP853", rtol=1e-13, atol=1e-14).y
    assert 23.8 < time < 24.5
    assert abs(end[:, -1] - image[:, 0]).max() < 1e-10
    ahead, behind = (system.image(x + step * np.eye(16), np.empty((0, 16)))[0] for step in (1e-5, -1e-5))
    assert abs(system.tightened().linearize(x, theta).assembled()[..., 0] - (ahead - behind) / 2e-5).max() < 1e-5


def test_compiling_fills_the_cache():
    system = map_equation(KuramotoSivashinsky(40.95).model)
    system.load()
    assert not system.uncompiled()
