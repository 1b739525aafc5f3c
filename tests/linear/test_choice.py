"""Which preconditioner `auto` takes, when it falls back, and when it factors again."""

from contextlib import closing

import numpy as np
import pytest
from problems import SHIFTS, linearised, problem
from spectral import my_modes, noise

import newtori
from newtori.equations.residual import Residual
from newtori.grid.team import Team
from newtori.linear.factory import Solvers
from newtori.linear.preconditioners.base import Preconditioner, Unsuitable
from newtori.linear.preconditioners.kinds import KINDS
from newtori.systems import StandardMap


class Refusing(Preconditioner):
    def factor(self, operator):
        raise Unsuitable("it refuses")


class Useless(Preconditioner):
    cost, reach = 1.0, 1.0

    def factor(self, operator):
        pass

    def apply(self, series, conditions, result):
        result[...] = 0
        return conditions


def golden(K, points=256):
    solution = newtori.solve(StandardMap(K), shift=SHIFTS[0], grid=points)._record.solution
    return solution.state, solution.closure


def solves(linear, operator):
    """Whether the true residual falls by a million."""
    right = operator.join(my_modes(operator.layout, noise(operator.layout, 2, 0, [20])), np.ones(1))
    image = np.empty_like(right)
    operator.apply(linear.solve(operator, right, 1e-7)[0], image)
    return np.linalg.norm(image - right) < 1e-6 * np.linalg.norm(right)


@pytest.fixture
def linear():
    with closing(Solvers(Team.of(), "auto").for_newton()) as solver:
        yield solver


@pytest.mark.parametrize(
    ("closure", "kind"), [("symplectic 2-torus", "frame"), ("free shift", "orbit"), ("forced", "mean")]
)
def test_auto_picks_the_kind_that_suits_the_problem(linear, closure, kind):
    state, _, closure = problem(linear.team, closure)
    operator, right = linearised(state, closure)
    linear.rehearse(operator, right, 1)
    assert linear.kind == kind


@pytest.mark.parametrize("broken", [Refusing, Useless])
@pytest.mark.parametrize(("failing", "left"), [(["frame"], "orbit"), (["frame", "orbit"], "dense")])
def test_auto_falls_back_when_its_choice_refuses_or_stalls(linear, monkeypatch, broken, failing, left):
    operator, _ = linearised(*golden(0.5))
    for kind in failing:
        monkeypatch.setitem(KINDS, kind, broken)
    assert solves(linear, operator)
    assert linear.kind == left


def test_a_named_kind_has_no_fallback(monkeypatch):
    operator, right = linearised(*golden(0.5))
    monkeypatch.setitem(KINDS, "orbit", Refusing)
    with closing(Solvers(Team.of(), "orbit").for_newton()) as linear:
        solution, left = linear.solve(operator, right + 1, 1e-6)
    assert (left, solution.any()) == (1, False)


@pytest.mark.parametrize(("K", "drift", "factorizations"), [(0.50001, 0, 1), (0.50001, 1, 2), (0.8, 0, 2)])
def test_factors_are_kept_until_the_torus_moves_far_or_gmres_slows(linear, K, drift, factorizations):
    state, closure = golden(0.5)
    first, _ = linearised(state, closure)
    moved, _ = golden(K)
    second, _ = closure.linearize(Residual(moved, first.transform), first.transform)
    assert solves(linear, first)
    linear.drift += drift
    assert solves(linear, second)
    assert linear.factorizations == factorizations


def test_a_new_grid_gets_new_factors(linear):
    assert all(solves(linear, linearised(*golden(0.5, points))[0]) for points in (256, 384))
    assert linear.factorizations == 2
