"""Island chains and doubled tori."""

import itertools
import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from support import GOLDEN_SHIFT, RANKS, everyday, on_ranks

import newtori
from newtori import NoTorus, solve
from newtori.equations.forms import map_equation
from newtori.guesses.chains import length
from newtori.systems import Flow, ForcedMap, Map, StandardMap

MODELS = everyday()


def doubled(a=3.2, **options):
    return ForcedMap(MODELS.logistic, 1, frequencies=GOLDEN_SHIFT, parameters={"a": a}, **options)


def chains():
    island, curve = solve(StandardMap(0.9), start=[0.3, np.pi]), solve(doubled(), start=[0.5])
    return island.power, island.rotation[0], curve.power, curve.coefficient(0)[0].real


@pytest.mark.parametrize("ranks", RANKS)
def test_an_orbit_on_a_chain_is_solved_as_one(ranks):
    assert on_ranks(ranks, chains) == pytest.approx([2, 0.139475477915, 2, 0.523631652024], abs=1e-10)


def test_the_log_and_the_file_say_that_it_is_a_chain(caplog, tmp_path):
    caplog.set_level(logging.INFO, "newtori")
    solve(doubled(), start=[0.8]).save(tmp_path / "a.h5")
    assert "chain of 2" in caplog.text
    torus = newtori.load(tmp_path / "a.h5", system=doubled())
    assert (torus.power, torus.coefficient(0)[0].real) == (2, pytest.approx(0.793461774883, abs=1e-10))
    assert torus.verify() < 1e-10


def test_a_chain_of_four_comes_from_a_table_too():
    gentle = ForcedMap(lambda x, theta: 3.5 * x * (1 - x) + 0.002 * np.cos(theta[0]), 1, frequencies=GOLDEN_SHIFT)
    orbit = map_equation(gentle.model).orbit(np.array([0.5]), 3000)
    torus = solve(gentle, orbit=np.column_stack([[0.5], orbit]), transient=201)
    assert torus.power == 4
    assert torus(GOLDEN_SHIFT * 2000)[0] == pytest.approx(orbit[0, 1999], abs=1e-9)


def test_a_rotation_for_the_map_itself_is_not_taken_for_that_of_a_chain():
    with pytest.raises(NoTorus, match=r"system\.power = 2"):
        solve(StandardMap(0.9), start=[0.3, np.pi], rotation=newtori.GOLDEN)


def test_a_curve_near_a_resonance_is_no_chain():
    torus = solve(Map(lambda x: (x[0] + x[1], x[1]), 2, angles=[0]), start=[0, 2 * np.pi * (1 / 3 + 2**0.5 / 2000)])
    assert torus.power == 1


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.sampled_from([200, 300, 1000]))
def test_no_rotation_of_one_curve_looks_like_a_chain(seed, count):
    s = np.random.default_rng(seed).uniform(0.1, 3) * np.arange(count)
    assert (
        length(map_equation(Map(lambda x: x, 2).model), np.array([np.cos(s) + np.sin(2 * s) / 3, np.exp(np.sin(s))]))
        == 1
    )


@pytest.mark.parametrize(("p", "q"), [(1, 4), (2, 5), (3, 8), (5, 12), (7, 16)])
def test_a_nearly_periodic_orbit_on_one_curve_is_no_chain(p, q):
    for count, slide in itertools.product([200, 1000], np.geomspace(1e-5, 3, 12)):
        s = (2 * np.pi * p / q + slide / count) * np.arange(count)
        assert (
            length(
                map_equation(Map(lambda x: x, 2).model), np.array([np.cos(s) + np.sin(2 * s) / 3, np.exp(np.sin(s))])
            )
            == 1
        )


def test_a_periodic_point_gives_its_chain():
    assert solve(StandardMap(0.9), periodic=[0, np.pi], amplitude=0.05).power == 2


@pytest.mark.parametrize("step", [GOLDEN_SHIFT, GOLDEN_SHIFT + 2 * np.pi])
def test_a_curve_that_closes_after_two_turns_of_the_forcing_is_recognised(step):
    system = ForcedMap(MODELS.shifted_jacobian, 2, frequencies=GOLDEN_SHIFT, parameters={"a": 1.25, "step": step})
    torus = solve(system, start=[0.3, 0.1])
    assert np.hypot(*torus.points) == pytest.approx(0.5, abs=1e-9)
    assert torus(0.4 + np.pi) == pytest.approx(-torus(0.4), abs=1e-9)


def test_an_island_of_a_flow_is_a_chain_as_a_map_and_one_whole_torus():
    def pendulum(t, x):
        return x[1], -0.05 * np.sin(2 * x[0] - t) - 0.005 * np.sin(x[0])

    system = Flow(pendulum, 2, angles=[0], period=2 * np.pi)
    circle = solve(system, start=[0.2, 0.5])
    whole = solve(system, whole=True, torus=circle)
    assert (circle.power, whole.frequencies[1]) == (2, 0.5)
    assert min(whole.shift[0], 2 * np.pi - whole.shift[0]) == pytest.approx(circle.shift[0], abs=1e-9)


@pytest.mark.parametrize("kind", ["portrait", "projection"])
def test_a_picture_shows_the_whole_chain(kind):
    ax = newtori.plot(
        solve(StandardMap(0.9), start=[0.3, np.pi]),
        kind,
        Figure().subplots(),
        iterates=5 if kind == "portrait" else None,
    )
    centres = {round(float(np.cos(np.nanmean(line.get_xdata())))) for line in ax.lines if line.get_linestyle() == "-"}
    assert centres == {-1, 1}
