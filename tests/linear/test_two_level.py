"""The parts of the two-level preconditioner, each against a dense matrix."""

from unittest import mock

import numpy as np
import pytest
from batches import batched
from scipy import sparse
from spectral import gap, my_modes, noise
from support import GOLDEN_SHIFT, RANKS

import newtori
from newtori.equations.left_side import TRANSLATION, Derivative
from newtori.equations.residual import Residual
from newtori.equations.resonance import k_dot
from newtori.grid.layout import Layout
from newtori.linear.factory import Solvers
from newtori.linear.preconditioners import directions, two_level
from newtori.linear.preconditioners.base import Experience, TooLarge
from newtori.linear.preconditioners.means import mean_jacobian
from newtori.linear.preconditioners.orbit import Orbit
from newtori.linear.preconditioners.shifts import Factored, Shifts
from newtori.linear.preconditioners.two_level import TwoLevel
from newtori.linear.resolvent import Resolvent
from newtori.systems import Flow, ForcedMap


def diffusion(x):
    return np.diff(np.pad(x, ((1, 1), (0, 0))), 2, axis=0)


def heated(t, x):
    """A van der Pol oscillator, shaken, at the end of a stiff rod."""
    rod = 0.3 * len(x) ** 2 * diffusion(x[2:]) - x[2:] ** 3 + x[0]
    return np.vstack([x[1], 0.3 * (1 - x[0] ** 2) * x[1] - x[0] + 0.1 * x[2] + 0.2 * np.cos(2.3 * t), rod])


def lattice(x, theta):
    return 0.5 * np.sin(x) + 0.2 * diffusion(x) + 0.3 * np.cos(theta[0] + np.arange(len(x))[:, None] / 9)


def linearised(kind, d=120):
    if kind == "flow":
        system = Flow(heated, d, period=2 * np.pi / 2.3)
        torus = newtori.solve(system, whole=True, start=np.eye(d)[0] * 2, tolerance=1e-5)
    else:
        torus = newtori.solve(ForcedMap(lattice, d, frequencies=GOLDEN_SHIFT), mean=np.zeros(d), tolerance=1e-5)
    state, transform = torus._state, torus._state.transform()
    return torus._record.solution.closure.linearize(Residual(state, transform), transform)[0]


def smooth(operator, modes=3):
    layout = operator.layout
    return my_modes(layout, noise(layout, operator.dimension, 1, [modes] * layout.axes))


def left_over(operator, factors):
    """The share of a smooth right-hand side that one application leaves."""
    right = operator.join(smooth(operator), np.ones(operator.border.count))
    solution, image, factors.operator = np.empty_like(right), np.empty_like(right), operator
    operator.set_extras(solution, factors.apply(*operator.split(right), operator.split(solution)[0]))
    operator.apply(solution, image)
    team = operator.layout.team
    return float(np.sqrt(team.sum(np.sum((image - right) ** 2)) / team.sum(right @ right)))


def measure():
    facts = {}
    for kind in ("map", "flow"):
        operator = linearised(kind)
        layout, d, series = operator.layout, operator.dimension, smooth(operator, 6)
        mean = mean_jacobian(operator.state)
        symbols = operator.left_side.symbol_at(k_dot(layout, operator.shift)).ravel()
        exact = [
            np.linalg.solve(z * np.eye(d) - mean.toarray(), r)
            for z, r in zip(symbols, series.reshape(d, -1).T, strict=True)
        ]
        exact = np.transpose(exact).reshape(series.shape)
        for reach in (0.2, 0.02):
            shifts, found = (
                Shifts(operator, Factored(Resolvent(mean), reach), *np.empty((2, d, 0))),
                np.zeros_like(series),
            )
            shifts.add_solution(series, found)
            facts[f"{kind} shifts {reach}"] = layout.norm(found - exact) / layout.norm(exact)
        for level in (0, 3):
            (factors := TwoLevel(level)).factor(operator)
            facts[f"{kind} level {level}"] = left_over(operator, factors)
        with mock.patch.object(two_level, "LEAN_FROM", 0):
            (factors := TwoLevel(2)).factor(operator)
        facts[f"{kind} lean"] = left_over(operator, factors), factors._coarse._rule.precision == np.float32
        linear = Solvers(layout.team, "two-level").for_newton()
        right = operator.join(series, np.ones(operator.border.count))
        solution, image = linear.solve(operator, right, 1e-8 * linear.norm(right))[0], np.empty_like(right)
        operator.apply(solution, image)
        facts[f"{kind} solve"] = gap(layout.team, image, right), linear.iterations, linear.kind
        linear.close()
    return facts


measured = batched(measure)
EVERYWHERE = pytest.mark.parametrize(("ranks", "kind"), [(ranks, kind) for ranks in RANKS for kind in ("map", "flow")])


@EVERYWHERE
def test_the_shifts_invert_the_mean_as_closely_as_their_reach(ranks, kind):
    assert measured(ranks)[f"{kind} shifts 0.2"] < 0.4 and measured(ranks)[f"{kind} shifts 0.02"] < 0.04


@EVERYWHERE
def test_one_application_removes_most_of_a_residual_at_each_level(ranks, kind):
    assert max(measured(ranks)[f"{kind} level {level}"] for level in (0, 3)) < 0.05


@EVERYWHERE
def test_lean_factors_do_about_as_well_and_are_single_unless_stiff(ranks, kind):
    share, is_single = measured(ranks)[f"{kind} lean"]
    assert share < 0.05 and is_single == (kind == "map")


@EVERYWHERE
def test_it_solves_with_no_fallback_in_a_few_iterations_a_digit(ranks, kind):
    miss, iterations, used = measured(ranks)[f"{kind} solve"]
    assert used == "two-level" and miss < 1e-7 and iterations <= 24


def test_the_line_of_a_flow_inverts_its_operator_to_fourth_order():
    torus = newtori.solve(Flow(lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] / 2 - x[0]], 2), start=[2, 0], dimension=1)
    shares = []
    for points in (64, 128):
        state = torus._state.on(Layout(torus._state.layout.team, [points]))
        transform = state.transform()
        operator = torus._record.solution.closure.linearize(Residual(state, transform), transform)[0]
        (factors := Orbit()).factor(operator)
        shares.append(left_over(operator, factors))
    assert shares[0] < 1e-2 and 10 < shares[0] / shares[1] < 25


@pytest.mark.parametrize("d", [30, 700])
@pytest.mark.parametrize("left_side", [TRANSLATION, Derivative()])
def test_the_slowest_eigenvalues_are_those_of_the_dense_matrix(left_side, d):
    rates = -0.3 * np.arange(d) - 0.05
    matrix = sparse.diags([left_side.eigenvalue(rates), np.full(d - 1, 0.01)], [0, 1]).tocsr()
    expected = left_side.eigenvalue(rates[:3])
    assert directions.eigenpairs(matrix, left_side, 3)[0] == pytest.approx(expected)
    values, basis, _ = directions.slowest(matrix, left_side, 6)
    assert values[:3] == pytest.approx(expected, abs=1e-3)
    assert np.linalg.norm(matrix @ basis - basis @ (basis.T @ matrix @ basis)) < 0.05


@pytest.mark.parametrize("density", [0.02, 1.0])
def test_the_resolvent_solves_the_shifted_system(density):
    matrix, right = sparse.random(60, 60, density, random_state=0).tocsr(), np.arange(120.0).reshape(60, 2) + 1j
    solution = Resolvent(matrix).at(0.5 + 2j).solve(right)
    assert (0.5 + 2j) * solution - matrix @ solution == pytest.approx(right)


def test_a_coarse_level_that_does_not_fit_is_cut_down(monkeypatch):
    operator = linearised("flow")
    (whole := TwoLevel(1)).factor(operator)
    most, condense = whole._basis.shape[1] - 1, Orbit._condense

    def cramped(self, operator, jacobian):
        if jacobian.dimension > most:
            raise TooLarge("it does not fit")
        condense(self, operator, jacobian)

    monkeypatch.setattr(Orbit, "_condense", cramped)
    (cut := TwoLevel(1)).factor(operator)
    assert 4 <= cut._basis.shape[1] <= most and left_over(operator, cut) < 0.1


@pytest.mark.parametrize(
    ("slowness", "has_stalled", "better"),
    [
        ({0: 5}, False, 1),
        ({0: 40}, True, 2),  # the second would not be enough
        ({0: 12, 1: 9}, False, 2),
        ({0: 12, 1: 11.5}, False, 1),  # effort does not pay
        ({0: 12, 1: 9, 2: 300}, True, 1),  # it does harm
        ({0: 200, 2: 300}, True, 3),  # nothing else is left
        ({0: 30, 2: np.inf, 3: 300}, True, 0),
    ],
)
def test_the_level_of_effort_follows_what_was_measured(slowness, has_stalled, better):
    known = Experience(slowness={("two-level", level): each for level, each in slowness.items()})
    assert known.better_level("two-level", max(slowness), 4, has_stalled) == better
