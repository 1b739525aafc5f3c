"""A fixed point is a torus with no angles, for small and large systems and on any number of ranks."""

import numpy as np
import pytest
from batches import batched
from scipy import sparse
from support import RANKS

import newtori
from newtori.systems import Flow, Map


def henon(x, a):
    return 1 - a * x[0] ** 2 + x[1], 0.3 * x[0]


def chain(x):
    """Its fixed point is 1, where J has 1.5 on the diagonal of the first row, and then 0.6, 0.3, 0.2, …"""
    rates = np.append(1.5, 0.6 / np.arange(1, len(x)))[:, None]
    return 1 + rates * (x - 1) + 0.1 * (np.roll(x, 1, axis=0) - 1) ** 2


def hopf(t, x, mu):
    """The first two states turn at the rate 2, and are born into a cycle at mu = 0. The others decay."""
    gain = mu - x[0] ** 2 - x[1] ** 2
    return np.vstack(
        [gain * x[0] - 2 * x[1], gain * x[1] + 2 * x[0], x[0] ** 2 - np.arange(3, len(x) + 1)[:, None] * x[2:]]
    )


def born(d, mass):
    system = Flow(
        lambda t, x, mu: (mass @ hopf(t, x, mu)) if mass is not None else hopf(t, x, mu),
        d,
        parameters={"mu": -0.1},
        mass=mass,
    )
    rest = newtori.solve(system, dimension=0, periodic=np.full(d, 0.3))
    (event,) = (
        each for torus in newtori.continuation(rest, "mu", 0.09, stability=True, step=0.05) for each in torus.events
    )
    *_, cycle = newtori.branch(event, 0.01, stability=False)
    return [event.value, event.angle, *cycle.frequencies, float(np.hypot(*cycle.points[:2]).mean())]


def measure():
    saddle = newtori.solve(Map(henon, 2, parameters={"a": 1.4}), dimension=0, periodic=[0.6, 0.2])
    large = newtori.solve(Map(chain, 200), dimension=0, periodic=np.full(200, 1.2))
    return {
        "saddle": [*saddle.points, *saddle.stability().multipliers.real, saddle.manifolds()["unstable"].multiplier],
        "large": [abs(large.points - 1).max(), *np.exp(large.stability(2).exponents)],
        "small hopf": born(3, None),
        "large hopf": born(70, None),
        "hopf with a mass": born(20, sparse.diags([0.2, 1.0, 0.4], [-1, 0, 1], (20, 20))),
    }


measured = batched(measure)


@pytest.mark.parametrize("ranks", RANKS)
def test_henons_saddle_has_the_multipliers_of_its_matrix(ranks):
    x = (-0.7 + (0.49 + 5.6) ** 0.5) / 2.8
    unstable, stable = sorted(np.linalg.eigvals([[-2.8 * x, 1], [0.3, 0]]))
    assert measured(ranks)["saddle"] == pytest.approx([x, 0.3 * x, unstable, stable, unstable], abs=1e-9)


@pytest.mark.parametrize("ranks", RANKS)
def test_a_large_map_has_its_fixed_point_and_leading_multipliers(ranks):
    assert measured(ranks)["large"] == pytest.approx([0, 1.5, 0.6], abs=1e-6)


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize("name", ["small hopf", "large hopf", "hopf with a mass"])
def test_an_equilibrium_gives_birth_to_its_cycle(ranks, name):
    assert measured(ranks)[name] == pytest.approx([0, 2, 2, 0.1], abs=1e-7)


def test_an_equilibrium_whose_first_try_fails_is_not_searched_for_resonances():
    stiff = Flow(lambda t, x: (0.01 * (x[0] - 1), -1e6 * (x[1] - x[0] ** 2)), 2)
    rest = newtori.solve(stiff, dimension=0, periodic=[1.01, 1])
    assert abs(rest.points.ravel() - 1).max() < 1e-6
