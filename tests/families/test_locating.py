"""Events that are hard to locate or to name. Each interval holds one, whose kind is that of the branch followed."""

import itertools

import numpy as np
import pytest
from sweeps import events as sweep

import newtori
from newtori import NoTorus, solve
from newtori.systems import Flow
from newtori.verdict import event as verdict

PLACE = 0.4271


def spiral(growth, frequency, x, y):
    growth = growth - x**2 - y**2
    return growth * x - frequency * y, frequency * x + growth * y


def family(field, start, first=0.0, last=1.0, **options):
    system = Flow(lambda t, x, p: field(x, p), len(start), parameters={"p": first})
    return newtori.continuation(solve(system, dimension=0, periodic=start), "p", last, stability=True, **options)


def events_of(tori, count=None):
    return [event for torus in itertools.islice(tori, count) for event in torus.events]


def assert_sharp(events, expected):
    assert [(event.kind, event.detail) for event in events] == [(kind, "") for kind, _ in expected]
    for event, (_, value) in zip(events, expected, strict=True):
        assert event.interval[0] <= value <= event.interval[1]


@pytest.mark.parametrize("seed", [0, 1, 5, 6, 14, 21, 31, 37, 241, 595])
def test_a_disguised_family_has_the_events_of_its_normal_forms(seed):
    outcome, words = sweep.judged(seed)
    assert outcome == "right", words


@pytest.mark.parametrize("slope", [1.0, 0.1])
def test_a_curved_branch_is_followed_through_a_transcritical_point(slope):
    def field(x, p):
        u = x[0] - np.sin(3 * p)
        return u * (slope * (p - PLACE) - u), x[0] - x[1]

    tori = list(family(field, [np.sin(-3)] * 2, first=-1.0))
    assert_sharp(events_of(tori), [("branch", PLACE)])
    assert [torus.points[0] for torus in tori] == pytest.approx([np.sin(3 * x.parameters["p"]) for x in tori], abs=1e-6)


@pytest.mark.parametrize("power", [3, 5])
def test_the_interval_of_a_flat_crossing_holds_it(power):
    (event,) = events_of(family(lambda x, p: spiral((p - PLACE) ** power, 1, *x), [0, 0]))
    assert (event.kind, event.detail) == ("hopf", verdict.UNCERTAIN)
    assert PLACE - 0.02 < event.interval[0] < PLACE < event.interval[1] < PLACE + 0.02


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("way", [1, -1])
def test_two_pairs_that_cross_in_one_step_are_found_in_any_unit(unit, way):
    def field(x, p):
        return *spiral(p / unit - 0.39, 1, *x[:2]), *spiral(way * (p / unit - 0.4), 1.7, *x[2:])

    events = events_of(family(field, [0] * 4, last=unit))
    assert [(event.kind, event.detail) for event in events] == [("hopf", "")] * 2
    assert [event.value / unit for event in events] == pytest.approx([0.39, 0.4], abs=1e-9)
    assert [event.angle for event in events] == pytest.approx([1, 1.7])


def test_an_exponent_that_is_positive_for_a_fraction_of_a_step_gives_two_events():
    events = events_of(family(lambda x, p: spiral(1e-6 - (p - PLACE) ** 2, 1, *x), [0, 0]))
    assert_sharp(events, [("hopf", PLACE - 1e-3), ("hopf", PLACE + 1e-3)])


def test_an_exponent_that_only_touches_zero_gives_none():
    assert not events_of(family(lambda x, p: spiral(-((p - PLACE) ** 2), 1, *x), [0, 0]))


@pytest.mark.parametrize(("frequency", "angles"), [(1.0, [1]), (1.7, [1, 1.7])])
def test_pairs_that_cross_together_are_told_apart_by_their_frequencies(frequency, angles):
    def field(x, p):
        return *spiral(p - PLACE, 1, *x[:2]), *spiral(2 * (p - PLACE), frequency, *x[2:])

    events = events_of(family(field, [0] * 4))
    assert_sharp(events, [("hopf", PLACE)] * len(angles))
    assert sorted(event.angle for event in events) == pytest.approx(angles)


@pytest.mark.parametrize("rate", [lambda p: np.copysign(0.1, p - PLACE), lambda p: 1 / (p - PLACE)])
def test_an_exponent_that_jumps_across_zero_is_not_said_to_vanish(rate):
    (event,) = events_of(family(lambda x, p: (rate(p) * x[0], -x[1]), [0, 0]))
    assert event.detail == verdict.NOT_ZERO and event.interval[0] < PLACE < event.interval[1]


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_family_goes_on_round_a_fold_at_which_its_scales_change_and_ends_before_it_overflows():
    tori = []
    with pytest.raises(NoTorus, match="overflows"):
        tori.extend(family(lambda x, p: (p * np.exp(x[0]) - x[0], -x[1]), [0, 0], first=0.01))
    assert_sharp(events_of(tori), [("fold", 1 / np.e)])
    assert (np.diff([torus.points[0] for torus in tori]) > 0).all()


def test_a_torus_is_born_in_a_dissipative_system_with_an_invariant():
    def field(t, x, p):
        u, v = spiral(1, 1, *x[:2])
        return u, v, *spiral(p - PLACE, 3**0.5, *x[2:4]), v - 2 * u

    cycle = solve(Flow(field, 5, parameters={"p": 0.3}), dimension=1, start=[1, 0, 0, 0, 0.5])
    events = events_of(newtori.continuation(cycle, "p", 0.5, max_step=0.1, stability=True))
    assert_sharp(events, [("hopf", PLACE)])
    born = next(newtori.branch(events[0], stability=False))
    assert (born.points[2:4] ** 2).sum(axis=0) == pytest.approx(born.parameters["p"] - PLACE, abs=1e-8)


def test_the_cycles_of_a_symmetric_circuit_have_folds_right_beside_branch_points():
    def field(t, x, nu):
        current = (x[1] - x[0]) * (0.5 + 0.93358 * (x[1] - x[0]) ** 2)
        return (current - x[0] * (nu + 0.32858 * x[0] ** 2)) / 0.6, 0.6 * x[1] - x[2] - current, x[1]

    rest = solve(Flow(field, 3, parameters={"nu": -0.7}), dimension=0, periodic=[0, 0, 0])
    (hopf,) = events_of(newtori.continuation(rest, "nu", -0.55, stability=True))
    events = itertools.islice((event for cycle in newtori.branch(hopf, -0.4) for event in cycle.events), 6)
    kinds, values = zip(*((event.kind, event.value) for event in events), strict=True)
    assert kinds == ("fold", "branch", "fold", "branch", "branch", "fold")
    assert np.take(values, [1, 4, 5]) == pytest.approx([-0.5870289991, -0.7875930288, -0.7875904936], abs=1e-9)
