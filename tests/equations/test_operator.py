"""The bordered operator of every closure, against finite differences and the dense matrix."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import spectral
from batches import batched
from problems import CLOSURES, linearised, problem
from spectral import gap, my_modes, noise
from support import RANKS

from newtori.equations import border
from newtori.equations.quantities import ENERGY
from newtori.equations.residual import Residual
from newtori.grid import transform
from newtori.grid.hartley import Hartley
from newtori.grid.team import Team
from newtori.linear.preconditioners.dense import assemble

STEP = 1e-5


def defect(state, u):
    """F on the whole grid."""
    s = spectral.angles(state.layout.shape).reshape(state.layout.axes, -1)
    x = u.reshape(len(u), -1) + state.winding @ s
    ahead = spectral.shifted(u, state.shift).reshape(len(u), -1) + state.winding @ (s + state.shift[:, None])
    return (ahead - state.equation.image(x, s[state.internal_angles :])[0]).reshape(u.shape)


def differenced(state, u, closure, xi, extras):
    """What the operator should make of (ξ, extras): coefficients and conditions."""
    layout, count, ends = state.layout, closure.unfoldings(state), []
    for step in (STEP, -STEP):
        moved = replace(state, coefficients=my_modes(layout, u + step * xi))
        for quantity, change in zip(closure.free, extras[count:], strict=True):
            moved = quantity.changed(moved, quantity.value(state) + step * change)
        ends.append((defect(moved, u + step * xi), Residual(moved, moved.transform()).violations))
    image, misses = ((high - low) / (2 * STEP) for high, low in zip(*ends, strict=True))
    tangents = [(spectral.derivative(u, axis).T + state.winding[:, axis]).T for axis in range(state.internal_angles)]
    half = len(u) // 2
    directions = [np.concatenate([-v[half:], v[:half]]) for v in tangents]
    directions += [u] * (ENERGY in state.constraints)  # the gradient of |x|²/2
    for amount, direction in zip(extras[:count], directions, strict=False):
        image += amount * spectral.shifted(direction, state.shift)
    conditions = [(v * xi).sum(axis=0).mean() for v in tangents] + list(misses)
    if closure.chord:
        start = closure.chord[0]
        changes = np.array([quantity.value(state) - quantity.value(start) for quantity in closure.free])
        chord = state.coefficients - start.coefficients
        along = layout.inner(chord, my_modes(layout, xi)) + changes @ extras
        conditions.append(along / np.hypot(layout.norm(chord), np.linalg.norm(changes)))
    return my_modes(layout, image), conditions


def compare(team, name):
    state, u, closure = problem(team, name)
    with mock.patch.object(border, "_SPARSE_FROM", 0 if name == "sparse border" else 2**60):
        operator, right = linearised(state, closure)
    layout, basis = state.layout, Hartley(state.layout)
    xi, extras = noise(layout, len(u), 1), np.random.default_rng(2).uniform(0.5, 1, operator.border.count)
    vector, (result, blocked) = operator.join(my_modes(layout, xi), extras), np.full((2, operator.size), np.nan)
    operator.apply(vector, result)
    with mock.patch.object(transform, "BLOCK", 1):
        linearised(state, closure)[0].apply(vector, blocked)
    (image, conditions), expected = operator.split(result), differenced(state, u, closure, xi, extras)
    matrix = team.broadcast(assemble(operator, basis))
    product = matrix @ np.append(basis.encode(my_modes(layout, xi)), extras)
    return {
        "differences": max(gap(team, image, expected[0]), gap(team, conditions, expected[1])),
        "dense": gap(team, np.append(basis.encode(image), conditions), product),
        "right": gap(team, operator.split(right)[0], -my_modes(layout, defect(state, u))),
        "blocked": gap(team, blocked, result),
        "sparse": team.any(isinstance(operator.border.support, np.ndarray)),
    }


def measure():
    return {name: compare(Team.of(), name) for name in CLOSURES}


measured = batched(measure)


pytestmark = [pytest.mark.parametrize("ranks", RANKS), pytest.mark.parametrize("closure", CLOSURES)]


def test_the_operator_is_the_derivative_of_the_residual(ranks, closure):
    assert measured(ranks)[closure]["differences"] < 1e-8


def test_the_operator_is_the_dense_matrix(ranks, closure):
    facts = measured(ranks)[closure]
    assert facts["sparse"] == (closure == "sparse border")
    assert facts["dense"] < 1e-13


def test_the_right_hand_side_is_minus_the_residual(ranks, closure):
    assert measured(ranks)[closure]["right"] < 1e-13


def test_small_blocks_of_points_give_the_same_operator(ranks, closure):
    assert measured(ranks)[closure]["blocked"] < 1e-13
