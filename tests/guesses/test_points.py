"""guess.points for a map: a closed curve, or an even grid."""

import numpy as np
import pytest
from problems import SHIFTS, coupled

import newtori
from newtori.systems import Map, StandardMap


def logistic(x):
    return x[1], 2.1 * x[1] * (1 - x[0])


@pytest.mark.parametrize("direction", [1, -1])
def test_unevenly_spaced_points_of_a_curve_give_its_torus(direction, tmp_path):
    torus = newtori.solve(Map(logistic, 2), start=[0.4, 0.3])
    s = np.sort(np.random.default_rng(0).uniform(0, 2 * np.pi, 60))[::direction]
    np.savetxt(tmp_path / "curve.csv", torus(np.append(s, s[0])).T.round(4), delimiter=",", header="x,y")
    assert newtori.solve(torus.system, points=tmp_path / "curve.csv").shift == pytest.approx(torus.shift, abs=1e-9)


def test_a_curve_that_winds_may_come_wrapped():
    s = np.linspace(0, 2 * np.pi, 50, endpoint=False)
    points = newtori.solve(StandardMap(0.5), rotation=newtori.GOLDEN)(s + 0.5 * np.sin(s) + 2)
    points[0] %= 2 * np.pi
    torus = newtori.solve(StandardMap(0.5), points=points, rotation=newtori.GOLDEN)
    assert abs(torus.coefficient(1)[0]) == pytest.approx(0.0721297424491, abs=1e-10)


def test_an_even_grid_gives_a_two_torus_with_its_winding(tmp_path):
    torus = newtori.solve(coupled(2), shift=SHIFTS[:2], tolerance=1e-5)
    np.save(tmp_path / "grid.npy", torus.points % (2 * np.pi))
    again = newtori.solve(coupled(2), shift=SHIFTS[:2], points=tmp_path / "grid.npy")
    assert again.winding.tolist() == torus.winding.tolist()
    assert abs(again.coefficient((1, 0))[0]) == pytest.approx(0.0097830161586, abs=1e-10)
