"""Maps as users write them."""

import logging
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from newtori import GOLDEN, InputError, NoTorus, solve
from newtori.equations.forms import map_equation
from newtori.errors import ModelError
from newtori.systems import ForcedMap, Map

TURN = 2 * np.pi
NO_ANGLES = np.empty((0, 8))


def rows(x, K):
    p = x[1] + K * np.sin(x[0])
    return x[0] + p, p


def wrapped(x, K):
    q, p = rows(x, K)
    return np.array([np.mod(q, TURN), p])


def through_arctan(x, K):
    q, p = rows(x, K)
    return [np.arctan2(np.sin(q), np.cos(q)), p]


def with_abs(x, K):
    return rows([x[0], np.abs(x[1])], K)


def into_a_real_array(x, K):
    result = np.zeros(x.shape)
    result[:] = rows(x, K)
    return result


def in_place(x, K):
    x[1] += K * np.sin(x[0])
    x[0] += x[1]
    return x


def with_math(x, K):
    p = x[1] + K * math.sin(x[0])
    return [x[0] + p, p]


def with_a_branch(x, K):
    q, p = rows(x, K)
    return (q - TURN if q > TURN else q), p


def with_a_sum_over_everything(x, K):
    return np.sum(x) + K * np.sin(x[0]), x[1] + K * np.sin(x[0])


POINTWISE = [with_math, with_a_branch, with_a_sum_over_everything]
SPELLINGS = [rows, wrapped, through_arctan, with_abs, into_a_real_array, in_place, *POINTWISE]


def golden(function, **options):
    system = Map(function, 2, parameters={"K": 0.5}, angles=[0], **options)
    return solve(system, rotation=GOLDEN, mean=[0, 3.88], tolerance=1e-12)


@pytest.mark.parametrize("function", SPELLINGS)
def test_every_spelling_of_the_standard_map_gives_the_golden_curve(function, caplog):
    assert abs(golden(function).coefficient(1)[0]) == pytest.approx(0.0721297424491, abs=1e-12)
    assert ("one point at a time" in caplog.text) == (function in POINTWISE)


@given(st.sampled_from(SPELLINGS), st.floats(-2, 2), st.integers(0, 2**16))
def test_the_jacobian_is_exact_however_the_map_is_spelt(function, K, seed):
    x = np.random.default_rng(seed).uniform([[-7], [1]], [[7], [5]], (2, 8))
    system = map_equation(Map(function, 2, parameters={"K": K}, angles=[0]).model).calibrated(x, NO_ANGLES, 1e-10)
    kick, one = K * np.cos(x[0]), np.ones(8)
    assert abs(system.linearize(x, NO_ANGLES).assembled() - [[1 + kick, one], [kick, one]]).max() < 1e-8


def test_an_analytic_map_is_differentiated_to_rounding():
    x = np.linspace([1, 2], [5, 3], 8).T
    system = map_equation(Map(lambda x: (np.exp(x[0]) * x[1], np.log(x[0])), 2).model).calibrated(x, NO_ANGLES, 1e-10)
    exact = [[np.exp(x[0]) * x[1], np.exp(x[0])], [1 / x[0], 0 * x[0]]]
    np.testing.assert_allclose(system.linearize(x, NO_ANGLES).assembled(), exact, rtol=1e-15)


def test_a_real_only_map_is_noticed(caplog):
    caplog.set_level(logging.INFO, "newtori")
    golden(with_abs)
    assert "with_abs does not extend to complex numbers" in caplog.text


def test_a_supplied_jacobian_may_hold_constants():
    torus = golden(rows, jacobian=lambda x, K: [[1 + K * np.cos(x[0]), 1], [K * np.cos(x[0]), 1]])
    assert abs(torus.coefficient(1)[0]) == pytest.approx(0.0721297424491, abs=1e-12)


def test_a_transposed_jacobian_is_refused_with_the_wrong_entry():
    def transposed(x, K):
        return [[1 + K * np.cos(x[0]), K * np.cos(x[0])], [1, 1]]

    with pytest.raises(InputError, match=r"transposed is not the Jacobian of rows: its entry \[(0, 1|1, 0)\]"):
        golden(rows, jacobian=transposed)


def test_a_wrong_jacobian_is_noticed_where_the_guess_hides_it():
    def forced(x, theta):
        return x / 2 + x**2 + np.cos(theta[0]) / 100

    system = ForcedMap(forced, 1, frequencies=1, jacobian=lambda x, theta: 0.5 + x)  # right at x = 0 only
    with pytest.raises(InputError, match="is not the Jacobian of forced"):
        solve(system, mean=0)


@pytest.mark.parametrize(
    ("returns", "complaint"),
    [
        (lambda x: (x[0], x[1], x[1]), "returned 3 rows"),
        (lambda x: None, "returned None"),
        (lambda x: x * 1j, "complex"),
        (lambda x: x.astype(np.float32), "single precision"),
        (lambda x: np.sqrt(x - 3), "NaN"),
        (lambda x: (x[0] + x[1], x[1] + np.sin(TURN * x[0]) / 20), r"not 2π-periodic in x\[0\]"),
        (lambda x: (x[0] + x[1], x[1] + x[0] / 1000), r"not 2π-periodic in x\[0\]"),
    ],
)
def test_a_bad_value_gets_a_message_that_names_the_function(returns, complaint):
    def mine(x, K):
        return returns(x)

    with pytest.raises(InputError, match=f"mine .*{complaint}"):
        golden(mine)


def test_an_exception_keeps_the_line_of_the_model():
    def mine(x, K):
        return x[0], x[2]

    with pytest.raises(ModelError, match=r"(?s)mine raised.*return x\[0\], x\[2\].*IndexError"):
        golden(mine)


def test_forcing_that_does_not_repeat_is_refused():
    system = ForcedMap(lambda x, theta: x / 2 + np.cos(theta[0] / 2), 1, frequencies=1)
    with pytest.raises(InputError, match=r"not 2π-periodic in theta\[0\]"):
        solve(system, mean=0)


def test_a_map_that_preserves_area_only_at_the_start_is_not_taken_for_symplectic():
    system = Map(lambda x: (x[1], 2.1 * x[1] * (1 - x[0])), 2)  # its determinant is 2.1 x[1]
    x = np.tile([[0.4], [1 / 2.1]], 8)
    assert map_equation(system.model).calibrated(x, NO_ANGLES, 1e-10).calibration.symplectic is False


def test_a_start_at_the_edge_of_the_domain_passes_the_checks():
    def logistic(x):
        return math.exp(math.log(x[1])), 2.1 * x[1] * (1 - x[0])

    torus, s = solve(Map(logistic, 2), start=[0.4, 1e-4]), np.arange(20.0)
    assert abs(torus(s)[1] - torus(s + torus.shift)[0]).max() < 2e-10


@pytest.mark.parametrize("function", [np.exp, lambda x: math.exp(x[0])])
def test_an_orbit_that_overflows_is_no_fault_of_the_model(function):
    with pytest.raises(NoTorus, match="NaN or infinity"):
        solve(Map(function, 1), start=0.5)
