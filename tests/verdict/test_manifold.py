"""The radius and the error that a series states hold at every σ, whatever lies on the manifold."""

import numpy as np
import pytest
from support import GOLDEN_SHIFT

from newtori import solve
from newtori.systems import Flow, ForcedMap, Map

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:newtori")

# What each adds to the stable coordinate, and the u at which the series must have ended.
OBSTACLES = {
    "ridge": (lambda u, theta: 1e-3 * np.exp(-(((u + 0.37) / 0.004) ** 2)), 0.37),
    "spot": (lambda u, theta: 1e-4 * np.exp(300 * (np.cos(theta - 2) - 1) - ((u - 0.8) / 0.03) ** 2), 0.8),
    "wall": (lambda u, theta: 0 * np.sqrt(0.6 + 0.2 * np.cos(theta - 2) - u), 0.4),
}


@pytest.mark.parametrize("name", OBSTACLES)
def test_a_series_ends_just_before_an_obstacle_that_the_torus_does_not_feel(name):
    obstacle, place = OBSTACLES[name]

    def image(x, theta):
        return np.array([1.5 * x[0], 0.4 * x[1] + np.sin(theta[0]) + obstacle(x[0], theta[0])])

    manifold = solve(ForcedMap(image, 2, frequencies=GOLDEN_SHIFT), mean=[0, 0], grid=[16]).manifolds(4)["unstable"]
    sigma = np.linspace(-1, 1, 4001) * manifold.radius / 1.5
    s = np.full((1, len(sigma)), 2.0)
    assert abs(image(manifold(s, sigma), s) - manifold(s + GOLDEN_SHIFT, 1.5 * sigma)).max() <= manifold.error
    assert 0.6 * place < sigma[-1] < place


@pytest.mark.parametrize("width", [0.08, 0.01])
def test_a_field_that_overflows_at_complex_points_has_both_manifolds(width):
    def field(t, x):
        return np.array([2 * x[0] + 3 * np.exp(-(((x[0] + x[1] - 0.7) / width) ** 2)), -x[1]])

    found = solve(Flow(field, 2), dimension=0, periodic=[0, 0]).manifolds()
    assert [each.rate for each in found.values()] == pytest.approx([2, -1])
    for manifold in found.values():
        sigma, terms = np.linspace(-1, 1, 4001) * manifold.radius, manifold.coefficients
        x, slope = (np.polynomial.polynomial.polyval(sigma, c) for c in (terms, np.arange(len(terms))[:, None] * terms))
        assert abs(field(0, x) - manifold.rate * slope).max() <= manifold.error
        assert 0.2 < manifold.radius < 0.7


@pytest.mark.parametrize("order", [3, 14])
def test_a_polynomial_manifold_is_exact_and_needs_no_advice(order):
    def image(x, theta):
        return 3 * x[0], 0.25 * x[1] + np.cos(theta[0]) + x[0] ** 2 - x[0] ** 3

    found = solve(ForcedMap(image, 2, frequencies=GOLDEN_SHIFT), mean=[0, 0], grid=[16]).manifolds(order)
    assert [(each.order, each.note) for each in found.values()] == [(order, "")] * 2
    unstable = found["unstable"]
    assert unstable.radius > 1
    assert unstable(1.0, 1.0) - unstable(1.0, 0.0) == pytest.approx([1, 1 / 8.75 - 1 / 26.75], abs=1e-10)


def test_a_finer_grid_is_advised_where_it_helps():
    def image(x, theta):
        return 3 * x[0], 0.25 * x[1] + np.cos(theta[0]) + x[0] ** 2 / (1.3 + np.cos(theta[0]))

    system = ForcedMap(image, 2, frequencies=GOLDEN_SHIFT)
    coarse, fine = (solve(system, mean=[0, 0], grid=[n]).manifolds(4)["unstable"] for n in (16, 128))
    assert "finer" in coarse.note and not fine.note and fine.radius > 100 * coarse.radius


def test_a_saddle_at_the_origin_has_the_same_manifolds_in_any_units():
    def radii(unit):
        system = Map(lambda x: (2 * x[0] + x[1] ** 2 / unit, 0.3 * x[1] + unit * np.sin(x[0] / unit) ** 2), 2)
        found = solve(system, dimension=0, periodic=[0, 0]).manifolds()
        assert all(each.error < 2e-8 * unit and not each.note for each in found.values())
        return [each.radius / unit for each in found.values()]

    assert [*radii(1e-11), *radii(1e8)] == pytest.approx(2 * radii(1.0), rel=0.4)
