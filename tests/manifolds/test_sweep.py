"""A few seeds of the sweep over manifolds that are known by construction."""

import pytest
from sweeps.manifolds import judged


@pytest.mark.parametrize("seed", [1, 8, 19, 22, 25, 30, 31, 34, 36, 37])
def test_all_that_is_said_of_a_disguised_manifold_is_true(seed):
    verdict, description = judged(seed)
    assert verdict == "right", description
