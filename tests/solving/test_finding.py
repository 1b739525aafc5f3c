"""Closures, warnings about the rotation, and curves that must never count as tori."""

import contextlib
import logging

import numpy as np
import pytest
from support import GOLDEN_SHIFT, on_ranks

from newtori import GOLDEN, InputError, NoTorus, solve
from newtori.systems import Map, StandardMap

S = np.linspace(0, 2 * np.pi, 101)
FLAT = {"rotation": GOLDEN, "mean": [0, 3.88]}


def damped(x, K=0.3, damping=0.8, drift=0.78):
    p = damping * x[1] + drift + K * np.sin(x[0])
    return x[0] + p, p


def logistic(x, a=2.1):
    return x[1], a * x[1] * (1 - x[0])


def mcmillan(x):
    return x[1], -x[0] + 0.8 * x[1] / (1 + x[1] ** 2)


def mcmillan_integral(x):
    return x[0] ** 2 * x[1] ** 2 + x[0] ** 2 + x[1] ** 2 - 0.8 * x[0] * x[1]


def miss(torus, function):
    return abs(np.array(function(torus(S), **torus.parameters)) - torus(S + torus.shift)).max()


def test_a_fixed_shift_with_nothing_free_says_what_to_free():
    with pytest.raises(InputError, match=r'torus.free = \["shift"\] or .*\["drift"\]'):
        solve(Map(damped, 2, angles=[0]), **FLAT)


@pytest.mark.parametrize("free", ["shift", "rotation", "drift", "damping"])
def test_one_free_unknown_closes_a_dissipative_circle(free):
    torus = solve(Map(damped, 2, angles=[0]), **FLAT, free=free)
    assert miss(torus, damped) < 2e-10
    assert (torus.shift[0] == GOLDEN_SHIFT) == (free in torus.parameters)


def test_a_free_shift_may_start_from_a_rational(caplog):
    torus = solve(Map(damped, 2, angles=[0]), rotation=0.62, mean=[0, 3.9], free="rotation")
    assert miss(torus, damped) < 2e-10
    assert not caplog.text


def test_a_free_shift_in_a_symplectic_map_holds_the_action_and_says_so(caplog):
    caplog.set_level(logging.INFO, "newtori")
    torus = solve(StandardMap(0.5), **FLAT, free="shift")
    q, p = torus(np.linspace(0, 2 * np.pi, 20_001))
    assert np.diff(q) @ (p[1:] + p[:-1]) / (4 * np.pi) == pytest.approx(3.88, abs=1e-8)
    assert "the action[0] held" in caplog.text


def test_a_map_falsely_declared_symplectic_fails_with_a_warning(caplog):
    with pytest.raises(NoTorus) as failure:
        solve(Map(damped, 2, angles=[0], symplectic=True), **FLAT)
    assert failure.value.status == "unfolding"
    assert "damped is declared symplectic, but" in caplog.text


def test_a_symplectic_map_with_a_net_flux_has_no_curve():
    with pytest.raises(NoTorus) as failure:
        solve(Map(damped, 2, angles=[0], parameters={"damping": 1, "drift": 1e-6}), **FLAT)
    assert failure.value.status == "unfolding"


def level_misses(guess):
    torus = solve(Map(mcmillan, 2, energy=mcmillan_integral), energy=0.3, **guess)
    return abs(mcmillan_integral(torus(S)) - 0.3).max(), miss(torus, mcmillan)


@pytest.mark.parametrize("guess", [{"start": [0.5, 0]}, {"periodic": [0, 0]}])
def test_the_energy_picks_a_circle_of_an_integrable_map(guess):
    assert max(level_misses(guess)) < 1e-10


def test_the_energy_picks_that_circle_on_two_ranks():
    assert max(on_ranks(2, level_misses, {"periodic": [0, 0]})) < 1e-10


def test_the_energy_and_the_shift_cannot_both_pick_it():
    with pytest.raises(InputError, match="already fixes"):
        solve(Map(mcmillan, 2, energy=mcmillan_integral), start=[0.5, 0], energy=0.3, shift=1.2)


@pytest.mark.parametrize(("energy", "level"), [(2.1, 2.1), (None, 2.09)])
def test_a_dissipative_map_stays_on_the_level_of_its_first_integral(energy, level):
    def extended(x):
        return *logistic(x, x[2]), x[2]

    torus = solve(Map(extended, 3, energy=lambda x: x[2]), start=[0.4, 0.3, 2.09], energy=energy)
    assert abs(torus(S)[2] - level).max() < 1e-10
    assert miss(torus, extended) < 2e-10


def test_an_energy_that_is_not_conserved_cannot_be_held():
    with pytest.raises(InputError, match="conserved"):
        solve(Map(mcmillan, 2, energy=lambda x: x[0] ** 2 + x[1] ** 2), start=[0.5, 0], energy=0.3)


def test_a_curve_traced_twice_is_no_torus():
    with pytest.raises(NoTorus, match="traced 2 times"):
        solve(StandardMap(0.5), rotation=GOLDEN / 2, winding=[2, 0])


def test_an_earlier_result_leads_to_other_parameters_but_not_to_a_point():
    earlier = solve(Map(logistic, 2), start=[0.4, 0.3])
    assert miss(solve(Map(logistic, 2, parameters={"a": 2.15}), torus=earlier), logistic) < 2e-10
    with pytest.raises(NoTorus) as failure:
        solve(Map(logistic, 2, parameters={"a": 1.9}), torus=earlier)
    assert failure.value.status in ("collapse", "degenerate")


@pytest.mark.parametrize(
    ("given", "warning"),
    [
        ({"rotation": 3.8832}, "give it as torus.shift"),
        ({"rotation": -GOLDEN_SHIFT}, "give it as torus.shift"),
        ({"shift": 0.618034}, "give it as torus.rotation"),
        ({"shift": 2**0.5 - 1}, "give it as torus.rotation"),
        ({"rotation": 0.618}, "too short a decimal"),
    ],
)
@pytest.mark.parametrize("K", [0.0, 3.0])
def test_a_doubtful_rotation_gets_its_warning_before_the_first_step(given, warning, K, caplog):
    seen = []
    with contextlib.suppress(NoTorus):
        solve(StandardMap(K), **given, max_points=64, progress=lambda step: seen.append(caplog.text))
    assert warning in seen[0]


@pytest.mark.parametrize("given", [{"rotation": GOLDEN}, {"shift": GOLDEN_SHIFT}, {"shift": 0.7}])
def test_a_sound_rotation_gets_no_warning(given, caplog):
    solve(StandardMap(0.01), **given)
    assert not caplog.text


def spiral(x, growth=0.1, cubic=1.0):
    gain = 1 + growth - cubic * (x[0] ** 2 + x[1] ** 2)
    return gain * (x[0] * np.cos(1) - x[1] * np.sin(1)), gain * (x[0] * np.sin(1) + x[1] * np.cos(1))


@pytest.mark.parametrize(("growth", "cubic"), [(-1e-7, 0.0), (-1e-7, 1.0), (0.0, 1.0)])
@pytest.mark.parametrize("from_orbit", [True, False])
def test_a_slow_spiral_into_a_focus_is_no_circle(growth, cubic, from_orbit):
    guess = {"start": [0.3, 0]} if from_orbit else {"torus": solve(Map(spiral, 2), start=[0.3, 0])}
    with pytest.raises(NoTorus):
        solve(Map(spiral, 2, parameters={"growth": growth, "cubic": cubic}), **guess)


def test_a_tiny_circle_is_still_a_circle():
    torus = solve(Map(spiral, 2, parameters={"growth": 1e-5}), torus=solve(Map(spiral, 2), start=[0.3, 0]))
    assert np.hypot(*torus(S)) == pytest.approx(1e-5**0.5, rel=2e-3)


def test_a_winding_that_the_orbit_contradicts_is_refused():
    with pytest.raises(InputError, match="differs from that of the guess"):
        solve(StandardMap(0.5), start=[0, 4], winding=[0, 0])
