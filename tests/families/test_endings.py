"""Each ending of a family is a claim, and is made only where it is true."""

import re

import numpy as np
import pytest
from support import GOLDEN_SHIFT

import newtori
from newtori import NoTorus
from newtori.systems import ForcedMap, Map, StandardMap


def ending(torus, *arguments, **options):
    with pytest.raises(NoTorus) as caught:
        list(newtori.continuation(torus, *arguments, **options))
    return caught.value


def circle(radius):
    def image(x, mu):
        gain = (radius(mu) ** 2 / (x[0] ** 2 + x[1] ** 2)) ** 0.25
        return gain * (np.cos(1) * x[0] - np.sin(1) * x[1]), gain * (np.sin(1) * x[0] + np.cos(1) * x[1])

    return newtori.solve(Map(image, 2, parameters={"mu": 0}), start=[radius(0), 0])


def test_a_smooth_torus_that_runs_off_to_infinity_does_not_break_up():
    system = ForcedMap(
        lambda x, theta, a: (a * x[0] + 1, x[1] / 2 + x[0] * np.cos(theta[0])),
        2,
        frequencies=GOLDEN_SHIFT,
        parameters={"a": 0.5},
    )
    end = ending(newtori.solve(system, mean=[2, 0]), "a", 1.5)
    assert (end.status, end.breakup) == ("unbounded", None)
    assert float(re.search(r"near (\S+)", end.detail)[1]) == pytest.approx(1, abs=1e-6)


def test_a_forcing_that_sharpens_without_end_does_not_break_the_torus_up():
    def image(x, theta, a):
        return x / 2 + np.exp((np.cos(theta[0]) - 1) * np.exp(a))

    end = ending(
        newtori.solve(ForcedMap(image, 1, frequencies=GOLDEN_SHIFT, parameters={"a": 0}), mean=0),
        "a",
        30,
        max_points=4096,
    )
    assert (end.status, end.breakup) == ("budget", None)


@pytest.mark.parametrize(
    ("radius", "end"),
    [(lambda mu: np.exp(-mu), 8), (lambda mu: 1 / (1 + mu) ** 3, 20), (lambda mu: (1 - mu) ** 0.5, 0.99999)],
)
def test_a_circle_that_only_shrinks_reaches_the_end(radius, end):
    last = list(newtori.continuation(circle(radius), "mu", end))[-1]
    assert np.hypot(*last(0.3)) == pytest.approx(radius(end), rel=1e-6)


@pytest.mark.parametrize("power", [0.5, 1])
def test_a_circle_that_vanishes_as_any_power_collapses_there(power):
    end = ending(circle(lambda mu: abs(1 - mu) ** power), "mu", 2)
    assert end.status == "collapse"
    assert float(re.search(r"near (\S+)", end.detail)[1]) == pytest.approx(1, abs=1e-3)


def test_a_family_goes_back_when_its_end_lies_behind_it():
    there = list(newtori.continuation(newtori.solve(StandardMap(0.1), rotation=newtori.GOLDEN), "K", 0.6))
    values = [torus.parameters["K"] for torus in newtori.continuation(there[-3:], "K", 0.2)]
    assert max(values) < 0.6
    assert values[-1] == 0.2
