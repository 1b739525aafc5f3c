"""Simulators as black boxes."""

import runpy

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import EXAMPLES, ROOT, solved

import newtori
from newtori.systems import Flow, Stepper

CODES = runpy.run_path(str(ROOT / "tests" / "data" / "codes.py"))
REACTOR = runpy.run_path(str(EXAMPLES / "reactor_stepper.py"))


def forced(function=CODES["forced_stepper"], dimension=3, period=np.pi):
    return Stepper(function, dimension, period=period, parameters={"mu": 0.55})


def free(function=CODES["free_stepper"], mu=0.55):
    return Stepper(function, 4, parameters={"mu": mu})


def test_a_reactor_takes_under_200_calls_a_point_and_has_the_frequency_of_its_field():
    calls = []

    def advance(x, t, duration):
        calls.append(t)
        return REACTOR["advance"](x, t, duration, steps=24)

    system = Stepper(advance, 32, period=2 * np.pi / 3.3)
    torus = newtori.solve(system, start=REACTOR["start"](16), transient=100, iterates=150)
    assert len(calls) == torus.calls + torus.guess_calls < 200 * torus.grid[0]
    assert abs(3.3 - torus.frequencies[0] - 2.043596908) < 1e-4  # by so much the steps are wrong


def test_the_reactors_case_file_gives_the_same_on_two_ranks(tmp_path):
    facts = solved("reactor_stepper.toml", tmp_path / "reactor.h5", "parameters.steps=24", ranks=2)
    assert abs(3.3 - facts["frequencies"][0] - 2.043596908) < 1e-4 and facts["calls"] < 200 * facts["grid"][0]


def test_dedalus_has_the_periodic_orbit_of_finite_differences():
    pytest.importorskip("dedalus", reason="Dedalus is optional, and comes from conda-forge")
    example = runpy.run_path(str(EXAMPLES / "dedalus_reactor.py"))
    assert abs(example["unforced"]().period - example["PERIOD"]) < 2e-4


def test_the_calls_do_not_grow_with_the_states():
    def counted(d):
        decay, shape = np.exp(-(np.arange(1.0, d - 2) ** 2)), 1 / np.arange(1.0, d - 2)

        def advance(x, t, duration, mu):
            head = CODES["forced_stepper"](x[:3], t, duration, mu)
            return np.concatenate([head, decay * x[3:] + shape * np.sin(head[0] + x[3:].mean() / 9)])

        torus = newtori.solve(forced(advance, d), start=np.full(d, 0.5), transient=30, iterates=100)
        assert abs(np.hypot(torus.points[0] - 1, torus.points[1]) - 0.5).max() < 1e-9
        return torus.calls / torus.grid[0]

    assert counted(5000) < min(1.5 * counted(20), 200)


def test_an_unforced_torus_is_found_with_its_period():
    torus = newtori.solve(free(), start=[0.8, 0, 0.5, 0.1], period=3.0)
    assert abs(torus.period - np.pi) < 1e-9 and abs(torus.shift[0] - CODES["SLOW"] * np.pi) < 1e-8
    found = torus.stability(2)
    assert (abs(found.exponents - np.pi * np.array([-0.5, -2])) <= found.exponent_errors).all()
    assert found.type == "attracting" and torus.calls < 200 * torus.grid[0]


def test_a_periodic_orbit_is_not_taken_for_a_torus_nor_an_equilibrium_for_an_orbit():
    circle = np.exp(2j * np.pi * np.arange(32) / 32)
    points = np.array([circle.real, circle.imag, circle.real**2 / 4, 0 * circle.real])
    for guess in {"start": [0.8, 0, 0.5, 0.1]}, {"points": points}, {"dimension": 0, "periodic": [1e-3, 0, 0, 0]}:
        with pytest.raises(newtori.NoTorus):
            newtori.solve(free(mu=0.0), period=2.8, **guess)


def test_adaptive_steps_give_a_torus_as_accurate_as_they_are():
    def advance(x, t, duration, mu):
        return solve_ivp(CODES["shaken"], (t, t + duration), x, "DOP853", args=(mu,), rtol=1e-8, atol=1e-8).y[:, -1]

    torus = newtori.solve(forced(advance), start=[1.4, 0, 0], transient=20, iterates=60)
    assert abs(np.hypot(torus.points[0] - 1, torus.points[1]) - 0.5).max() < 1e-6 and torus.tolerance < 1e-5


def test_a_total_that_a_stepper_conserves_is_held_along_a_family():
    def advance(x, t, duration, mu):
        head = CODES["forced_stepper"](x[:3], t, duration, mu)
        return np.append(head, x.sum() - head.sum())

    first = newtori.solve(forced(advance, 4), start=[1.4, 0, 0, 0.6], transient=30, iterates=100)
    *_, last = newtori.continuation(first, "mu", to=0.66, max_step=0.06)
    assert abs(last.points.sum(axis=0) - 2).max() < 1e-8 and last.stability().type == "attracting"


def test_a_named_invariant_of_a_stepper_is_held_and_a_false_one_is_refused():
    def advance(x, t, duration, mu):
        head = CODES["forced_stepper"](x[:3], t, duration, mu)
        return np.append(head, x[3] * np.exp(x[0] - head[0]))

    def product(x):
        return x[3] * np.exp(x[0])

    keys = {"start": [1.4, 0, 0, 0.5], "transient": 30, "iterates": 100}
    torus = newtori.solve(Stepper(advance, 4, period=np.pi, parameters={"mu": 0.55}, invariants=[product]), **keys)
    assert abs(product(torus.points) - 0.5 * np.exp(1.4)).max() < 1e-8
    with pytest.raises(newtori.InputError, match=r"system\.invariants\) is not conserved"):
        newtori.solve(Stepper(advance, 4, period=np.pi, parameters={"mu": 0.55}, invariants=[lambda x: x[3]]), **keys)


@pytest.mark.parametrize("is_forced", [True, False])
def test_the_output_of_a_simulation_is_a_guess_for_its_stepper(is_forced):
    system, function = (forced(), CODES["forced_stepper"]) if is_forced else (free(), CODES["free_stepper"])
    t = 3 + np.cumsum(np.random.default_rng(0).uniform(0.05, 0.2, 1200))
    x = np.array([function(np.full(system.dimension, 0.4), 3, now - 3, 0.55) for now in t]).T
    torus = newtori.solve(system, series=(t, x), **({} if is_forced else {"period": 3}))
    own = CODES["OWN" if is_forced else "SLOW"] * np.pi
    assert abs(torus.period - np.pi) < 1e-8 and abs(np.cos(torus.shift[0]) - np.cos(own)) < 1e-8
    assert torus.guess_calls < 300


def test_the_torus_of_a_field_is_a_guess_for_its_stepper():
    def advance(x, t, duration, mu):
        return CODES["runge_kutta"](lambda t, x: CODES["shaken"](t, x, mu), x, t, duration, 30)

    whole = newtori.solve(Flow(CODES["shaken"], 3, period=np.pi, parameters={"mu": 0.55}), whole=True, start=[1, 1, 0])
    assert abs(newtori.solve(forced(advance), torus=whole).shift[0] - CODES["OWN"] * np.pi) < 1e-3


def test_a_saddle_of_a_stepper_has_its_multipliers_and_manifolds():
    def advance(x, t, duration):
        return np.array([2 * x[0], x[1] / 2 + x[0] ** 2, x[2] / 3])

    saddle = newtori.solve(Stepper(advance, 3, period=1), dimension=0, periodic=[0.1, 0.1, 0.1])
    assert np.allclose(saddle.stability().multipliers, [2, 1 / 2, 1 / 3], 0, 1e-6)
    unstable = saddle.manifolds()["unstable"]
    x = unstable(np.empty((0, 1)), unstable.radius / 2).ravel()
    assert abs(x[0]) > 1e-3 and abs(x[1] - x[0] ** 2 / 3.5) < 1e-8


def with_history(x, t, duration, mu, past=[]):  # noqa: B006
    past.append(x[0])
    return CODES["forced_stepper"](x, t, duration, mu) + 0.01 * past[max(len(past) - 2, 0)]


@pytest.mark.parametrize(
    ("system", "keys", "words"),
    [
        (forced(lambda x, t, duration, mu: x[:2]), {}, "must return the new state"),
        (forced(lambda x, t, duration, mu: None), {}, "returned None"),
        (forced(with_history), {}, "two results for one state|too noisy"),
        (forced(period=3.1), {}, "does not repeat"),
        (forced(period=None), {"period": 3}, "depends on t"),
        (forced(period=None), {}, r"guess\.period"),
        (forced(), {"whole": True}, r"leave out torus\.whole"),
        (
            forced(lambda x, t, duration, mu: CODES["forced_stepper"](x, 0, np.pi, mu), period=None),
            {"period": 3},
            "ignores",
        ),
    ],
)
def test_a_stepper_that_is_not_as_declared_is_refused(system, keys, words):
    with pytest.raises(newtori.InputError, match=words):
        newtori.solve(system, start=[1.4, 0, 0], **keys)
