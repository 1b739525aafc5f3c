"""On awkward small models, the true exponents lie within the errors, and the errors are small."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import GOLDEN_SHIFT
from sweeps.spectra import judged

import newtori
from newtori.systems import Flow, ForcedFlow, ForcedMap, Map


def assert_holds(found, kind, truth, digits=1e-6):
    truth = np.array(truth, float)
    assert found.type == kind and not found.advice
    assert (abs(found.exponents - truth) <= found.exponent_errors).all()
    assert (
        found.exponent_errors <= digits * np.maximum(abs(truth), abs(truth).min(where=truth != 0, initial=1e300))
    ).all()


def forced(field, d, frequency, **keys):
    system = Flow(field, d, period=2 * np.pi / frequency)
    return newtori.solve(system, whole=True, dimension=0, mean=np.zeros(d), **keys)


@pytest.mark.parametrize("frequency", [1, 1e-2, 1e-4])
def test_a_saddle_stays_a_saddle_however_slowly_its_frame_turns(frequency):
    def field(t, x):
        c, s = np.cos(frequency * t), np.sin(frequency * t)
        u, v = (0.7 + 0.4 * c) * (c * x[0] + s * x[1]), -1.3 * (c * x[1] - s * x[0])
        return c * u - s * v - frequency * x[1], s * u + c * v + frequency * x[0]

    assert_holds(forced(field, 2, frequency).stability(), "hyperbolic", [0.7, -1.3])


def test_rates_whose_growth_in_a_period_would_overflow_are_found():
    found = forced(lambda t, x: ((900 + np.cos(t)) * x[0] + np.sin(t), x[0] - 4000 * x[1]), 2, 1).stability()
    assert_holds(found, "hyperbolic", [900, -4000])


def test_a_slow_rate_beside_a_very_fast_one_has_a_sign():
    torus = newtori.solve(Flow(lambda t, x: (3e-3 * x[0] + x[1], -2e7 * x[1]), 2), dimension=0, periodic=[0, 0])
    assert_holds(torus.stability(), "hyperbolic", [3e-3, -2e7], 1e-4)


@pytest.mark.parametrize("harmonic", [16, 32, 48, 96])
def test_a_harmonic_of_the_jacobian_that_the_torus_lacks_is_not_aliased(harmonic):
    system = ForcedMap(
        lambda x, theta: np.exp(0.1 - 0.8 * np.cos(harmonic * theta[0])) * x, 1, frequencies=GOLDEN_SHIFT
    )
    assert_holds(newtori.solve(system, mean=[0]).stability(), "repelling", [0.1])


def test_the_average_takes_in_the_whole_of_a_slow_angle():
    def field(t, x, theta):
        return (0.9 * np.cos(theta[1]) - 0.05) * x[0], -3 * x[1] + np.cos(theta[0])

    torus = newtori.solve(ForcedFlow(field, 2, frequencies=[1, 2**0.5 * 1e-5]), whole=True, mean=[0, 0])
    assert_holds(torus.stability(), "attracting", [-0.05, -3])


def test_rates_that_cross_along_a_slow_angle_get_no_false_sign():
    def field(t, x):
        turn = np.cos(0.01 * t)
        return (turn - 0.1) * x[0], (-turn - 0.2) * x[1]

    found = forced(field, 2, 0.01).stability()
    assert (abs(found.exponents - [-0.1, -0.2]) <= found.exponent_errors).all()
    assert found.type == "attracting" or (found.type == "undetermined" and "slow angle" in found.advice)


def test_the_steps_of_a_map_suit_the_directions_that_its_orbit_leaves_alone():
    def field(t, x):
        return x[1], -0.03 * x[1] - 90 * (1 + 0.1 * np.cos(t)) * np.sin(x[0])

    def variations(t, y):
        return (np.array([[0, 1], [-90 * (1 + 0.1 * np.cos(t)), -0.03]]) @ y.reshape(2, 2)).ravel()

    monodromy = solve_ivp(variations, (0, 2 * np.pi), np.eye(2).ravel(), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    found = newtori.solve(Flow(field, 2, period=2 * np.pi), dimension=0, periodic=[0, 0]).stability()
    assert_holds(found, "attracting", [-0.03 * np.pi] * 2)
    assert np.sort(found.multipliers) == pytest.approx(np.sort(np.linalg.eigvals(monodromy.reshape(2, 2))), abs=1e-8)


@pytest.mark.parametrize("size", [2, 5])
def test_the_errors_of_a_jordan_block_cover_its_sensitivity(size):
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((size, size)))[0]
    matrix = turn @ (np.eye(size, k=1) - 0.5 * np.eye(size)) @ turn.T
    torus = newtori.solve(Flow(lambda t, x: matrix @ x, size), dimension=0, periodic=np.zeros(size))
    assert_holds(torus.stability(), "attracting", [-0.5] * size, 0.2)


def circle(t, x):
    """r' = r (1 − r²), which attracts at the rate 2, with an angle that turns unevenly."""
    square = x[0] ** 2 + x[1] ** 2
    speed = 1 + 0.9 * x[0]
    return (1 - square) * x[0] - speed * x[1], (1 - square) * x[1] + speed * x[0]


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-11])
def test_the_errors_take_in_that_of_the_torus(tolerance):
    s = 2 * np.pi * np.arange(64) / 64
    angle = np.unwrap(2 * np.arctan2(19**0.5 * np.sin(s / 2), np.cos(s / 2)))
    ring = 1.02 * np.array([np.cos(angle), np.sin(angle)])
    torus = newtori.solve(Flow(circle, 2), whole=True, points=ring, frequencies=[0.45], tolerance=tolerance)
    assert_holds(torus.stability(), "attracting", [-2], max(100 * tolerance, 1e-8))


def test_the_errors_take_in_that_of_finite_differences():
    def image(x, theta):
        return 0.5 * np.tanh(40 * np.array(x, float)) / 40 * np.exp(np.cos(theta[0]))

    found = newtori.solve(ForcedMap(image, 1, frequencies=GOLDEN_SHIFT), mean=[0]).stability()
    assert_holds(found, "attracting", [np.log(0.5)])


def test_a_jacobian_that_passes_through_zero_has_an_accurate_exponent():
    system = ForcedMap(lambda x, theta: (0.3 + 1.5 * np.cos(theta[0])) * x, 1, frequencies=GOLDEN_SHIFT)
    assert_holds(newtori.solve(system, mean=[0]).stability(), "attracting", [np.log(1.5 / 2)])


def test_a_jacobian_that_overflows_is_a_failure_with_a_name():
    torus = newtori.solve(Map(lambda x: (1e200 * x[0], x[0] + x[1] / 2), 2), dimension=0, periodic=[0, 0])
    with pytest.raises(newtori.NoTorus, match="overflows"):
        torus.stability()


def test_a_damped_map_in_small_units_is_not_taken_for_symplectic():
    def image(x):
        return x[1], 2 * x[1] - 0.3 * x[0] + 1e18 * x[1] ** 3

    found = newtori.solve(Map(image, 2), dimension=0, periodic=[0, 0]).stability()
    assert_holds(found, "hyperbolic", np.log([1 + 0.7**0.5, 1 - 0.7**0.5]))


def test_a_superstable_point_attracts_without_an_invented_exponent():
    found = newtori.solve(Map(lambda x: (x[0] ** 2, 0.5 * x[1]), 2), dimension=0, periodic=[0, 0]).stability()
    assert_holds(found, "attracting", [np.log(0.5)])


@pytest.mark.parametrize("seed", [*range(14), *range(15, 34)])
def test_disguised_models_have_the_spectra_that_they_were_built_with(seed):
    verdict, description = judged(seed)
    assert verdict == "right", description
