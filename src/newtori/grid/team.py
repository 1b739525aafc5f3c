"""The ranks that work on one torus: an MPI communicator, or one process without MPI."""

from __future__ import annotations

import importlib.util
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from newtori import profiling
from newtori.errors import InputError

T = TypeVar("T")

GET_MPI = 'install the extra, as in `pip install ".[mpi]"`, or use ./run, which sets up both'


def launched() -> tuple[int, int]:
    """This process's rank and the number of ranks, as the launcher's environment gives them."""
    for rank, size in (
        ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
        ("PMI_RANK", "PMI_SIZE"),
        ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ):
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank, 0)), int(os.environ[size])
    return 0, 1


@cache
def world() -> Any:
    """MPI's world communicator, or None without mpi4py. Refuses a launcher that MPI does not notice."""
    size = launched()[1]
    if importlib.util.find_spec("mpi4py") is None:
        if size > 1:
            raise InputError(f"started on {size} ranks, but mpi4py and PETSc are not installed: {GET_MPI}")
        return None
    if size == 1 and "PMIX_RANK" not in os.environ:
        # A lone Open MPI process starts a daemon and probes the network, for 0.3 s, unless told not to.
        with _defaults(OMPI_MCA_ess_singleton_isolated="1", OMPI_MCA_pml="ob1", OMPI_MCA_btl="self"):
            from mpi4py import MPI
    else:
        from mpi4py import MPI
    if size > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {size} ranks, but each runs alone: it does not match the MPI of mpi4py "
            f"({MPI.get_vendor()[0]}). Use the mpiexec of that MPI, or ./run"
        )
    return MPI.COMM_WORLD


def alone() -> Any:
    """The communicator of this rank by itself."""
    from mpi4py import MPI

    return MPI.COMM_SELF


@contextmanager
def _defaults(**variables: str) -> Iterator[None]:
    added = variables.keys() - os.environ.keys()
    os.environ.update({name: variables[name] for name in added})
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def _duplicate(comm: Any) -> Any:
    """So that our messages never meet the user's. It is made once, and freed along with the original."""
    if comm.Get_attr(_key()) is None:
        comm.Set_attr(_key(), comm.Dup())
    return comm.Get_attr(_key())


@cache
def _key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def split(total: int, parts: int) -> np.ndarray:
    """The parts + 1 bounds of nearly equal shares. Shares may be empty, but the first is not."""
    return -(-total * np.arange(parts + 1) // parts)


class Team:
    """Every method is collective. If it `spreads_circles`, its ranks share a circle, and not only a higher torus."""

    def __init__(self, comm: Any, spreads_circles: bool = False) -> None:
        self.comm, self.spreads_circles = comm, spreads_circles
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.leads = self.rank == 0

    @classmethod
    def of(cls, comm: Any = None) -> Team:
        """The ranks of a user's communicator, by default the world's, on a duplicate of it."""
        comm = world() if comm is None else comm
        return cls(comm if comm is None or comm.size == 1 else _duplicate(comm))

    def spreading(self, circles: bool) -> Team:
        return self if circles == self.spreads_circles else Team(self.comm, circles)

    def _reduce(self, values: Any, operation: str) -> Any:
        if self.size == 1:
            return values
        from mpi4py import MPI

        total = np.array(values, dtype=np.result_type(values, float), order="C")
        profiling.traffic["reductions"] += 1
        self.comm.Allreduce(MPI.IN_PLACE, total, getattr(MPI, operation))
        return total[()]

    def sum(self, values: Any) -> Any:
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Any:
        """NaN counts as infinite, because MPI's maximum may drop it."""
        return self._reduce(np.where(np.isnan(values), np.inf, values)[()], "MAX")

    def any(self, flag: bool) -> bool:
        return bool(self._reduce(float(flag), "MAX"))

    def broadcast(self, value: T, root: int = 0) -> T:
        return value if self.size == 1 else self.comm.bcast(value, root)

    def allgather(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self.comm.allgather(value)

    def in_turn(self, value: T) -> Iterator[T]:
        """Yields each rank's value on the leader, one at a time, and nothing elsewhere. Exhaust it."""
        if not self.leads:
            self.comm.ssend(value, 0)
            return
        yield value
        for rank in range(1, self.size):
            yield self.comm.recv(source=rank)

    @contextmanager
    def agreement(self) -> Iterator[None]:
        """An exception in the block, on any rank, is raised on all. The block must not communicate."""
        if self.size == 1:
            yield
            return
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        if self.any(failure is not None):
            raise next(error for error in self.allgather(_portable(failure)) if error) from failure

    def lead(self, work: Callable[[], T]) -> T:
        """Runs `work` on the leader alone, and shares its result or its exception."""
        with self.agreement():
            result: Any = work() if self.leads else None
        return self.broadcast(result)

    @cached_property
    def neighbours(self) -> int:
        """How many ranks share this rank's machine, itself included."""
        name = os.uname().nodename if hasattr(os, "uname") else ""
        return self.allgather(name).count(name)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
