"""The one loop of a solve: its log, its budget, and that no retry swallows an interruption."""

import logging
import time

import numpy as np
import pytest
from support import GOLDEN_SHIFT, RANKS, on_ranks

import newtori
from newtori import InputError, NoTorus, interruption
from newtori.equations.linearization import Linearization
from newtori.log import activities
from newtori.solving import continuum
from newtori.systems import Flow, ForcedMap, KuramotoSivashinsky, Map, StandardMap


@pytest.fixture
def tries(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("newtori"), "propagate", True)
    caplog.set_level(logging.INFO, "newtori")
    return lambda: [line for line in caplog.messages if line.startswith(("solving with", "that ended"))]


def past_its_fold(x, theta):
    return x + x**2 + 0.1 + 0.01 * np.cos(theta[0])


def test_each_try_and_each_failure_has_a_line_in_the_log(tries):
    with pytest.raises(NoTorus):
        newtori.solve(StandardMap(1.5), rotation=newtori.GOLDEN, max_points=2**10)
    assert [line.split(", ")[-1] for line in tries()[::2]] == ["in one jump", "in steps"]
    assert all(line.startswith("that ended as") for line in tries()[1::2]) and len(tries()) == 4


def test_an_interruption_in_the_last_strategy_is_reported_as_one(monkeypatch):
    def signalled(*_):
        raise interruption.Interrupted

    system = ForcedMap(past_its_fold, 1, frequencies=GOLDEN_SHIFT)
    with pytest.raises(NoTorus) as plain:
        newtori.solve(system, mean=[0])
    monkeypatch.setattr(continuum, "survey", signalled)  # after a flat guess, only the last strategy calls it
    with pytest.raises(NoTorus) as stopped:
        newtori.solve(system, mean=[0])
    assert (plain.value.status != "interrupted", stopped.value.status) == (True, "interrupted")


def out_of_time(calls):
    """The status, and whether there is an iterate, if the time is up at that call of the map on the last rank."""
    from newtori.grid.team import Team

    team, count, clock = Team.of(), [0], time.monotonic

    def kicked(x):
        count[0] += team.rank == team.size - 1
        p = x[1] + 0.9 * np.sin(x[0])
        return x[0] + p, p

    time.monotonic = lambda: 100.0 * (count[0] >= calls)
    try:
        newtori.solve(Map(kicked, 2, angles=[0]), shift=GOLDEN_SHIFT, mean=[0, GOLDEN_SHIFT], max_seconds=50)
    except NoTorus as failure:
        return failure.status, failure.detail, failure.torus and failure.torus.status, count[0] <= calls + 1
    finally:
        time.monotonic = clock


def budgets():
    return [out_of_time(calls) for calls in (3, 45)]


@pytest.mark.parametrize("ranks", RANKS)
def test_the_budget_ends_all_ranks_at_once_with_the_latest_iterate(ranks):
    early, late = on_ranks(ranks, budgets)
    assert early == ["budget", "solver.max_seconds have passed before the first iterate", None, True]
    assert late == ["budget", "solver.max_seconds have passed", "budget", True]


def test_the_budget_ends_with_its_solve():
    with pytest.raises(NoTorus, match="budget"):
        newtori.solve(StandardMap(0.5), rotation=newtori.GOLDEN, max_seconds=1e-9)
    assert newtori.solve(StandardMap(0.5), rotation=newtori.GOLDEN).verify() < 1e-10


@pytest.mark.parametrize("seconds", [0, -1, "soon", np.nan])
def test_a_budget_must_be_a_positive_number(seconds):
    with pytest.raises(InputError, match=r"solver\.max_seconds"):
        newtori.solve(StandardMap(0.5), rotation=newtori.GOLDEN, max_seconds=seconds)


def test_a_power_of_kuramoto_sivashinsky_needs_no_guess():
    once, twice = (newtori.solve(KuramotoSivashinsky(40.95, 16, power=p), tolerance=1e-8) for p in (1, 2))
    assert twice.power == 2 and np.cos(twice.shift) == pytest.approx(np.cos(2 * once.shift), abs=1e-6)


def test_a_circle_grows_out_of_the_fixed_point_of_a_large_map_without_its_matrix(monkeypatch):
    monkeypatch.setattr(Linearization, "assembled", lambda _: pytest.fail("J was assembled"))
    d = 600

    def image(x):
        gain = 1.02 - x[0] ** 2 - x[1] ** 2
        rest = 0.5 * x[2:] + 0.1 * x[1:-1] ** 2
        return np.vstack(
            [gain * (x[0] * np.cos(1) - x[1] * np.sin(1)), gain * (x[0] * np.sin(1) + x[1] * np.cos(1)), rest]
        )

    torus = newtori.solve(Map(image, d), periodic=np.full(d, 0.01))
    assert np.hypot(*torus.points[:2]) == pytest.approx(0.02**0.5, abs=1e-9) and torus.shift == pytest.approx([1])


@pytest.mark.parametrize("d", [40, 600])
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_an_equilibrium_has_the_time_scale_of_its_own_rates(d, unit):
    def field(t, x):
        return unit * (np.arange(1, d + 1)[:, None] * (1 - x) + 0.1 * (1 - np.roll(x, 1, axis=0)) ** 2)

    torus = newtori.solve(Flow(field, d), dimension=0, periodic=np.full(d, 1.3))
    assert torus.points == pytest.approx(np.ones(d), abs=1e-9)
    assert 0.1 < torus._state.calibration.frequency_scale / unit < 10
    assert torus.stability(2).exponents == pytest.approx([-unit, -2 * unit], rel=1e-4)


def family_out_of_time():
    """The ending of a large family, if the time is up on the last rank alone while it carries tangent vectors."""
    from newtori.grid.team import Team

    team, count, clock = Team.of(), [0], time.monotonic

    def image(x, theta, a):
        count[0] += team.rank == team.size - 1 and "finding the exponents" in activities
        return a * np.sin(np.roll(x, 1, axis=0)) / np.arange(1, len(x) + 1)[:, None] + x / 3 + np.cos(theta[0])

    torus = newtori.solve(ForcedMap(image, 140, frequencies=GOLDEN_SHIFT, parameters={"a": 0.1}), mean=np.zeros(140))
    time.monotonic = lambda: 100.0 * (count[0] >= 5)
    try:
        list(newtori.continuation(torus, "a", 0.2, stability=True, max_seconds=50))
    except NoTorus as ending:
        return ending.status
    finally:
        time.monotonic = clock


@pytest.mark.parametrize("ranks", RANKS[1:])
def test_a_rank_whose_time_is_up_strands_no_other(ranks):
    assert on_ranks(ranks, family_out_of_time) == "budget"
