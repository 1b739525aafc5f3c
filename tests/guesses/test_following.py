"""The search for a Kuramoto–Sivashinsky torus."""

import numpy as np
import pytest
from support import on_ranks

from newtori import NoTorus, solve
from newtori.equations.forms import map_equation
from newtori.grid.team import Team
from newtori.guesses.following import search
from newtori.systems import KuramotoSivashinsky


@pytest.fixture(scope="module")
def coarse():
    return solve(KuramotoSivashinsky(40.95, 16))


def found():
    fit = search(Team.of(), map_equation(KuramotoSivashinsky(40.95, 16).model).for_search(), None, None)
    return [*fit.shift, *fit.terms.real.ravel()]


def test_the_search_finds_the_same_circle_on_any_number_of_ranks():
    assert on_ranks(3, found) == pytest.approx(found(), abs=1e-9)


def test_the_torus_is_its_own_twin_under_a_translation_by_half_the_length(coarse):
    twin = coarse(1.0) * (-1.0) ** np.arange(1, 17)
    arrival = coarse._state.equation.orbit(twin, 1)
    assert abs(coarse(np.linspace(0, 2 * np.pi, 2000)) - arrival).max(axis=0).min() < 2e-4


@pytest.mark.parametrize(
    ("modes", "shift", "time", "slack"), [(24, 0.48882675, 24.14768360, 1e-8), (48, 0.488885, 24.147688, 1e-6)]
)
def test_other_numbers_of_modes_give_the_reference_values(modes, shift, time, slack):
    torus = solve(KuramotoSivashinsky(40.95, modes))
    assert (torus.shift[0], torus.return_time.mean()) == pytest.approx((shift, time), abs=slack)


def test_few_modes_start_a_run_with_more(coarse):
    torus = solve(KuramotoSivashinsky(40.95, 32), torus=coarse)
    assert (torus.shift[0], torus.return_time.mean()) == pytest.approx((0.488885, 24.147688), abs=1e-6)


@pytest.mark.parametrize("length", [5, 22, 40.8, 41.3])
def test_a_length_with_no_attracting_torus_says_so(length):
    with pytest.raises(NoTorus, match="none of 16 random orbits settled on a torus"):
        solve(KuramotoSivashinsky(length, 24))
