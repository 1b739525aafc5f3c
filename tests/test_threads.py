"""How many threads a user's function gets."""

import os

import numpy as np
import pytest
from support import on_ranks
from threadpoolctl import threadpool_info

import newtori
from newtori import threads


@pytest.mark.parametrize(
    ("everyone", "cores"),
    [
        ([("a", (0, 1, 2, 3))], 4),
        ([("a", (0, 1, 2, 3)), ("a", (4, 5, 6, 7))], 4),
        ([("a", tuple(range(12)))] * 3, 4),
        ([("a", (0, 1)), ("b", (0, 1))], 2),
        ([("a", (0, 1))] * 3, 1),
    ],
)
def test_a_rank_owns_its_own_cores_and_its_share_of_common_ones(everyone, cores):
    assert threads.owned_cores(everyone[0], everyone) == cores


def blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def seen():
    """The threads of BLAS before a solve, in the user's function, between its calls, and afterwards."""
    before, inside, between = blas_threads(), set(), set()

    def contraction(x, theta):
        inside.add(blas_threads()) if len(between) == 1 and len(inside) < 2 else None
        return np.sin(x) / 2 + np.cos(theta)

    system = newtori.systems.ForcedMap(contraction, 1, frequencies=1.0)
    newtori.solve(system, mean=[0], progress=lambda step: between.add(blas_threads()))
    return before, sorted(inside), sorted(between), blas_threads()


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_users_function_gets_the_cores_of_its_rank(ranks, monkeypatch):
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    before, inside, between, after = on_ranks(ranks, seen)
    owned = max(len(os.sched_getaffinity(0)) // ranks, 1)
    assert (inside, between, after) == ([min(owned, before)], [1], before)


def test_a_number_that_the_user_has_set_is_kept(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    before, inside, *_ = on_ranks(2, seen)
    assert inside == [before]
