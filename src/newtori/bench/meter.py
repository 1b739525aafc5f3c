"""Time by phase, traffic and peak memory of a piece of work."""

import contextlib
import gc
import time
from collections.abc import Callable, Iterator
from typing import Any

import psutil

from newtori import profiling
from newtori.grid import Team
from newtori.grid.critical_path import sleep_until_all_arrive
from newtori.log import every

Row = dict[str, Any]


def fastest(team: Team, work: Callable[[], Any], repeat: int) -> Row:
    """Of the fastest run: the slowest rank's seconds, the mean seconds in each phase, and the traffic. Collective."""
    rows = []
    for _ in range(repeat):
        team.any(False)  # start together
        profiling.reset()
        start = time.perf_counter()
        work()
        seconds = time.perf_counter() - start
        phases, traffic = profiling.snapshot()
        row = {"seconds": float(team.max(seconds))} | {name: team.sum(x) / team.size for name, x in phases.items()}
        rows.append(row | {name: float(team.max(traffic[name])) for name in profiling.TRAFFIC})
    return min(rows, key=lambda row: row["seconds"])


def peaks(team: Team, work: Callable[[], Any]) -> list[int]:
    """Each rank's peak resident bytes during the work, interpreter and libraries included. Collective.

    They are sampled, because the system's own high-water mark cannot be reset. That disturbs a timing.
    """
    gc.collect()
    process = psutil.Process()
    sizes = {process.memory_info().rss}
    with every(0.002, lambda: sizes.add(process.memory_info().rss)):
        work()
    return team.allgather(max(sizes))


@contextlib.contextmanager
def first_ranks(world: Team, count: int) -> Iterator[Team | None]:
    """A team of the first `count` ranks, and None on the others, which then sleep rather than spin. Collective."""
    if count == world.size:
        yield world
        return
    comm, failure = world.comm.Split(int(world.rank < count)), None
    try:
        yield Team(comm) if world.rank < count else None
    except Exception as error:
        failure = error
    sleep_until_all_arrive(world.comm, 0.01)
    comm.Free()
    with world.agreement():
        if failure:
            raise failure
