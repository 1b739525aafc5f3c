"""The time that each stage of a solve would take with a core for every rank and a free network.

Each rank clocks its own work between one collective operation and the next. No rank gets past such an operation before
the slowest has reached it, so the sum of the slowest rank's times is the critical path.
"""

import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from newtori import profiling
from newtori.grid.team import Team

_COLLECTIVES = ("Allreduce", "Allgatherv", "Alltoall", "Alltoallv", "Alltoallw", "Bcast", "allgather", "bcast")
_COLUMNS = (*profiling.STAGES, profiling.IN_PETSC)
_IN_PAIRS = ("Send", "Recv", "Sendrecv_replace", "ssend", "recv")


class Stage(NamedTuple):
    slowest: float  # seconds of the slowest rank, summed over the intervals between collective operations
    waiting: float  # the mean over the ranks of how long they wait for it


class _Clock:
    """If ranks `share_cores`, it reads the processor's time, which does not pass while another rank runs."""

    def __init__(self, share_cores: bool) -> None:
        self.share_cores, self.read = share_cores, time.thread_time if share_cores else time.perf_counter
        self.intervals, self.since = [np.zeros(len(_COLUMNS))], self.read()

    def charge(self, stage: str) -> None:
        now = self.read()
        self.intervals[-1][_COLUMNS.index(stage)] += now - self.since
        self.since = now


_running: list[_Clock] = []


def measured(team: Team, work: Callable[[Team], Any], share_cores: bool) -> dict[str, Stage]:
    """The stages of `work`, which must communicate through the team that it is given. Collective."""
    clocked = team if team.size == 1 else Team(_clocked_class()(team.comm).Dup())
    team.any(False)  # start together
    _running.append(clock := _Clock(share_cores))
    try:
        with profiling.watching(clock.charge):
            work(clocked)
    finally:
        _running.pop()
        if clocked is not team:
            clocked.comm.Free()
    intervals, in_petsc = np.array(clock.intervals)[:, :-1], np.array(clock.intervals)[:, -1]
    # PETSc's work is even, and the rank that spends least time there has waited least.
    intervals[:, profiling.STAGES.index("gmres")] -= team.max(-in_petsc)
    slowest, mean = team.max(intervals).sum(axis=0), team.sum(intervals.sum(axis=0)) / team.size
    return {
        name: Stage(*map(float, each)) for name, *each in zip(profiling.STAGES, slowest, slowest - mean, strict=True)
    }


@cache
def _clocked_class() -> type:
    """A communicator whose operations stop the clock. Its duplicates are of the same class."""
    from mpi4py import MPI

    def stopping(name: str) -> Callable[..., Any]:
        def method(comm: Any, *arguments: Any, **keywords: Any) -> Any:
            for clock in _running:
                clock.charge(profiling.current_stage())
                if name in _COLLECTIVES:
                    clock.intervals.append(np.zeros(len(_COLUMNS)))
                    if clock.share_cores:
                        sleep_until_all_arrive(comm, 1e-4)
            try:
                return getattr(MPI.Intracomm, name)(comm, *arguments, **keywords)
            finally:
                for clock in _running:
                    clock.since = clock.read()

        return method

    return type("Clocked", (MPI.Intracomm,), {name: stopping(name) for name in (*_COLLECTIVES, *_IN_PAIRS)})


def sleep_until_all_arrive(comm: Any, interval: float) -> None:
    """A barrier that leaves the core to others, where MPI's own would spin."""
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(interval)
