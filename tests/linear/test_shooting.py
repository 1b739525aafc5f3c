"""Multiple shooting against the recurrence that it condenses."""

import numpy as np
import pytest

from newtori.linear.preconditioners import shooting


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("seed", range(12))
def test_the_segments_hold_for_any_solution_of_the_recurrence_and_give_it_back(seed, precision):
    random = np.random.default_rng(seed)
    n, d, b = int(random.integers(1, 900)), int(random.integers(1, 30)), int(random.integers(0, 3))
    transitions = random.uniform(0.3, 2) * np.linalg.qr(random.standard_normal((n, d, d)))[0]
    columns, rows = random.standard_normal((n, d, b)), random.standard_normal((n, b, d)) / n
    states, extras = random.standard_normal((n + 1, d)), random.standard_normal(b)
    right = states[1:] - np.einsum("nij,nj->ni", transitions, states[:-1]) + columns @ extras

    shot = shooting.Shooting(transitions.astype(precision), columns, rows)
    blocks, short_rows, corner = shot.condensed()
    short_right, change = shot.reduce(right)
    body = n // shot.length * shot.length
    nodes = np.concatenate([states[: body : shot.length], states[body:]])
    unknowns = np.hstack([nodes[:-1], nodes[1:], np.tile(extras, (shot.segments, 1))])
    within = 1e5 * np.finfo(precision).eps
    assert np.einsum("nij,nj->ni", blocks, unknowns) == pytest.approx(short_right, abs=within)
    border = np.einsum("nij,nj->i", short_rows, nodes) + corner @ extras - change
    assert border == pytest.approx(np.einsum("nij,nj->i", rows, states[:-1]), abs=within)
    assert shot.expand(nodes[:-1], extras, right) == pytest.approx(states[:-1], abs=within)


@pytest.mark.parametrize(("growth", "length"), [(0.5, 64), (2.0, 6), (1e4, 1)])
def test_a_segment_ends_before_any_direction_has_grown_a_hundredfold(growth, length):
    n, d = 4096, 12
    transitions = np.tile(np.diag([growth, *[0.9] * (d - 1)]), (n, 1, 1))
    assert shooting.Shooting(transitions, np.empty((n, d, 0)), np.empty((n, 0, d))).length == length
