"""Functions that mislead a solver which trusts them: mixed batches, narrow pulses, and facts that go stale."""

import numpy as np
import pytest
from scipy.special import ive
from support import GOLDEN_SHIFT, RANKS, on_ranks

import newtori
from newtori import InputError, NoTorus
from newtori.systems import Flow, ForcedFlow, ForcedMap, Map

WAVE = np.exp(1j * GOLDEN_SHIFT)


def forced(function, d=1, **parameters):
    return ForcedMap(function, d, frequencies=GOLDEN_SHIFT, parameters=parameters)


def averaged():
    torus = newtori.solve(forced(lambda x, theta: x / 2 + x.mean() / 5 + np.cos(theta[0]), 2), mean=[0, 0])
    return abs(torus.coefficient(1)[0])


@pytest.mark.parametrize("ranks", RANKS)
def test_a_mean_over_the_coordinates_is_not_taken_over_the_batch(ranks):
    assert on_ranks(ranks, averaged) == pytest.approx(0.5 / abs(WAVE - 0.7), abs=1e-10)


def test_a_branch_on_the_whole_batch_is_noticed_although_the_guess_never_takes_it():
    def image(x, theta):
        return x / 2 + np.cos(theta[0]) + (0.01 * (x - 0.3) ** 6 if np.all(x > 0.3) else 0)

    torus, s = newtori.solve(forced(image), mean=0, tolerance=1e-8), np.linspace(0, 6, 50)
    images = [image(x, [angle])[0] for x, angle in zip(torus(s).T, s, strict=True)]
    assert abs(torus(s + GOLDEN_SHIFT)[0] - images).max() < 1e-8


def bump(angle, width):
    """Of area 1, nearly."""
    return np.exp((np.cos(angle) - 1) / width**2) / (width * np.sqrt(2 * np.pi))


@pytest.mark.parametrize(("centre", "width"), [(5.5, 5e-4), (0.3, 5e-5)])
def test_a_short_pulse_in_time_is_not_stepped_over(centre, width):
    system = ForcedFlow(
        lambda t, x, theta: np.cos(theta[1]) - x / 10 + bump(theta[0] - centre, width), 1, frequencies=[1, 2**0.5]
    )
    mean = newtori.solve(system, mean=0, tolerance=1e-6).coefficient(0)[0].real
    assert mean == pytest.approx(np.exp((centre - 2 * np.pi) / 10) / (1 - np.exp(-np.pi / 5)), abs=1e-5)


def test_a_square_pulse_of_a_field_that_takes_one_time_is_integrated_exactly():
    def field(t, x, theta):
        return np.cos(theta[1]) - x + (100.0 if 2 < t % (2 * np.pi) < 2.01 else 0.0)

    mean = newtori.solve(ForcedFlow(field, 1, frequencies=[1, 2**0.5]), mean=0, tolerance=1e-8).coefficient(0)[0].real
    assert mean == pytest.approx(100 * (np.exp(2.01) - np.exp(2)) / np.expm1(2 * np.pi), abs=1e-8)


@pytest.mark.parametrize("width", [1e-3, 3e-4])
def test_a_narrow_feature_in_a_forced_angle_gets_a_grid_that_sees_it(width):
    torus = newtori.solve(forced(lambda x, theta: x / 2 + width * bump(theta[0] - 1.23, width)), mean=0, tolerance=1e-8)
    assert torus.coefficient(0)[0] == pytest.approx(2 * ive(0, width**-2) / np.sqrt(2 * np.pi), abs=1e-10)


def test_a_narrow_kick_in_an_internal_angle_is_never_called_absent():
    def image(x):
        return x[0] + x[1], GOLDEN_SHIFT + (x[1] - GOLDEN_SHIFT) / 2 + 1e-6 * bump(x[0] - 1.23, 5e-4)

    with pytest.raises(NoTorus, match="too narrow"):
        newtori.solve(
            Map(image, 2, angles=[0]), shift=GOLDEN_SHIFT, free="shift", mean=[0, GOLDEN_SHIFT], max_points=256
        )


def test_a_complex_step_that_served_at_one_parameter_is_not_trusted_at_the_next():
    system = forced(lambda x, theta, gain: x / 2 + gain * abs(x) + 3 + np.cos(theta[0]), gain=0)
    tori = list(newtori.continuation(newtori.solve(system, mean=6), "gain", 0.115))
    assert len(tori) <= 12
    assert tori[-1].stability().multipliers == pytest.approx([0.615], abs=1e-8)


def van_der_pol(t, x, w):
    return x[1], (1 - x[0] ** 2) * x[1] / 2 - x[0] + 0.3 * np.cos(w * t)


def followed(period):
    system = Flow(van_der_pol, 2, period=period, parameters={"w": 1.7})
    first = newtori.solve(system, start=[2, 0], transient=20, iterates=100, tolerance=1e-7)
    return list(newtori.continuation(first, "w", 1.8, max_step=0.05))[-1]


def test_a_period_that_the_parameter_has_left_behind_is_refused():
    with pytest.raises(InputError, match="does not repeat"):
        followed(2 * np.pi / 1.7)


def test_a_period_may_follow_the_parameter(tmp_path):
    torus = followed("2*pi/w")
    assert torus.shift == pytest.approx([2.845379], abs=1e-6)
    torus.save(tmp_path / "last.h5")
    system = Flow(van_der_pol, 2, period="2*pi/w", parameters={"w": 1})
    assert newtori.load(tmp_path / "last.h5", system=system).verify() <= 1e-7


def test_the_frequency_of_a_map_may_follow_the_parameter():
    system = ForcedMap(lambda x, theta: x / 2 + np.cos(theta[0]), 1, frequencies="2*W", parameters={"w": 0.5})
    last = list(newtori.continuation(newtori.solve(system, mean=0), "w", 0.6))[-1]
    assert last.coefficient(1)[0] == pytest.approx(0.5 / (np.exp(1.2j) - 0.5), abs=1e-10)


def test_a_system_that_stops_being_symplectic_gets_all_its_exponents():
    def image(x, rate):
        p = x[2] + np.sin(x[0]) / 2
        return x[0] + p, rate * x[1], p, x[3] / 2

    first = newtori.solve(Map(image, 4, angles=[0], parameters={"rate": 2}), shift=GOLDEN_SHIFT, mean=[0, 0, 3.9, 0])
    assert first.stability().exponents == pytest.approx(np.log([2, 0.5]))
    last = list(newtori.continuation(first, "rate", 3, max_step=1))[-1]
    assert last.stability().exponents == pytest.approx(np.log([3, 1, 0.5]), abs=1e-4)
