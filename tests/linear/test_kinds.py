"""Each preconditioner in GMRES, against a dense solve of the same system."""

from contextlib import closing

import numpy as np
import pytest
from batches import batched
from problems import CLOSURES, SHIFTS, coupled, damped, forced_saddle, linearised, problem
from spectral import gap, my_modes, noise
from support import RANKS

import newtori
from newtori.grid.hartley import Hartley
from newtori.grid.layout import Layout
from newtori.grid.team import Team
from newtori.linear.factory import Solvers
from newtori.linear.preconditioners.dense import assemble
from newtori.linear.preconditioners.kinds import KINDS
from newtori.systems import CoupledStandardMaps, StandardMap

# The system, how to find its torus, the grid of the linear system, and the kinds that suit it.
TORI = {
    "circle": (lambda: StandardMap(0.1), {"shift": SHIFTS[0]}, (33,), KINDS),
    "held action": (lambda: StandardMap(0.1), {"shift": SHIFTS[0], "free": "shift"}, (32,), ["frame", "orbit"]),
    "2-torus": (lambda: CoupledStandardMaps([0.02, 0.03], 1e-4), {"shift": SHIFTS[:2]}, (13, 14), ["frame", "orbit"]),
    "attracting": (damped, {"shift": SHIFTS[0], "free": "drift", "mean": [0, 3.9]}, (48,), ["orbit", "dense"]),
    "forced": (forced_saddle, {"mean": [0, 0]}, (11, 12), ["mean", "orbit", "dense"]),
}
PAIRS = [(name, kind) for name, entry in TORI.items() for kind in entry[-1]]


def right_side(operator, modes=None):
    layout = operator.layout
    series = my_modes(layout, noise(layout, operator.dimension, 4, modes))
    return operator.join(series, np.linspace(0.1, 0.2, operator.border.count))


def measure():
    team, facts = Team.of(), {}
    for name, (make, options, shape, kinds) in TORI.items():
        solution = newtori.solve(make(), **options)._record.solution
        operator, _ = linearised(solution.state.on(Layout(team, shape)), solution.closure)
        right, basis = right_side(operator, [4] * len(shape)), Hartley(operator.layout)

        def flat(vector, operator=operator, basis=basis):
            series, extras = operator.split(vector)
            return np.append(basis.encode(series), extras)

        expected = np.linalg.solve(team.broadcast(assemble(operator, basis)), flat(right))
        for kind in kinds:
            with closing(Solvers(team, kind).for_newton()) as linear:
                found, _ = linear.solve(operator, right, 1e-11)
                miss = gap(team, flat(found), expected) / abs(expected).max()
                facts[f"{name}, {kind}"] = miss, linear.iterations, linear.kind
    for name in CLOSURES:
        state, _, closure = problem(team, name)
        (operator, _), dense = linearised(state, closure), KINDS["dense"]()
        vector, (image, back) = right_side(operator), np.zeros((2, operator.size))
        operator.apply(vector, image)
        dense.factor(operator)
        operator.set_extras(back, dense.apply(*operator.split(image), operator.split(back)[0]))
        facts[name] = gap(team, back, vector)
    return facts


measured = batched(measure)


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize(("torus", "kind"), PAIRS)
def test_gmres_reaches_the_dense_solution(ranks, torus, kind):
    miss, _, used = measured(ranks)[f"{torus}, {kind}"]
    assert used == kind
    assert miss < 1e-8


@pytest.mark.parametrize("ranks", RANKS[1:])
@pytest.mark.parametrize(("torus", "kind"), PAIRS)
def test_iterations_do_not_depend_on_the_ranks(ranks, torus, kind):
    assert measured(ranks)[f"{torus}, {kind}"][1] == measured(1)[f"{torus}, {kind}"][1]


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize("closure", CLOSURES)
def test_dense_lu_inverts_the_operator(ranks, closure):
    assert measured(ranks)[closure] < 1e-8


@pytest.mark.parametrize("kind", ["frame", "orbit"])
@pytest.mark.parametrize("points", [256, 4096])
def test_iterations_stay_few_as_the_grid_grows(kind, points):
    solution = newtori.solve(StandardMap(0.5), shift=SHIFTS[0], grid=points, tolerance=1e-13)._record.solution
    operator, _ = linearised(solution.state, solution.closure)
    right = right_side(operator, [points // 4])
    with closing(Solvers(operator.layout.team, kind).for_newton()) as linear:
        assert linear.solve(operator, right, 1e-6 * linear.norm(right))[1] <= 1e-6
        assert linear.iterations <= 6


def test_the_frame_is_refused_for_a_circle_in_four_dimensions():
    with pytest.raises(newtori.InputError, match="d = 2m"):
        newtori.solve(coupled(2), shift=SHIFTS[0], winding=[1, 1, 0, 0], mean=[0, 0, 3.9, 3.9], preconditioner="frame")
