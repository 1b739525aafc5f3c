"""The verdict on an event, from evidence that is made up."""

import numpy as np
import pytest

from newtori.verdict import event
from newtori.verdict.event import Exponents, Sample, SignChange


def on_line(position, unit=1.0):
    return Sample(position, unit * (2 + position), 0.0, position - 0.3, 1e-14)


def evidence(unit=1.0):
    ends = on_line(0, unit), on_line(1, unit)
    return SignChange(ends, *(on_line(0.3 + each, unit) for each in (-1e-9, 1e-9, 0)), 2e-9, is_collision=False)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_a_root_is_sharp_in_any_unit(unit):
    _, (low, high), detail = event.judge_sign_change(evidence(unit), scale=unit)
    assert low < 2.3 * unit < high and high - low < 3e-9 * unit and not detail


@pytest.mark.parametrize(
    ("flaw", "detail"),
    [
        ({"apart": 0.01}, event.ANOTHER_BRANCH),
        ({"critical": on_line(0.3)._replace(exponent=0.01)}, event.NOT_ZERO),
        ({"above": on_line(0.3 + 1e-9)._replace(exponent=0.01)}, event.NOT_ZERO),
        ({"below": on_line(0.3 - 1e-9)._replace(error=1e-8)}, event.NOT_ZERO),
    ],
)
def test_flawed_evidence_leaves_at_least_the_whole_step(flaw, detail):
    location = event.judge_sign_change(evidence()._replace(**flaw), scale=1)
    assert location.detail == detail and location.interval[0] <= 2 and location.interval[1] >= 3


@pytest.mark.parametrize("positions", [(-1, 0.2, 1), (-0.1, -0.09, 2), (-1e-5, 1e-6, 2e-5)])
def test_the_interval_of_a_turn_holds_the_vertex(positions):
    _, (low, high), detail = event.judge_turn(*(Sample(at, 1 - at**2, 0.0) for at in positions), scale=1)
    assert low <= 1 <= high and bool(detail) == (positions[2] > 0.1)


@pytest.mark.parametrize(("values", "steps"), [((-5, -4, -3), 3), ((-1.9, -0.9, 0.1), 0.1), ((-1.5, -0.5, -0.5), 0)])
def test_the_clearance_counts_steps_to_the_root_of_a_real_exponent(values, steps):
    def clearance(copies):
        return event.clearance([Exponents(np.full(copies, x), np.zeros(copies)) for x in values], 1.0, 0)

    assert clearance(1) == pytest.approx(steps) and clearance(2) == np.inf
