"""Models as they come: in any coordinates and units, stiff, with a fast passage, or very unstable."""

import runpy

import numpy as np
import pytest
from batches import batched
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from support import EXAMPLES, RANKS, everyday

import newtori
from newtori import InputError, solve
from newtori.systems import Flow, Map, RestrictedThreeBody

MODELS = everyday()


def either_way(rotation):
    return np.minimum(rotation % 1, -rotation % 1)


def test_pairs_in_the_order_x_px_y_py_are_conservative():
    torus = solve(Map(MODELS.storage_ring, 4), start=[0.01, 0, 0.01, 0])
    assert sorted(either_way(torus.rotation)) == pytest.approx([0.16799997841, 0.20099954961], abs=1e-10)


def in_units(length, momentum, **guess):
    return solve(Map(MODELS.quadratic, 2, parameters={"length": length, "momentum": momentum}), **guess)


@pytest.mark.parametrize("units", [(1e4, 1.0), (1e-6, 1e6), (1e6, 1e-6), (1e-8, 1e-8)])
def test_units_change_neither_the_torus_nor_the_steps(units):
    torus, plain = in_units(*units, start=[0.2 * units[0], 0]), in_units(1.0, 1.0, start=[0.2, 0])
    assert either_way(torus.rotation) == pytest.approx([0.2037569177106], abs=1e-11)
    assert abs(torus.newton_steps - plain.newton_steps) <= 1


@pytest.mark.parametrize("units", [(1e6, 1e6), (1e-6, 1e-6), (1e-6, 1e6)])
def test_the_default_amplitude_follows_the_size_at_which_the_map_bends(units):
    points = in_units(*units, periodic=[0, 0]).points / np.array(units)[:, None]
    assert 1e-4 < abs(points).max() < 1e-2


@pytest.mark.parametrize("turn", [1.0, 360.0])
def test_an_angle_may_have_any_period(turn):
    def system(**options):
        return Map(MODELS.kicked_in_turns, 2, angles=[0], parameters={"K": 0.5, "turn": turn}, **options)

    torus = solve(system(angle_periods=[turn]), rotation=newtori.GOLDEN, mean=[0, 0.618 * turn])
    assert abs(torus.coefficient(1)[0]) * 2 * np.pi / turn == pytest.approx(0.0721297424491, abs=1e-11)
    with pytest.raises(InputError, match=f"repeats after {turn:g}"):
        solve(system(), rotation=newtori.GOLDEN, mean=[0, 0.618 * turn])


def test_a_double_pendulum_in_angles_and_velocities_keeps_the_rotation_of_its_orbit():
    start, section = [0, 0.1, 0.4, 0.5], {"coordinate": 0}
    torus = solve(Flow(MODELS.double_pendulum, 4, angles=[0, 1], section=section), start=start)

    def crossing(t, x):
        return x[0]

    crossing.direction = 1
    options = {"events": crossing, "rtol": 1e-13, "atol": 1e-14, "t_eval": ()}
    points = solve_ivp(MODELS.double_pendulum, (0, 800), start, "DOP853", **options).y_events[0][1:].T
    phases = np.linspace(0, 2 * np.pi, 10**4)
    first = phases[np.linalg.norm(torus(phases) - points[:, :1], axis=0).argmin()]
    first = least_squares(lambda s: torus(s[0]) - points[:, 0], first, gtol=None, xtol=1e-15).x[0]
    assert points.shape[1] > 90  # so that an error of 1e-10 turns would show as 1e-8
    assert abs(torus(first + torus.shift[0] * np.arange(points.shape[1])) - points).max() < 2e-9


@pytest.mark.parametrize("rate", [1e3, 1e6])
def test_a_stiff_field_gives_the_same_torus_by_its_map_as_whole(rate):
    system = Flow(MODELS.lagging, 3, period=2 * np.pi / 1.7, parameters={"rate": rate})
    circle = solve(system, start=[2, 0, 2], tolerance=1e-9)
    whole = solve(system, whole=True, start=[2, 0, 2], tolerance=1e-8)
    assert len(whole.grid) == 2
    assert either_way(circle.rotation) == pytest.approx(either_way(whole.rotation), abs=1e-9)
    assert rate > 1e3 or either_way(circle.rotation) == pytest.approx([0.4208906266], abs=1e-9)


def test_a_relaxation_oscillator_has_a_sharp_curve():
    parameters = {"mu": 7.0, "period": 2.3}
    torus = solve(Flow(MODELS.van_der_pol, 2, period=2.3, parameters=parameters), start=[2, 0], tolerance=1e-8)
    end = solve_ivp(MODELS.van_der_pol, (0, 23), torus(1.0), "DOP853", args=(7.0, 2.3), rtol=1e-12, atol=1e-12).y[:, -1]
    assert torus.grid[0] > 256
    assert abs(end - torus(1 + 10 * torus.shift[0])).max() < 1e-6


def test_a_near_rectilinear_halo_takes_short_steps_only_near_the_moon():
    point = [1.022026179865364, 0, -0.1821, 0, -0.10326652171472558, 0]
    torus = solve(RestrictedThreeBody(0.01215058560962404), periodic=point, amplitude=1e-3)
    assert torus.shift == pytest.approx([0.81899], abs=1e-5)
    assert torus._state.equation.steps.grading and torus._state.equation.steps.count < 600


def test_a_halo_of_the_sun_and_the_earth_gets_an_amplitude_of_its_own_size():
    torus = solve(RestrictedThreeBody(3.0404e-06), periodic=[0.988836943240681, 0, 0.0008, 0, 0.008936667001181809, 0])
    assert torus.shift == pytest.approx([0.0765], abs=1e-4)


def cut_from_whole():
    rate = 0.925195985518289
    field = runpy.run_path(str(EXAMPLES / "bicircular.py"))["field"]
    system, shift = Flow(field, 4, period=2 * np.pi / rate, parameters={"sun_rate": rate}), 2.322 * 2 * np.pi / rate
    torus = solve(system, shift=shift, periodic=[-0.837606314, 0, 0, -0.827622102])
    step = solve_ivp(field, (0, 2 * np.pi / rate / 8), torus(0.0), "DOP853", args=(rate,), rtol=1e-13, atol=1e-14)
    flow = torus.flow(8)
    phases = np.exp(1j * np.fft.fftfreq(flow.shape[1], 1 / flow.shape[1]) * torus.shift[0] / 8)
    unstable = solve(Flow(wobbling, 24, section={"coordinate": 1}), start=np.linspace(1, 0.1, 24))
    start = unstable(0.7)
    end = solve_ivp(
        wobbling, (0, unstable.return_time[0]), unstable(0.0), "Radau", vectorized=True, rtol=1e-10, atol=1e-12
    )
    return {
        "form": [torus.whole, len(torus.grid), torus.shift[0] - shift, unstable.whole, len(unstable.grid)],
        "mean": torus.flow(32)[0].mean(),
        "flow": abs(step.y[:, -1] - (np.fft.fft(flow[..., 1], norm="forward") @ phases).real).max(),
        "section": [abs(start[1]), abs(end.y[:, -1] - unstable(unstable.shift[0])).max()],
        "exponent": torus.stability(1).exponents[0] * rate / (2 * np.pi),
    }


def wobbling(t, x):
    """Two coupled oscillators, which twenty fast coordinates follow."""
    z, w = x[0] ** 2 + x[1] ** 2, x[2] ** 2 + x[3] ** 2
    first = (1 - z) * x[0] - x[1] + 0.1 * x[23], (1 - z) * x[1] + x[0]
    second = (1 - w) * x[2] - 0.41 * x[3], (1 - w) * x[3] + 0.41 * x[2] + 0.05 * x[0]
    return np.vstack([*first, *second, 500 * (x[3:-1] - x[4:])])


cut = batched(cut_from_whole)


@pytest.mark.parametrize("ranks", RANKS)
def test_a_very_unstable_map_has_its_torus_cut_from_the_whole_one(ranks):
    found = cut(ranks)
    assert found["form"] == [False, 1, pytest.approx(0, abs=1e-12), False, 1]
    assert found["mean"] == pytest.approx(-0.837415126618, abs=1e-9)
    assert found["flow"] < 1e-9
    assert found["exponent"] == pytest.approx(2.91, abs=0.02)


@pytest.mark.parametrize("ranks", RANKS)
def test_a_large_stiff_return_map_has_its_torus_cut_from_the_whole_one(ranks):
    off_section, miss = cut(ranks)["section"]
    assert off_section < 1e-12 and miss < 1e-8
