"""Continuation: where families go, and why they end."""

import re

import numpy as np
import pytest
from problems import SHIFTS, coupled, damped, damped_standard
from support import EXAMPLES, RANKS, on_ranks

import newtori
from newtori import GOLDEN, NoTorus
from newtori.files.case import read_case
from newtori.files.model import build_system
from newtori.systems import CoupledStandardMaps, ForcedPendulum, KuramotoSivashinsky, Map, StandardMap


def follow(torus, parameter, to, **options):
    """The tori, and the reason why they ended early, or None."""
    tori = []
    try:
        tori.extend(newtori.continuation(torus, parameter, to, **options))
    except NoTorus as ending:
        return tori, ending
    return tori, None


def example(name, tolerance=None, **parameters):
    tables = read_case(EXAMPLES / name).tables
    system = build_system(tables["system"], {**tables["parameters"], **parameters})
    return newtori.solve(system, **tables["torus"], **tables["guess"], tolerance=tolerance)


def values(tori, name):
    return np.array([torus.parameters[name] for torus in tori])


def vanishing_point(ending):
    assert ending.status == "collapse"
    return float(re.search(r"vanishes near (\S+)", ending.detail)[1])


def test_the_golden_curve_is_followed_to_its_breakup_and_no_further():
    tori, ending = follow(example("golden_family.toml"), "K", 1, max_points=2**17)
    assert ending.status == "breakup"
    assert 0.9714 <= values(tori, "K")[-1] == values(tori, "K").max() <= 0.971636
    assert ending.torus is tori[-1]
    assert ending.breakup.value == pytest.approx(0.971635, abs=1e-4)
    assert abs(ending.breakup.value - 0.971635) <= ending.breakup.uncertainty
    assert max(torus.error for torus in tori) <= 1e-10


def test_the_pendulums_golden_torus_reaches_the_brink_of_breakup():
    tori, ending = follow(newtori.solve(ForcedPendulum(0.02), rotation=GOLDEN), "eps", 0.0275)
    assert (ending, tori[-1].parameters["eps"]) == (None, 0.0275)
    assert abs(tori[-1].coefficient(1)[0]) == pytest.approx(0.1327515349045, abs=1e-9)


def test_the_curve_of_pi_outlives_the_papers_threshold_and_gets_an_estimate():
    """Rounding decides how far past K = 0.495 it gets."""
    tori, ending = follow(newtori.solve(StandardMap(0.02), rotation=np.pi - 3), "K", 1, max_points=2**16)
    assert ending.status == "breakup", ending
    assert 0.495 <= tori[-1].parameters["K"] < ending.breakup.value < 0.971635


@pytest.mark.parametrize("start", [0.001, 0.02, 0.3])
def test_a_curve_that_is_still_smooth_has_not_broken_up_wherever_its_family_starts(start):
    _, ending = follow(newtori.solve(StandardMap(start), rotation=np.pi - 3), "K", 1, max_points=2**10)
    assert ending.status == "budget"


@pytest.fixture(scope="module")
def flame():
    return newtori.solve(KuramotoSivashinsky(40.95), tolerance=1e-7)


def test_the_kuramoto_sivashinsky_family_collapses_as_the_length_grows(flame):
    tori, ending = follow(flame, "L", 41.2)
    assert vanishing_point(ending) == pytest.approx(41.107, abs=1e-3)
    assert tori[len(tori) // 2].stability(2).type == "attracting"


def test_the_kuramoto_sivashinsky_family_folds_and_then_locks_as_the_length_shrinks(flame):
    tori, ending = follow(flame, "L", 40.8, max_step=0.02, max_points=96)
    lengths = values(tori, "L")
    assert lengths.min() == pytest.approx(40.845, abs=1e-3)
    assert lengths[-1] > lengths.min() and [event.kind for each in tori for event in each.events] == ["fold"]
    assert ending.status == "resonant"
    assert "resonance 0/1" in ending.detail


def folding():
    """Circles of radius r where mu + r² − r⁴ = 0, which fold at mu = −1/4 and collapse at 0."""

    def image(x, mu):
        square = x[0] ** 2 + x[1] ** 2
        gain, turn = 1 + (mu + square - square**2) / 2, 1.1 + 0.01 * square
        return gain * (x[0] * np.cos(turn) - x[1] * np.sin(turn)), gain * (x[0] * np.sin(turn) + x[1] * np.cos(turn))

    tori, ending = follow(newtori.solve(Map(image, 2, parameters={"mu": -0.1}), start=[0.9, 0]), "mu", -0.5)
    return [(t.parameters["mu"], (t(0.3) ** 2).sum(), t.shift[0]) for t in tori], vanishing_point(ending)


@pytest.mark.parametrize("ranks", RANKS)
def test_a_family_turns_at_a_fold_and_ends_where_it_collapses(ranks):
    rows, end = on_ranks(ranks, folding)
    mu, square, shift = np.transpose(rows)
    assert abs(mu + square - square**2).max() < 1e-7
    assert shift == pytest.approx(1.1 + 0.01 * square, abs=1e-8)
    assert (np.diff(square) < 0).all()
    assert square[0] > 0.5 > 0.02 > square[-1]
    assert end == pytest.approx(0, abs=1e-4)


def test_a_free_shift_steps_across_weak_resonances_and_names_the_strong_one():
    tori, ending = follow(newtori.solve(damped(K=0.1), start=[0, 3.9]), "drift", np.pi)
    assert tori[0].rotation[0] < 2 / 3 < 4 / 5 < tori[-1].rotation[0] < 1
    assert ending.status == "resonant"
    assert "resonance 1/1" in ending.detail


def across_a_tongue(K, to, tolerance):
    tori, ending = follow(newtori.solve(damped(K), start=[0, 3.9], tolerance=tolerance), "drift", to)
    return ending and str(ending), tori[-1].shift[0]


@pytest.mark.parametrize(
    ("ranks", "K", "to", "tolerance"), [(1, 0.42095, 1.46785, 1e-6), *((n, 0.20404, 2.37583, 1e-10) for n in RANKS)]
)
def test_a_free_shift_leaps_over_a_tongue_to_the_rotation_that_an_orbit_has(ranks, K, to, tolerance):
    x, t = np.array([0, 3.9]), np.linspace(0, 1, 6002)[1:-1]
    momenta = [(x := damped_standard(x, K, to))[1] for _ in t]
    mean = np.average(momenta, weights=np.exp(-1 / (t * (1 - t))))
    assert on_ranks(ranks, across_a_tongue, K, to, tolerance) == [None, pytest.approx(mean, abs=1e-6)]


@pytest.mark.parametrize(
    ("case", "name", "start", "end", "tolerance"),
    [
        ("free_shift.toml", "a", 2.13575, 2.14964, 1e-6),
        ("free_shift.toml", "a", 2.1318, 2.0925, 1e-8),
        ("dissipative_2torus.toml", "damping", 0.5, 0.54485, 1e-6),
    ],
)
def test_a_resonance_on_the_way_is_no_fold(case, name, start, end, tolerance):
    tori, ending = follow(example(case, tolerance, **{name: start}), name, end, max_points=2**16)
    assert (ending, tori[-1].parameters[name]) == (None, end)
    assert (np.diff(values(tori, name)) * (end - start) > 0).all()


def test_the_delayed_logistic_circle_collapses_at_its_neimark_sacker_point():
    tori, ending = follow(example("free_shift.toml"), "a", 1.9)
    assert vanishing_point(ending) == pytest.approx(2, abs=1e-5)
    assert tori[-1].shift == pytest.approx([np.pi / 3], abs=1e-3)


@pytest.fixture(scope="module")
def curve():
    return newtori.solve(StandardMap(0.5), rotation=GOLDEN)


@pytest.mark.parametrize(
    ("budget", "named"),
    [({"max_tori": 2}, "max_tori"), ({"max_seconds": 1e-9}, "max_seconds"), ({"max_points": 128}, "max_points")],
)
def test_a_spent_budget_is_named_and_leaves_the_last_torus(curve, budget, named):
    tori, ending = follow(curve, "K", 0.95, **budget)
    assert ending.status == "budget"
    assert named in ending.detail
    assert ending.torus is [curve, *tori][-1]
    assert len(tori) == budget.get("max_tori", len(tori))
    assert ending.torus.grid[0] <= budget.get("max_points", np.inf)


def test_small_steps_keep_their_length_and_carry_factors_along(curve):
    tori, ending = follow(curve, "K", 0.49, max_step=0.001)
    assert (ending, tori[-1].parameters["K"]) == (None, 0.49)
    assert np.diff(values(tori, "K"))[:-1] == pytest.approx(-0.00075, abs=0.000251)
    assert sum(torus.factorizations for torus in tori) < len(tori)


def in_one_entry():
    first = newtori.solve(CoupledStandardMaps([0.07, 0.08], 0.004), shift=SHIFTS[:2])
    tori, _ = follow(first, "eps[1]", 0.1, step=0.01)
    return tori[-1].parameters["eps"].tolist(), abs(tori[-1].coefficient((0, 1))[1])


@pytest.mark.parametrize("ranks", RANKS)
def test_one_entry_of_a_list_leads_to_the_papers_two_torus(ranks):
    eps, mode = on_ranks(ranks, in_one_entry)
    assert eps == [0.07, 0.1]
    assert mode == pytest.approx(0.0145652492112, abs=1e-10)


@pytest.mark.parametrize(("name", "to"), [("rotation", GOLDEN), ("shift", SHIFTS[0])])
def test_the_shift_leads_to_the_golden_curve_in_either_unit(name, to):
    tori, ending = follow(newtori.solve(StandardMap(0.5), rotation=GOLDEN - 0.002), name, to)
    assert ending is None
    assert tori[-1].shift == pytest.approx(SHIFTS[:1], abs=1e-15)
    assert abs(tori[-1].coefficient(1)[0]) == pytest.approx(0.0721297424491, abs=1e-10)


def test_each_torus_of_a_family_in_the_energy_lies_on_its_level():
    first = example("henon_heiles.toml")
    tori, ending = follow(first, "energy", 0.085, step=0.001)
    assert (ending, tori[-1].energy) == (None, 0.085)
    for torus in tori:
        x, y, px, py = torus(np.arange(20.0))
        assert (px**2 + py**2 + x**2 + y**2) / 2 + x**2 * y - y**3 / 3 == pytest.approx(torus.energy, abs=1e-10)
        assert torus.shift == first.shift


def test_a_whole_list_is_no_parameter_to_follow():
    with pytest.raises(newtori.InputError, match=r"eps\[0\]"):
        newtori.continuation(newtori.solve(coupled(2), shift=SHIFTS[:2], tolerance=1e-4), "eps", 0.2)


def test_two_tori_at_the_same_parameter_are_refused_by_name():
    torus = newtori.solve(newtori.systems.StandardMap(0.5), rotation=newtori.GOLDEN)
    with pytest.raises(newtori.InputError, match="the same K"):
        newtori.continuation([torus, torus], "K", 0.6)
