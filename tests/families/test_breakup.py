import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from newtori.families import breakup


@given(st.floats(-5, 5), st.floats(0.8, 3), st.sampled_from([-1, 1]))
def test_the_pole_of_a_power_law_is_found_from_either_side(critical, exponent, side):
    gaps = 0.6 ** np.arange(15)
    values, norms = critical + side * gaps, np.column_stack([gaps ** -(exponent + 0.5), 3 * gaps**-exponent])
    found = breakup.estimate(values.tolist(), list(norms))
    assert abs(found.value - critical) < 0.02 * gaps[-1]
    assert abs(found.value - critical) <= found.uncertainty < 2 * gaps[-1]


@pytest.mark.parametrize("law", [np.ones_like, lambda x: 2 - x, lambda x: 1 + x, lambda x: np.exp(5 * x)])
def test_norms_that_stay_finite_give_no_estimate(law):
    values = np.linspace(0, 1, 20)
    norms = list(np.column_stack([law(values)] * 2))
    assert breakup.estimate(values.tolist(), norms) is None
    assert breakup.rough_estimate(values.tolist(), norms) is None


@pytest.mark.parametrize("values", [[0, 0.5], [0, 0.6, 0.5]])
def test_too_few_tori_or_a_turn_give_no_pole(values):
    assert breakup.pole(np.array(values), 1 / (1 - np.array(values))) is None


def test_soaring_norms_give_a_rough_estimate_one_e_folding_ahead():
    values = np.linspace(0, 1, 20)
    found = breakup.rough_estimate(values.tolist(), list(np.column_stack([np.exp(20 * values)] * 2)))
    assert found == pytest.approx((1.05, 0.05))


@pytest.mark.parametrize("start", [1e-6, 0.1, 0.35])
@pytest.mark.parametrize(("end", "has_soared"), [(0.45, False), (0.52, True)])
def test_a_rough_estimate_does_not_depend_on_how_smooth_the_first_torus_is(start, end, has_soared):
    values = np.append(start, np.linspace(0.4, end, 30))
    norms = np.column_stack([values + np.exp(100 * (values - 0.45))] * 2)
    assert (breakup.rough_estimate(values.tolist(), list(norms)) is not None) == has_soared


def test_large_norms_that_grow_as_a_power_give_no_rough_estimate():
    values = np.linspace(1, 30, 20)
    assert breakup.rough_estimate(values.tolist(), list(np.column_stack([values**2] * 2))) is None
