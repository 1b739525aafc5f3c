"""How the residual falls, and the verdicts where no torus can be found."""

import numpy as np
import pytest
from problems import coupled

import newtori
from newtori import GOLDEN, NoTorus
from newtori.descent.grids import CHEAP_SIZE
from newtori.systems import StandardMap


def failure(system, **options):
    with pytest.raises(NoTorus) as caught:
        newtori.solve(system, **options)
    assert caught.value.torus is None or caught.value.torus.status != "converged"
    return caught.value


def test_a_small_fixed_step_makes_the_squared_residual_fall_as_exp_of_minus_two_tau():
    step = 0.01
    history = failure(StandardMap(0.3), rotation=GOLDEN, grid=32, step=step, max_steps=300).torus.history
    tau, residual = np.array([(row.tau, row.residual) for row in history]).T
    assert tau == pytest.approx(step * np.arange(301))
    # Euler's steps give (1 − δτ)^(2τ/δτ), so the rate is off by about δτ.
    rates = 2 * np.log(residual[1:] / residual[0]) / tau[1:]
    assert rates == pytest.approx(-2, abs=2 * step)


def test_whole_steps_converge_faster_than_linearly():
    torus = newtori.solve(StandardMap(0.1), rotation=GOLDEN, grid=32, tolerance=1e-13)
    assert torus.newton_steps <= 5
    assert [row.step for row in torus.history[1:]] == [1] * torus.newton_steps
    assert sum(row.iterations for row in torus.history) == torus.gmres_iterations


def test_the_grid_grows_from_coarse_to_fine_even_when_it_is_fixed():
    points = [row.points for row in newtori.solve(StandardMap(0.7), rotation=GOLDEN, grid=1000).history]
    assert points == sorted(points)
    assert points[0] == CHEAP_SIZE < 1000
    assert points[-1] == 1000


def test_there_is_no_golden_curve_at_the_papers_threshold():
    assert failure(StandardMap(0.976), rotation=GOLDEN).status == "under-resolved"


@pytest.mark.parametrize(("K", "tolerance"), [(0.9717, 1e-6), (0.97165, 1e-10)])
def test_a_cantorus_just_past_breakup_does_not_pass_for_a_curve(K, tolerance):
    assert failure(StandardMap(K), rotation=GOLDEN, tolerance=tolerance, max_points=2**16).status == "under-resolved"


@pytest.mark.parametrize("rotation", [0, 1 / 2, 2 / 3, 0.6, 34 / 55, [GOLDEN, 1 - GOLDEN], [GOLDEN, 1 / 3]])
def test_a_rational_rotation_has_no_torus(rotation):
    assert failure(coupled(np.size(rotation)), rotation=rotation).status == "resonant"


@pytest.mark.parametrize("limit", [{"grid": 32}, {"max_points": 64}])
def test_too_few_points_are_reported_with_the_true_error(limit):
    ending = failure(StandardMap(0.9), rotation=GOLDEN, **limit)
    assert ending.status == "under-resolved"
    assert ending.torus.grid[0] <= max(limit.values())
    assert 1e-10 < ending.torus.error == pytest.approx(ending.torus.verify(), rel=0.5)
