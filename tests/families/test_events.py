"""Bifurcations: where they are, what they are called, and what is born at them."""

import itertools
import runpy

import numpy as np
import pytest
from batches import batched
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import EXAMPLES, GOLDEN_SHIFT, RANKS, everyday

import newtori
from newtori import InputError, NoTorus, solve
from newtori.systems import Flow, ForcedFlow, ForcedMap, Map, StandardMap

MODELS = everyday()


def followed(tori, ending=None):
    """The tori and their events. The family must reach its end, or else stop with the status `ending`."""
    found = []
    if ending is None:
        found.extend(tori)
    else:
        with pytest.raises(NoTorus) as caught:
            found.extend(tori)
        assert caught.value.status == ending, caught.value
    return found, [event for torus in found for event in torus.events]


def watched(torus, name, to, ending=None, **options):
    return followed(newtori.continuation(torus, name, to, **{"stability": True} | options), ending)


def turned_back(torus, name, to, count, **options):
    """The events on the first `count` tori of a family that turns round, and then has no end to reach."""
    family = newtori.continuation(torus, name, to, **options)
    tori, events = followed(itertools.islice(family, count))
    assert len(tori) == count and abs(tori[-1].parameters[name] - to) > abs(torus.parameters[name] - to)
    return events


def forced(function, dimension, **parameters):
    return ForcedMap(function, dimension, frequencies=GOLDEN_SHIFT, parameters=parameters)


def described(events):
    return [[event.kind, event.value, bool(event.detail)] for event in events]


def known_values():
    _, doubling = watched(solve(forced(MODELS.logistic, 1, a=2.9), start=[0.6]), "a", 3.2, max_step=0.1)
    _, hopf = watched(solve(forced(MODELS.delayed, 2, a=1.95), start=[0.5, 0.5]), "a", 2.02, max_step=0.03)
    fold = turned_back(solve(forced(MODELS.saddle_node, 1, a=0.05), start=[0.3]), "a", -0.1, 14)
    chain = followed(newtori.branch(doubling[0], max_step=0.1, stability=False))[0][-1]
    born = followed(newtori.branch(hopf[0], 2.004, stability=False))[0][-1]
    s = np.array([[0.3, 2.0], [1.1, 5.0]])
    miss = np.array(MODELS.delayed(born(s), s[1:], 2.004)) - born(s + born.shift[:, None])
    return {
        "events": described(doubling + hopf + fold),
        "chain": [chain.power, chain.parameters["a"], chain.coefficient(0)[0].real],
        "born": [len(born.grid), born.parameters["a"], abs(miss).max(), abs(born.coefficient([1, 0])).max()],
    }


known = batched(known_values)


@pytest.mark.parametrize("ranks", RANKS)
def test_the_three_known_values_are_found(ranks):
    expected = [("doubling", 3.010356653367), ("hopf", 1.999930325379), ("fold", 0.001438932923)]
    assert known(ranks)["events"] == [[kind, pytest.approx(value, abs=1e-9), False] for kind, value in expected]


@pytest.mark.parametrize("ranks", RANKS)
def test_a_chain_of_two_is_born_at_the_doubling(ranks):
    power, end, mean = known(ranks)["chain"]
    assert (power, end) == (2, 3.2)
    assert min(abs(mean - 0.523631652024), abs(mean - 0.793461774883)) < 1e-9


@pytest.mark.parametrize("ranks", RANKS)
def test_a_two_torus_is_born_at_the_hopf_point(ranks):
    axes, end, miss, radius = known(ranks)["born"]
    assert (axes, end) == (2, 2.004)
    assert miss < 1e-10 and radius > 0.01


@pytest.mark.parametrize("lap", [0, 1])
def test_a_one_sided_bundle_doubles_the_length_of_the_curve(lap):
    first = solve(forced(MODELS.shifted_jacobian, 2, a=0.83, step=GOLDEN_SHIFT + 2 * np.pi * lap), mean=[0, 0])
    _, events = watched(first, "a", 1.25, max_step=0.2)
    assert described(events) == [["doubling", pytest.approx(1, abs=1e-9), False]]
    last = followed(newtori.branch(events[0], max_step=0.1))[0][-1]
    assert last.power == 1
    assert np.hypot(*last.points) == pytest.approx(0.5, abs=1e-9)
    assert last(0.4 + np.pi) == pytest.approx(-last(0.4), abs=1e-9)


def circle_with(normal):
    """The unit circle, turned by about a radian, with a third coordinate that `normal` moves."""

    def image(x, a):
        r2 = x[0] ** 2 + x[1] ** 2
        u, v = MODELS.rotated(x[0], x[1], 0.1637 + 0.002 * x[2] ** 2 + 0.01 * x[0] * x[1])
        return u * (1.3 - 0.3 * r2), v * (1.3 - 0.3 * r2), normal(x[2], a)

    return image


@settings(max_examples=4)
@given(st.floats(0.05, 0.25), st.sampled_from([2, 3]))
def test_another_branch_crosses_where_one_multiplier_passes_one(place, degree):
    image = circle_with(lambda z, a: 0.2 * a + (1 + a - place) * (z - 0.2 * a) - (z - 0.2 * a) ** degree)
    _, events = watched(solve(Map(image, 3, parameters={"a": -0.1}), start=[1, 0, 0]), "a", 0.4, max_step=0.13)
    assert described(events) == [["branch", pytest.approx(place, abs=1e-9), False]]
    tori, later = followed(newtori.branch(events[0], max_step=0.1))
    assert not later
    assert abs(tori[-1].points[2] - 0.08) == pytest.approx((0.4 - place) ** (1 / (degree - 1)), abs=1e-8)


def test_a_pitchfork_that_closes_is_no_fold():
    first = solve(forced(lambda x, theta, a: (1 + a) * x - x**3 * (1 + 0.3 * np.cos(theta[0])), 1, a=0.1), start=[0.3])
    assert not turned_back(first, "a", -0.1, 14)
    events = turned_back(first, "a", -0.1, 18, stability=True)
    assert described(events) == [["branch", pytest.approx(0, abs=1e-8), False]]


def bautin(x, b):
    r2 = x[0] ** 2 + x[1] ** 2
    return MODELS.rotated(*(x * (1 + b + 0.8 * r2 - r2**2)), (1 + 0.1 * r2) / (2 * np.pi))


@pytest.mark.parametrize("stability", [False, True])
def test_a_fold_is_reported_once(stability):
    first = solve(Map(bautin, 2, parameters={"b": 0.0}), start=[0.9, 0])
    _, events = watched(first, "b", -0.3, ending="collapse", stability=stability)
    assert described(events) == [["fold", pytest.approx(-0.16, abs=1e-9), False]]
    with pytest.raises(InputError, match="no family is born"):
        newtori.branch(events[0])


def test_a_subcritical_circle_sets_off_backward_and_turns_at_its_fold():
    _, events = watched(solve(Map(bautin, 2, parameters={"b": -0.2}), periodic=[0, 0], dimension=0), "b", 0.1)
    assert described(events) == [["hopf", pytest.approx(0, abs=1e-9), False]]
    assert events[0].angle == pytest.approx(1)
    tori, later = followed(newtori.branch(events[0], max_step=0.04))
    assert described(later) == [["fold", pytest.approx(-0.16, abs=1e-9), False]]
    assert (tori[-1](0.0) ** 2).sum() == pytest.approx(0.4 + 0.26**0.5, abs=1e-9)


def test_a_family_that_only_gets_rougher_has_no_events():
    assert not watched(solve(StandardMap(0.3), rotation=newtori.GOLDEN), "K", 0.9)[1]


def test_an_elliptic_point_doubles_where_its_multipliers_meet():
    _, events = watched(solve(StandardMap(3.7), periodic=[np.pi, 0], dimension=0), "K", 4.3, max_step=0.17)
    assert described(events) == [["doubling", pytest.approx(4, abs=1e-8), False]]
    last = followed(newtori.branch(events[0], stability=False))[0][-1]
    offset = last.points[0] - np.pi
    assert (last.power, 4 * offset) == (2, pytest.approx(4.3 * np.sin(offset), abs=1e-9))
    assert abs(offset) > 0.1


@pytest.mark.parametrize("section", [None, {"coordinate": 1}])
def test_langfords_orbit_gives_birth_to_a_torus(section):
    system = Flow(MODELS.langford, 3, parameters={"rho": 0.66}, section=section)
    _, events = watched(solve(system, start=[0.8, 0, 0.7], dimension=int(not section)), "rho", 0.6, max_step=0.03)
    assert described(events) == [["hopf", pytest.approx(0.615446, abs=1e-6), False]]
    last = followed(newtori.branch(events[0], max_step=0.01, stability=False))[0][-1]
    direct = solve(system.with_parameters({"rho": 0.6}), start=[0.8, 0, 0.7], transient=600)
    assert last.frequencies == pytest.approx(direct.frequencies, abs=1e-8)


def test_an_equilibrium_gives_birth_to_a_periodic_orbit():
    def lorenz(t, x, r):
        return 10 * (x[1] - x[0]), x[0] * (r - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]

    first = solve(Flow(lorenz, 3, parameters={"r": 22.0}), dimension=0, periodic=[7.5, 7.5, 21])
    _, events = watched(first, "r", 26, max_step=1)
    assert described(events) == [["hopf", pytest.approx(470 / 19, abs=1e-8), False]]
    assert events[0].angle == pytest.approx((8 / 3 * (10 + 470 / 19)) ** 0.5, abs=1e-7)
    orbit = next(newtori.branch(events[0]))
    assert len(orbit.grid) == 1 and orbit.parameters["r"] < 470 / 19 and orbit.exponents[0] > 0


def test_a_whole_torus_doubles_along_its_one_sided_bundle():
    def field(t, x, theta, a):
        u, v = MODELS.rotated(*x, theta[1] / (4 * np.pi))
        du, dv = MODELS.rotated(a * u - u**3 * (1 + 0.2 * np.cos(theta[0])), -v, -theta[1] / (4 * np.pi))
        return du - 2**0.5 / 2 * x[1], dv + 2**0.5 / 2 * x[0]

    system = ForcedFlow(field, 2, frequencies=[1, 2**0.5], parameters={"a": -0.13})
    _, events = watched(solve(system, whole=True, mean=[0, 0]), "a", 0.1, max_step=0.1)
    assert described(events) == [["doubling", pytest.approx(0, abs=1e-9), False]]
    last = followed(newtori.branch(events[0], max_step=0.05, stability=False))[0][-1]
    assert last.frequencies == pytest.approx([1, 2**0.5 / 2])
    assert ((last.points**2).sum(axis=0) ** -1).mean() == pytest.approx(10, abs=1e-7)


def birth_in_a_pde():
    system = runpy.run_path(str(EXAMPLES / "brusselator.py"))["system"](40, 1).with_parameters({"B": 5.34})
    first = solve(system, whole=True, mean=np.repeat([2, 5.34 / 2], 40))
    _, events = watched(first, "B", 5.4, max_step=0.05)
    born = next(itertools.islice(newtori.branch(events[0], stability=False), 1))
    return (
        described(events),
        events[0].angle,
        born.frequencies[0],
        born.parameters["B"] - events[0].value,
        largest(events[0].torus),
    )


def largest(orbit):
    """The modulus of its leading multiplier, by another integrator."""
    from scipy.integrate import solve_ivp

    field, d = runpy.run_path(str(EXAMPLES / "brusselator.py"))["field"], orbit.system.dimension
    start = orbit(0.0)[:, None] + 1e-30j * np.eye(d)

    def both(t, y):
        return field(t, y.reshape(d, d), B=orbit.parameters["B"]).ravel()

    end = solve_ivp(both, (0, 2 * np.pi / 3.3), start.ravel(), "DOP853", max_step=0.01, rtol=1e-12).y[:, -1]
    return abs(np.linalg.eigvals(end.reshape(d, d).imag * 1e30)).max()


pde = batched(birth_in_a_pde)


@pytest.mark.parametrize("ranks", RANKS)
def test_the_brusselators_torus_is_born_where_a_pair_of_multipliers_leaves_the_circle(ranks):
    events, angle, frequency, beyond, modulus = pde(ranks)
    assert events == [["hopf", pytest.approx(5.379, abs=1e-3), False]]
    assert modulus == pytest.approx(1, abs=2e-9)
    assert 0 < beyond < 0.01 and frequency == pytest.approx(angle, abs=1e-2)


@settings(max_examples=15, deadline=None)
@given(st.floats(0.15, 0.85), st.floats(-8, 8), st.floats(0.02, 1))
def test_a_crossing_is_found_however_its_exponent_bends(root, bend, floor):
    def flipping(x, theta, a):
        exponent = np.tanh((a - root) * np.exp(bend * (a - root)) / floor) / 3
        return -np.exp(exponent) * x + np.cos(theta[0])

    first = solve(forced(flipping, 1, a=0.0), mean=0)
    events = watched(first, "a", 1, step=1, max_step=1)[1]
    assert described(events) == [["doubling", pytest.approx(root, abs=1e-9), False]]


def test_an_injected_laser_doubles_its_period_between_two_detunings():
    first = solve(Flow(MODELS.laser, 3, parameters={"detuning": 2.5}), start=[1, 0, 0], dimension=1)
    events = watched(first, "detuning", 1.0)[1]
    assert [event.kind for event in events] == ["doubling"] * 2
    for event in events:
        ends, period = np.eye(3) * 1e-6, 2 * np.pi / event.torus.frequencies[0]
        field = lambda t, x, at=event.value: MODELS.laser(t, x, at)  # noqa: E731
        ahead, behind = (
            np.array(
                [
                    solve_ivp(field, (0, period), event.torus(0) + x, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
                    for x in side
                ]
            )
            for side in (ends, -ends)
        )
        assert np.linalg.eigvals((ahead - behind) / 2e-6).real.min() == pytest.approx(-1, abs=1e-6)


def roessler(t, x, c):
    return -x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - c)


@pytest.mark.parametrize(("section", "dimension"), [(None, 1), ({"coordinate": 0}, 0)])
def test_roesslers_orbit_doubles_twice_and_does_nothing_else(section, dimension):
    first = solve(Flow(roessler, 3, parameters={"c": 2.6}, section=section), dimension=dimension, start=[1, 1, 0])
    events = watched(first, "c", 3, max_step=0.2)[1]
    tori, later = followed(newtori.branch(events[0], 4.1, max_step=0.2))
    expected = [["doubling", pytest.approx(value, abs=1e-8), False] for value in (2.832445028, 3.837358168)]
    assert described(events + later) == expected
    assert len(tori) < 40 and (np.diff([torus.parameters["c"] for torus in tori]) > 0).all()


def test_a_doubled_circle_with_a_free_shift_stays_doubled():
    def step(x, a):
        return x[1], 2.06 * x[1] * (1 - x[0]) + 0.01 * x[2], 0.01 * x[1] - a * np.tanh(x[2]) * (0.9 + 0.2 * x[0])

    events = watched(solve(Map(step, 3, parameters={"a": 0.9}), start=[0.4, 0.3, 0]), "a", 1.05, max_step=0.06)[1]
    last = followed(newtori.branch(events[0], stability=False))[0][-1]
    assert (last.parameters["a"], last.power, last.stability().type) == (1.05, 2, "attracting")


def test_a_long_step_does_not_jump_across_a_hysteresis():
    def field(t, x, P):
        return 1 / (1 + np.exp(-np.array([10 * x[0] - 10 * x[1] + P, 10 * x[0] + 2 * x[1] - 5]))) - x

    tori, events = watched(solve(Flow(field, 2, parameters={"P": -6.0}), dimension=0, start=[0, 0]), "P", 8)
    assert [(event.kind, event.detail) for event in events] == [("hopf", ""), ("fold", ""), ("fold", "")]
    for event in events:
        slopes = (field(0, event.torus.points[:, None] + 1e-30j * np.eye(2), event.value)).imag * 1e30
        assert abs(np.trace(slopes) if event.kind == "hopf" else np.linalg.det(slopes)) < 1e-4
    assert tori[-1].exponents == pytest.approx(
        sorted(np.linalg.eigvals(field(0, tori[-1].points[:, None] + 1e-30j * np.eye(2), 8).imag * 1e30).real)[::-1]
    )


@pytest.mark.parametrize(
    ("function", "angles", "mean", "folds"),
    [
        (lambda x, theta, a: x + a + np.sin(x) / 2 + 0.3 * np.cos(theta[0]), [0], np.pi, 0.49676762016),
        (lambda x, theta, a: x + (1 - x**2 - a**2) / 4, [], 1, 1),
    ],
)
def test_a_loop_ends_where_it_began_with_each_fold_once(function, angles, mean, folds):
    first = solve(
        ForcedMap(function, 1, frequencies=GOLDEN_SHIFT, angles=angles, parameters={"a": 0}), mean=mean, dimension=0
    )
    tori = []
    with pytest.raises(NoTorus) as ending:
        tori.extend(newtori.continuation(first, "a", 2, stability=True))
    assert (ending.value.status, tori[-1].parameters["a"]) == ("closed", 0)
    with pytest.raises(NoTorus, match="closed"):
        tori.extend(newtori.continuation([first, *tori], "a", 2, stability=True))
    events = [event for torus in tori for event in torus.events]
    assert described(events) == [["fold", pytest.approx(sign * folds, abs=1e-9), False] for sign in (1, -1)]
