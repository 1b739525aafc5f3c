import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from newtori.errors import InputError
from newtori.expression import MAX_DEPTH, evaluate

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
PIECES = [*"0129.+-*/^(), eEdπ²_", "**", "pi", "sqrt(", "log(", "exp(", "1e308", "np."]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(sqrt(5)-1)/2", (math.sqrt(5) - 1) / 2),
        ("Golden", (math.sqrt(5) - 1) / 2),
        ("2*PI*(π−3)", 2 * math.pi * (math.pi - 3)),
        ("np.sqrt(2) × math.pi", math.sqrt(2) * math.pi),
        (" 1 /\n12\u00a0", 1 / 12),
        ("2^10", 1024),
        ("2**3**2", 512),
        ("1+2^3*2", 17),
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("8/4/2-1-1", -1),
        ("3²", 9),
        ("1.0D-3", 1e-3),
        ("007", 7),
        ("1_000", 1000),
        ("abs(-.5)+ln(e)+log10(100)+arccos(1)", 3.5),
        ("abs(" * MAX_DEPTH + "1" + ")" * MAX_DEPTH, 1),
    ],
)
def test_arithmetic_has_its_usual_value(text, value):
    assert evaluate(text) == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9", "largest"),
        ("1e999", "largest"),
        ("1/(1e308*10)", "largest"),
        ("1/0", "zero"),
        ("sqrt(-1)", "real"),
        ("(-8)^(1/3)", "real"),
        ("0,5", r"decimal comma; write 0\.5"),
        ("2pi", "operator is missing"),
        ("sqrt 2", "parentheses"),
        ("(1", "parentheses"),
        ("", "number is missing"),
        ("nan", "unknown"),
        ("open('x')", "unknown"),
        ("5%2", "operators"),
        pytest.param("1+" * 10**6, "longer", id="long"),
        pytest.param("(" * 900 + "1" + ")" * 900, "nested", id="brackets"),
        pytest.param("-" * 1500 + "1", "nested", id="signs"),
    ],
)
def test_refusals_are_short_and_name_the_cause(text, cause):
    with pytest.raises(InputError, match=cause) as error:
        evaluate(text)
    assert len(str(error.value)) < 220


@seeded
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_floats_survive_a_round_trip(value):
    assert evaluate(repr(value)) == evaluate(f"{value:.17E}".replace("E", "D")) == value


@seeded
@given(st.text() | st.lists(st.sampled_from(PIECES)).map("".join))
def test_any_text_is_finite_or_refused(text):
    try:
        value = evaluate(text)
    except InputError:
        return
    assert isinstance(value, float) and math.isfinite(value)
