"""`solver.preconditioner` holds in every linear solve, and not only in Newton's."""

import numpy as np
import pytest
from problems import damped
from support import GOLDEN_SHIFT

import newtori
from newtori.linear.preconditioners.base import Unsuitable
from newtori.linear.preconditioners.kinds import KINDS
from newtori.systems import ForcedMap


@pytest.fixture
def factored(monkeypatch):
    """The kinds that have been factored."""
    seen = set()
    for kind, original in KINDS.items():

        class Noted(original):
            def factor(self, operator, kind=kind):
                seen.add(kind)
                super().factor(operator)

        monkeypatch.setitem(KINDS, kind, Noted)
    return seen


def saddle(x, theta, a):
    return a * x[0] + 0.1 * np.sin(x[1]) + (0.2 + 0.9 * x[0]) * np.cos(theta[0]), x[1] / 3 + 0.1 * x[0] ** 2


def doubling(x, theta, a):
    return a * x * (1 - x) + 0.002 * np.cos(theta[0])


def solved(function, a, mean):
    system = ForcedMap(function, len(mean), frequencies=GOLDEN_SHIFT, parameters={"a": a})
    return newtori.solve(system, mean=mean, preconditioner="dense", grid=48)


@pytest.mark.parametrize("work", ["stability", "manifolds"])
def test_the_choice_holds_in_the_analysis_of_a_torus(factored, work):
    torus = solved(saddle, 2.0, [0, 0])
    factored.clear()
    getattr(torus, work)()
    assert factored == {"dense"}


def test_the_choice_holds_in_the_verdict(factored):
    torus = newtori.solve(damped(), start=[0, GOLDEN_SHIFT], preconditioner="dense", tolerance=1e-7, grid=32)
    factored.clear()
    assert torus.verify() < 1e-7 and factored == {"dense"}


def test_the_choice_holds_at_events(factored):
    tori = newtori.continuation(solved(doubling, 2.9, [0.65]), "a", 3.1, stability=True)
    assert [event.kind for torus in tori for event in torus.events] == ["doubling"]
    assert factored == {"dense"}


def test_a_choice_that_cannot_serve_an_analysis_gives_way(factored, monkeypatch):
    def refuse(self, operator):
        raise Unsuitable("it refuses")

    torus = newtori.solve(damped(), start=[0, GOLDEN_SHIFT], preconditioner="dense")
    monkeypatch.setattr(KINDS["dense"], "factor", refuse)
    assert torus.stability().multipliers == pytest.approx([0.5]) and "orbit" in factored
