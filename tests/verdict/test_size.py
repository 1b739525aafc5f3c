"""A thin torus is told from a slow spiral by the iterate alone, so `verify` and `solve` agree."""

import numpy as np
import pytest
import truths

import newtori
from newtori.systems import Map

S = 2 * np.pi * np.arange(32) / 32


def solved(radius, centre, growth=0.0, damping=1.0, power=1, symplectic=False):
    """From a circle of this radius, for r → r (1 + growth − damping r^(2 power)), with a twist."""

    def image(x):
        u, v = x[0] - centre, x[1]
        gain, angle = 1 + growth - damping * (u * u + v * v) ** power, 1.1 + 0.3 * (u * u + v * v)
        return centre + gain * (u * np.cos(angle) - v * np.sin(angle)), gain * (u * np.sin(angle) + v * np.cos(angle))

    points = [centre + radius * np.cos(S), radius * np.sin(S)]
    return newtori.solve(Map(image, 2, symplectic=symplectic), points=points, guess_frequencies=[1.1 + 0.3 * radius**2])


@pytest.mark.parametrize("symplectic", [False, None])
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("centre", [0.0, 1.0])
@pytest.mark.parametrize("radius", [1e-3, 1e-5])
def test_a_focus_is_no_circle_however_thin_the_guess(radius, centre, power, symplectic):
    with pytest.raises(newtori.NoTorus) as failure:
        solved(radius, centre, power=power, symplectic=symplectic)
    assert failure.value.torus.verify() == np.inf


@pytest.mark.parametrize("centre", [0.0, 1.0])
def test_a_thin_limit_cycle_is_a_circle(centre):
    torus = solved(1e-3, centre, growth=1e-9)
    assert np.hypot(*(torus.points - [[centre], [0]])) == pytest.approx(1e-9**0.5, rel=1e-2)
    assert torus.verify() < 1e-10


@pytest.mark.parametrize("centre", [0.0, 1.0])
@pytest.mark.parametrize("radius", [1e-3, 1e-5])
@pytest.mark.parametrize("symplectic", [False, None])
def test_a_thin_circle_round_a_centre_is_one(radius, centre, symplectic):
    assert np.hypot(
        *(solved(radius, centre, damping=0.0, symplectic=symplectic).points - [[centre], [0]])
    ) == pytest.approx(radius, rel=1e-3)


def test_a_circle_of_a_map_that_is_nearly_linear_at_every_size_is_one():
    assert truths.outcome(686)[0] == "right"  # a rotation, seen through slightly bent coordinates
