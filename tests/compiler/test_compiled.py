"""The machine code of a field against NumPy, and the steps against SciPy's."""

import logging
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import newtori
from newtori.compiler.compiled import Compiled
from newtori.integrators import runge_kutta
from newtori.systems import Flow, ForcedFlow

NONE = np.empty((0, 7))
MATRIX = np.array([[0.0, 1.0, -0.3], [2.0, 0.0, 0.0], [0.5, -1.0, 0.25]])


def everything(t, x, theta):
    a, b, c = x
    rows = [
        np.sin(a) * np.cos(b + t) + np.tan(c / 3) - np.exp(-(a**2)) + np.log(2 + b) + np.sqrt(3 + c) + abs(a - 5),
        np.tanh(a) + np.sinh(b) / np.cosh(c) + np.arctan2(a, 2 + b) + np.hypot(a, 2) + np.expm1(c) + np.log1p(b / 2),
        (2 + a) ** -1.5 + (2 + b) ** 0.3 + 2**c + a**7 + np.arcsin(b / 2) - np.arccos(c / 2) + np.arctan(a) + 1,
    ]
    return np.stack(rows) + MATRIX @ x + np.roll(x, 1, axis=0) * np.cbrt(2 + a) + x.sum(axis=0) * np.cos(theta).sum(0)


@given(st.integers(0, 2**16), st.integers(1, 9))
def test_each_function_and_its_derivative_is_numpys(seed, n):
    random, code = np.random.default_rng(seed), Compiled.of(everything, 3, 2)
    x, theta, t = random.uniform(-1, 1, (3, n)), random.uniform(-50, 50, (2, n)), random.uniform(-1e3, 1e3, n)
    assert abs(code.rates(t, x, theta) - everything(t, x, theta)).max() < 1e-13
    v = random.uniform(-1, 1, (3, 3, n))
    slopes = code.variational.rates(t, np.vstack([x, v.reshape(9, n)]), theta)[3:].reshape(3, 3, n)
    ahead, behind = (everything(t, x + step * v[:, 1], theta) for step in (1e-6, -1e-6))
    assert abs(slopes[:, 1] - (ahead - behind) / 2e-6).max() < 1e-7


def duffing(t, x, theta=None):
    return x[1], x[0] - x[0] ** 3 - 0.1 * x[1] + 0.3 * np.cos(1.2 * t)


def reference(x, time):
    return np.array([solve_ivp(duffing, (0, time), y, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1] for y in x.T]).T


X = np.random.default_rng(0).uniform(-1, 1, (2, 7))


def test_fixed_steps_are_those_of_numpy():
    times, ends = np.linspace(1, 3, 7), np.linspace(0, 1, 41) ** 1.3
    plain = runge_kutta.integrate(lambda t, y: np.array(duffing(t, y)), X, times, ends)
    assert abs(Compiled.of(duffing, 2, 0).integrate(X, NONE, times, ends) - plain).max() < 1e-14


@pytest.mark.parametrize("time", [4.0, -2.0])
def test_adaptive_steps_reach_each_time(time):
    found = Compiled.of(duffing, 2, 0).sampled(X, NONE, 0.0, time * np.array([0.5, 1]), np.full(3, 1e-13), 10**4)
    assert abs(found - [reference(X, time / 2), reference(X, time)]).max() < 1e-10


def test_an_orbit_that_blows_up_is_nan_and_spares_its_neighbours():
    code = Compiled.of(lambda t, x, theta: x * x, 1, 0)
    found = code.sampled(np.array([[0.25, 2.0, -1.0]]), NONE[:, :3], 0.0, np.array([1.0]), np.full(2, 1e-12), 10**4)
    assert np.isnan(found[0, 0, 1])
    assert found[0, 0, ::2] == pytest.approx([1 / 3, -0.5], abs=1e-11)


def branching(t, x):
    return x[1], np.where(x[0] > 100, 0, -x[0]) - 0.4 * x[1] + np.cos(t)


def stored(t, x):
    rate = np.zeros(x.shape)
    rate[0], rate[1] = x[1].real, -x[0].real - 0.4 * x[1].real + math.cos(t)
    return rate


def two_faced(t, x):
    return x[1], -x[0] - 0.4 * x[1] + np.cos(t) + (x.dtype == object)


@pytest.mark.parametrize("field", [branching, stored, two_faced])
def test_a_field_that_cannot_be_traced_truly_is_left_to_numpy(field):
    torus = newtori.solve(Flow(field, 2, period=2 * np.pi), dimension=0, periodic=[0, 2])
    assert torus._state.equation.field.compiled is None
    assert torus.points == pytest.approx([0, 2.5], abs=1e-9)


def test_compiling_changes_no_torus(monkeypatch):
    def shaken(t, x, theta):
        return x[1], -np.sin(x[0]) - 0.5 * x[1] + 0.2 * np.cos(theta).sum(axis=0)

    def solved():
        return newtori.solve(ForcedFlow(shaken, 2, frequencies=[2, 2**0.5]), mean=[0, 0], grid=32)

    fast = solved()
    monkeypatch.setenv("NEWTORI_COMPILE", "0")
    slow = solved()
    assert fast._state.equation.field.compiled and not slow._state.equation.field.compiled
    assert abs(fast.points - slow.points).max() < 1e-10


@pytest.mark.parametrize(
    ("field", "words"), [(branching, "cannot be compiled"), (two_faced, "other values once compiled")]
)
def test_a_failed_compilation_is_logged_once_and_stays_away_when_a_parameter_changes(field, words, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("newtori"), "propagate", True)
    caplog.set_level(logging.INFO, "newtori")
    system = Flow(lambda t, x, a: [a * row for row in field(t, x)], 2, period=2 * np.pi, parameters={"a": 1.0})
    torus = newtori.solve(system, dimension=0, periodic=[0, 2])
    assert torus._state.equation.with_parameters({"a": 1.01}).field.compiled is None
    assert list(newtori.continuation(torus, "a", 1.01, step=0.005))[-1].verify() < 1e-10
    assert sum(words in line for line in caplog.messages) == 1
