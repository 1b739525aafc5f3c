"""Exponents with a mass, against those of the same system written as an ordinary differential equation."""

import numpy as np
import pytest
from batches import batched
from scipy import sparse
from support import RANKS

import newtori
from newtori import InputError
from newtori.systems import Flow, ForcedFlow

NU = [1.7, 2**0.5 / 3]


def spring(t, x, theta):
    return np.array([x[1], -3 * x[1] - x[0] - x[0] ** 3 + 0.3 * np.cos(theta).sum(axis=0)])


def on_a_surface(t, x, theta):
    """The spring, with x[2] held on a moving surface by a force x[3] whose direction turns, and its load x[4]."""
    rates = spring(t, x, theta)
    rates[1] += x[0] ** 3 - x[4]
    climb = 2 * x[0] * rates[0] + np.sin(theta[0]) * rates[1] + NU[0] * np.cos(theta[0]) * x[1]
    push = x[3] - x[1] - x[2]
    surface = x[0] ** 2 + np.sin(theta[0]) * x[1] - x[2]
    load = (2 + np.cos(theta[1])) * (x[4] - x[0] ** 3)
    return np.array([rates[0] + x[0] * push, rates[1] + 0.2 * push, climb + push, surface, load])


def disguised(seed):
    """In other unknowns and other equations, so that no row and no column of the mass is zero."""
    left, right = np.eye(5) + np.random.default_rng(seed).uniform(-0.3, 0.3, (2, 5, 5))
    mass = left @ np.diag([1, 1, 1, 0, 0]) @ right
    return ForcedFlow(lambda t, x, theta: left @ on_a_surface(t, right @ x, theta), 5, frequencies=NU, mass=mass)


def rod(t, u, theta):
    heat = 0.05 * len(u) ** 2 * np.diff(u, 2, axis=0, prepend=0, append=0)
    return heat - u**3 + 0.2 * np.linspace(0, 2, len(u))[:, None] * np.cos(theta[0]) + 0.1 * np.cos(theta[1])


def rod_with_sinks(t, x, theta):
    u, sink = np.split(x, 2)
    return np.vstack([rod(t, u, theta) + u**3 - sink, (1 + u * u) * (sink - u**3)])


def facts(system, count, **guess):
    found = newtori.solve(system, whole=True, **guess or {"mean": np.zeros(system.dimension)}).stability(count)
    return found.type, found.exponents.tolist(), found.exponent_errors.tolist()


def assert_same(ours, theirs, within):
    assert ours[0] == theirs[0] and len(ours[1]) == len(theirs[1])
    assert (abs(np.subtract(ours[1], theirs[1])) <= np.add(ours[2], theirs[2])).all() and max(ours[2]) < within


@pytest.fixture(scope="module")
def of_spring():
    return facts(ForcedFlow(spring, 2, frequencies=NU), 5)


def test_moving_constraints_of_index_one_and_two_leave_the_finite_exponents(of_spring):
    system = ForcedFlow(on_a_surface, 5, frequencies=NU, mass=np.diag([1, 1, 1, 0, 0]))
    assert_same(facts(system, 5, start=[0.1, 0, 0.5, 3, -2]), of_spring, 1e-5)


def measure():
    return facts(disguised(0), 5)


measured = batched(measure)


@pytest.mark.parametrize("ranks", RANKS)
def test_the_kernels_of_the_mass_need_not_be_coordinates(of_spring, ranks):
    assert_same(measured(ranks), of_spring, 1e-5)


def test_a_large_system_may_have_algebraic_equations_that_vary():
    system = ForcedFlow(rod_with_sinks, 200, frequencies=NU, mass=sparse.diags(np.repeat([1.0, 0.0], 100)))
    assert_same(facts(system, 2), facts(ForcedFlow(rod, 100, frequencies=NU), 2), 1e-3)


def test_the_type_of_a_repelling_torus_ignores_the_infinite_exponents():
    system = Flow(lambda t, x: [x[0] + x[1] + np.cos(t), x[0] - x[1]], 2, period=2 * np.pi, mass=np.diag([1, 0]))
    kind, exponents, errors = facts(system, 2)
    assert kind == "repelling" and len(exponents) == 1 and abs(exponents[0] - 2) <= errors[0] < 1e-6


def test_a_system_that_its_constraints_determine_has_no_exponents():
    system = Flow(lambda t, x: [x[1], x[0] - np.cos(t)], 2, period=2 * np.pi, mass=np.diag([1, 0]))
    assert facts(system, 2) == ("neutral", [], [])


def test_index_three_is_refused_by_name():
    system = Flow(lambda t, x: [x[1], x[2], x[0] - np.cos(t)], 3, period=2 * np.pi, mass=np.diag([1, 1, 0]))
    torus = newtori.solve(system, whole=True, mean=[0, 0, 0])
    for work in (torus.stability, lambda: newtori.solve(system, whole=True, start=[1, 0, -1])):
        with pytest.raises(InputError, match=r"system\.mass"):
            work()


def hopf(t, x, mu):
    """z' = (mu + 2i − |z|²) z, where 1 + |z|² is an unknown. Any further states follow Re z, and have the sum zero."""
    rest, pressure, growth = x[3:-1], x[-1], mu + 1 - x[2]
    follows = np.arange(len(rest))[:, None] * (x[0] - rest) - 3 * rest + pressure
    rates = [growth * x[0] - 2 * x[1], growth * x[1] + 2 * x[0], 1 + x[0] ** 2 + x[1] ** 2 - x[2]]
    return np.vstack([*rates, follows, rest.sum(axis=0)])


def oscillator(d, mu):
    return Flow(hopf, d, mass=sparse.diags([1.0, 1, 0, *[1] * (d - 4), 0]), parameters={"mu": mu})


def assert_is_the_cycle(orbit):
    found, mu = orbit.stability(1), orbit.parameters["mu"]
    assert orbit.frequencies[0] == pytest.approx(2, abs=1e-8) and orbit([0.3])[2] == pytest.approx(1 + mu, abs=1e-8)
    assert abs(found.exponents[0] + 2 * mu) <= found.exponent_errors[0] < 1e-4


@pytest.mark.parametrize("d", [6, 70])
def test_a_hopf_point_is_located_and_its_orbits_are_followed(d):
    point = newtori.solve(oscillator(d, -0.2), periodic=np.zeros(d), dimension=0)
    (event,) = (event for each in newtori.continuation(point, "mu", 0.25, stability=True) for event in each.events)
    assert event.kind == "hopf" and abs(event.value) < 1e-7
    assert_is_the_cycle(next(iter(newtori.branch(event))))  # so small that J hardly varies
