"""What is printed of a number with an error."""

from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from newtori.digits import rounded


@pytest.mark.parametrize(
    ("value", "error", "texts"),
    [
        (-0.0743612, 2e-5, ("-0.0744", "6e-05")),
        (3e-9, 7e-8, ("0", "8e-08")),
        (0.5 - 0.25j, 1e-3, ("0.500-0.250i", "2e-03")),
        (-3.14, 1.1, ("-3", "2e+00")),
        (1.0, float("inf"), ("unknown", "inf")),
    ],
)
def test_examples(value, error, texts):
    assert rounded(value, error) == texts


@given(st.floats(-1e12, 1e12), st.floats(1e-30, 1e15))
def test_the_printed_interval_holds_the_true_one_and_no_digit_is_below_the_error(value, error):
    text, bound = rounded(value, error)
    assert abs(Decimal(text) - Decimal(value)) + Decimal(error) <= Decimal(bound) * Decimal("1.000001")
    assert (
        len(Decimal(text).as_tuple().digits) == 1
        or abs(value) < 10 * error
        or 10.0 ** Decimal(text).as_tuple().exponent >= 0.999 * error
    )
