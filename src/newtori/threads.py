"""The threads of BLAS and OpenMP during a solve.

The solver's own BLAS runs on one thread, as its matrices are too small or too thin to gain from more. The user's
functions get the cores that their rank owns, or as many threads as the user has set.
"""

import importlib
import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_SETTINGS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
_is_deferred = False  # whether the first of those is the command line's, and not the user's
_withheld: list[tuple[Any, int]] = []  # the BLAS libraries that are on one thread, and how many the user gets

Place = tuple[str, tuple[int, ...]]  # a machine, and the cores there on which a rank may run


def defer() -> None:
    """Keeps OpenBLAS from starting its threads until they are asked for. Only a program may call this, at its start."""
    global _is_deferred
    if not os.environ.keys() & _SETTINGS:
        os.environ[_SETTINGS[0]], _is_deferred = "1", True


def place() -> Place:
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    return os.uname().nodename if hasattr(os, "uname") else "", tuple(cores)


def owned_cores(own: Place, everyone: Sequence[Place]) -> int:
    """At least one. A core on which several ranks may run is shared among them."""
    users = Counter(core for machine, cores in everyone if machine == own[0] for core in cores)
    return max(int(sum(1 / users[core] for core in own[1]) + 1e-9), 1)


@contextmanager
def limited(cores: int, is_dense: bool = False) -> Iterator[None]:
    """For a solve on a rank that owns so many cores. If it `is_dense`, its own LU gets them too."""
    if _withheld:  # by an enclosing solve
        yield
        return
    # SciPy has a BLAS of its own, which must be loaded to be limited, unless it will start with one thread.
    if is_dense or os.environ.get(_SETTINGS[0]) != "1":
        importlib.import_module("scipy.linalg")
    is_set = bool(os.environ.keys() & _SETTINGS) and not _is_deferred
    before = [(pool, pool.num_threads) for pool in _pools("scipy.linalg" in sys.modules)]
    try:
        for pool, count in before:
            is_blas = pool.user_api == "blas"
            allowed = cores if _is_deferred and is_blas else count if is_set else min(count, cores)
            if is_blas and allowed > 1 and not is_dense:
                _withheld.append((pool, allowed))
            pool.set_num_threads(1 if is_blas and not is_dense else allowed)
        yield
    finally:
        _withheld.clear()
        for pool, count in before:
            pool.set_num_threads(count)


class _ForUser:
    """Gives BLAS its threads back for a call of the user's function."""

    def __enter__(self) -> None:
        for pool, count in _withheld:
            pool.set_num_threads(count)

    def __exit__(self, *_: object) -> None:
        for pool, _count in _withheld:
            pool.set_num_threads(1)


for_user = _ForUser()


@cache
def _pools(has_scipy: bool) -> list[Any]:
    return ThreadpoolController().lib_controllers
