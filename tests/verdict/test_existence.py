"""A small error is not existence, in any dimension."""

import numpy as np
import pytest
from in_process import run
from problems import SHIFTS
from support import EXAMPLES, GOLDEN_SHIFT

import newtori
from newtori import GOLDEN, NoTorus
from newtori.systems import CoupledStandardMaps, ForcedMap, Map, StandardMap


def test_solve_and_verify_both_refuse_a_cantorus(tmp_path):
    case = [
        EXAMPLES / "golden_curve.toml",
        "--set",
        "parameters.K=0.9717",
        "solver.tolerance=1e-5",
        "solver.max_points=8192",
    ]
    assert run("solve", "-o", tmp_path / "iterate.h5", *case) == 1
    iterate = newtori.load(tmp_path / "iterate.h5")
    assert iterate.error < 1e-5
    assert (run("verify", tmp_path / "iterate.h5"), iterate.verify()) == (1, np.inf)


def test_a_family_beside_a_saddle_ends_before_breakup_at_a_loose_tolerance():
    def image(x, K):
        p = x[2] + K * np.sin(x[0])
        return x[0] + p, 2 * x[1], p, x[3] / 2

    system, last = Map(image, 4, angles=[0], parameters={"K": 0.9}), None
    first = newtori.solve(system, rotation=GOLDEN, mean=[0, 0, 3.88, 0], tolerance=1e-4, max_points=2**12)
    with pytest.raises(NoTorus):
        for last in newtori.continuation(first, "K", 1):  # noqa: B007
            pass
    assert 0.96 < last.parameters["K"] < 0.971636


def test_a_two_torus_with_one_broken_factor_is_refused():
    with pytest.raises(NoTorus):
        newtori.solve(CoupledStandardMaps([0.975, 0.01], 0), shift=SHIFTS[:2], tolerance=1e-4, max_points=2**16)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_resonance_beyond_the_first_grid_is_not_overlooked(tolerance):
    with pytest.raises(NoTorus):
        newtori.solve(StandardMap(0.9), rotation=55 / 89 + 1e-9, tolerance=tolerance, max_points=2**12)


def test_the_ghost_of_a_fold_is_unverified_and_its_iterate_is_kept():
    def system(a):
        return ForcedMap(
            lambda x, theta, a: x + a - x**2 + np.cos(theta[0]) / 10, 1, frequencies=GOLDEN_SHIFT, parameters={"a": a}
        )

    fold = 0.001438932923
    near = newtori.solve(system(fold + 1e-8), mean=0.05, tolerance=1e-4)
    with pytest.raises(NoTorus) as caught:
        newtori.solve(system(fold - 1e-8), torus=near, tolerance=1e-4, step=1)
    assert caught.value.status == caught.value.torus.status == "unverified"
    assert caught.value.torus.error < 1e-4


def test_a_loose_tolerance_still_saves_work_where_the_evidence_is_plain():
    rough, fine = (newtori.solve(StandardMap(0.7), rotation=GOLDEN, tolerance=each) for each in (1e-4, 1e-12))
    assert rough.status == "converged"
    assert rough.newton_steps < fine.newton_steps
    assert (rough.tolerance, fine.tolerance) == (1e-4, 1e-12)


@pytest.mark.parametrize(("length", "momentum"), [(1, 1), (1e4, 1), (1e6, 1e-6), (1e-9, 1e-9)])
def test_a_change_of_units_changes_no_rotation(length, momentum):
    def image(x):
        q, turn = x[0] / length, 2 * np.pi * (0.205 + 1e-4 * 2**0.5)
        p = x[1] / momentum + q * q
        return length * (np.cos(turn) * q + np.sin(turn) * p), momentum * (np.cos(turn) * p - np.sin(turn) * q)

    torus = newtori.solve(Map(image, 2), start=[0.2 * length, 0])
    assert torus.rotation == pytest.approx([0.2037569177106], abs=1e-12)
    assert torus.error <= torus.tolerance <= 1e-10 * max(length, momentum)


def test_a_small_circle_beside_a_strongly_forced_coordinate_is_found():
    def image(x, theta):
        gain, peak = (1e-4 / (x[0] ** 2 + x[1] ** 2)) ** 0.25, 0.19 / (1.81 - 1.8 * np.cos(theta[0]))
        return (
            gain * (np.cos(1) * x[0] - np.sin(1) * x[1]),
            gain * (np.sin(1) * x[0] + np.cos(1) * x[1]),
            x[2] / 2 + peak,
        )

    torus = newtori.solve(ForcedMap(image, 3, frequencies=GOLDEN_SHIFT), start=[0.01, 0, 0])
    assert torus.shift == pytest.approx([1, GOLDEN_SHIFT], abs=1e-10)
    assert np.hypot(*torus.points[:2]) == pytest.approx(0.01, abs=1e-11)
