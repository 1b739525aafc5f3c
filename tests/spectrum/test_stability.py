"""Multipliers against independent values, and bundles against differences of the map."""

import numpy as np
import pytest
import spectral
from batches import batched
from problems import damped
from support import EXAMPLES, RANKS

import newtori
from newtori.files.case import read_case
from newtori.files.model import build_system


def facts_of(torus, count):
    """The multipliers, the type, and for each bundle the largest |Jψ − μψ(s + ω)| over max(1, |μ|) |ψ|."""
    found, system = torus.stability(count), torus._ready.equation.tightened()
    x = torus.points.reshape(system.dimension, -1)
    theta = spectral.angles(torus.grid).reshape(len(torus.grid), -1)[len(torus.grid) - len(system.forcing) :]
    chosen = slice(None, None, -(-x.shape[1] // 17))

    def derivative(direction):
        high, low = (system.image(x[:, chosen] + h * direction, theta[:, chosen])[0] for h in (1e-6, -1e-6))
        return (high - low) / 2e-6

    misses = []
    for multiplier, bundle in zip(found.multipliers, found.bundles, strict=True):
        bundle = bundle / abs(bundle).max()
        here, ahead = (psi.reshape(x.shape)[:, chosen] for psi in (bundle, spectral.shifted(bundle, torus.shift)))
        miss = derivative(here.real) + 1j * derivative(here.imag) - multiplier * ahead
        misses.append(abs(miss).max() / max(1, abs(multiplier)))
    return [[value.real, value.imag] for value in found.multipliers], found.type, misses


def analysed(case, count, *overrides):
    tables = read_case(EXAMPLES / case, overrides).tables
    system = build_system(tables["system"], tables["parameters"])
    return facts_of(newtori.solve(system, **tables["torus"], **tables["guess"], **tables["solver"]), count)


def pendulum(n):
    frequencies = np.sqrt([1, 2, 3, 5][: n + 1]).tolist()
    return analysed("quasiperiodic_pendulum.toml", 2, f"system.frequencies={frequencies}")


def measure():
    circles = {name: analysed(name, 8) for name in ("elliptic_circle.toml", "hyperbolic_circle.toml")}
    return circles | {"pendulum": pendulum(2)}


measured = batched(measure)


def assert_saddle(facts, unstable):
    multipliers, kind, misses = facts
    assert kind == "hyperbolic"
    assert np.dot(multipliers, [1, 1j]) == pytest.approx([unstable, 1 / unstable], rel=1e-9)
    assert max(misses) < 1e-6


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize(
    ("kind", "expected"), [("elliptic", np.exp([0.00308984j, -0.00308984j])), ("hyperbolic", [1.00307014, 0.99693926])]
)
def test_the_circles_of_the_coupled_maps_have_the_known_multipliers_and_invariant_bundles(ranks, kind, expected):
    multipliers, found, misses = measured(ranks)[f"{kind}_circle.toml"]
    assert found == kind
    assert np.dot(multipliers, [1, 1j]) == pytest.approx(expected, abs=1e-8)
    assert max(misses) < 1e-7


@pytest.mark.parametrize("ranks", RANKS)
def test_the_forced_pendulums_two_torus_is_the_same_saddle_on_any_ranks(ranks):
    assert_saddle(measured(ranks)["pendulum"], 275.8435724572)


@pytest.mark.parametrize(("n", "unstable"), [(1, 275.8392972859), (3, 275.8454899467)])
def test_the_forced_pendulum_has_the_known_multiplier(n, unstable):
    assert_saddle(pendulum(n), unstable)


@pytest.mark.parametrize(("modes", "expected"), [(16, [0.959, 6.0e-3, 6.2e-4]), (32, [0.971, 6.3e-3, 6.2e-4])])
def test_the_kuramoto_sivashinsky_torus_attracts_at_the_known_rates(modes, expected):
    overrides = f"parameters.modes={modes}", "solver.tolerance=1e-8"
    multipliers, kind, misses = analysed("kuramoto_sivashinsky.toml", 3, *overrides)
    assert kind == "attracting"
    assert (abs(np.linalg.norm(multipliers, axis=1) - expected) <= [5e-4, 5e-5, 5e-6]).all(), multipliers
    assert max(misses) < 1e-4  # the Jacobian of this flow has five digits


def test_the_multiplier_of_an_attracting_circle_is_the_determinant_of_the_map():
    multipliers, kind, misses = facts_of(newtori.solve(damped(), start=[0, 3.9]), 8)
    assert kind == "attracting"
    assert np.dot(multipliers, [1, 1j]) == pytest.approx([0.5], abs=1e-9)
    assert max(misses) < 1e-7


def test_a_curve_of_an_area_preserving_map_has_no_normal_direction():
    found = newtori.solve(newtori.systems.StandardMap(0.5), rotation=newtori.GOLDEN).stability()
    assert (found.type, len(found.multipliers)) == ("neutral", 0)


def sheared_circle(multiplier):
    """The circle r = 0 of r' = μ r, s' = s + ω + r, seen through a bend. At μ = 1 its bundle is the tangent."""

    def image(x):
        r = x[1] - 0.6 * np.sin(x[0]) / (1.3 - np.cos(x[0]))
        s = x[0] + 0.13 + r
        return s, multiplier * r + 0.6 * np.sin(s) / (1.3 - np.cos(s))

    s = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    points = np.array([s, 0.6 * np.sin(s) / (1.3 - np.cos(s))])
    torus = newtori.solve(newtori.systems.Map(image, 2, angles=[0]), points=points.T)
    return facts_of(torus, 1)


@pytest.mark.parametrize("multiplier", [0.99, 0.9999, 0.999999, 1.00001, 1.005])
def test_a_multiplier_near_one_is_not_mistaken_for_the_tangents(multiplier):
    found, kind, misses = sheared_circle(multiplier)
    assert np.dot(found, [1, 1j]) == pytest.approx([multiplier], abs=1e-9)
    assert kind == ("attracting" if multiplier < 1 else "repelling")
    assert max(misses) < 1e-7
