import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from newtori.linear.preconditioners import chain


def cyclic_matrix(blocks, rows, corner):
    n, d, _ = blocks.shape
    matrix = np.zeros((n * d + len(corner),) * 2)
    at = [slice(j % n * d, j % n * d + d) for j in range(n + 1)]
    for j, block in enumerate(blocks):
        matrix[at[j], at[j]] += block[:, :d]
        matrix[at[j], at[j + 1]] += block[:, d : 2 * d]
        matrix[at[j], n * d :] = block[:, 2 * d :]
    for j, row in enumerate(rows):
        matrix[n * d :, at[j]] += row
    matrix[n * d :, n * d :] = corner
    return matrix


def assert_solves(blocks, rows, rng):
    n, d, _ = blocks.shape
    b = rows.shape[1]
    corner, right, conditions = rng.standard_normal((b, b)), rng.standard_normal((n, d)), rng.standard_normal(b)
    matrix = cyclic_matrix(blocks, rows, corner)
    expected = np.linalg.solve(matrix, np.append(right, conditions))
    reduced = chain.Chain(blocks, rows)
    last, change, partial = reduced.reduce(right)
    small = cyclic_matrix(reduced.blocks, reduced.rows, corner + reduced.corner)
    end, extras = np.split(np.linalg.solve(small, np.append(last, conditions + change)), [d])
    ours = np.append(reduced.expand(np.array([end, end]), extras, partial)[:n], extras)
    assert abs(ours - expected).max() < 1e-13 * np.linalg.cond(matrix) * abs(expected).max()


@given(st.integers(1, 33), st.integers(1, 4), st.integers(0, 3), st.sampled_from([1, 100, 2**19]))
def test_cyclic_reduction_agrees_with_a_dense_solve(n, d, b, batch):
    rng = np.random.default_rng([n, d, b])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chain, "_BATCH", batch)
        assert_solves(rng.standard_normal((n, d, 2 * d + b)), rng.standard_normal((n + 1, b, d)), rng)


def test_growth_that_would_overflow_along_the_chain_does_no_harm():
    rng, n = np.random.default_rng(0), 200
    turn = np.linalg.qr(rng.standard_normal((2, 2)))[0]
    block = np.hstack([-turn @ np.diag([300, 1 / 300]) @ turn.T, np.eye(2), np.ones((2, 1))])
    assert_solves(np.tile(block, (n, 1, 1)), rng.standard_normal((n + 1, 1, 2)) / n, rng)
