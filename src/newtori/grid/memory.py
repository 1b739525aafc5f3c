"""Whether an allocation would fit, asked before making it."""

import contextlib
import ctypes
import math
from pathlib import Path

from newtori.grid.team import Team

_ALWAYS_FITS = 2**28  # bytes


# For each version of control groups: where they are, the limit, what all their processes use, and how much of that is
# cache that can be dropped.
_GROUPS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available(root: Path = Path("/")) -> float:
    """Bytes that this machine, or the container or batch job on it, can still give to all the ranks there."""
    import psutil

    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for mount, limit, used, cache in (_GROUPS[name] for name in controllers.split(",") if name in _GROUPS):
                own = Path(path.strip("/"))  # in a container, only its top may be there
                for folder in (root / "sys/fs/cgroup" / mount / each for each in (own, *own.parents)):
                    with contextlib.suppress(OSError, ValueError):
                        free = min(free, int((folder / limit).read_text()) - _used(folder / used, cache))
    return float(free)


def _used(path: Path, cache: str) -> int:
    import psutil

    used = psutil.Process().memory_info().rss
    with contextlib.suppress(OSError, ValueError):
        used = int(path.read_text())
        used -= int(dict(line.split() for line in path.with_name("memory.stat").read_text().splitlines()).get(cache, 0))
    return used


def addressable() -> float:
    """Bytes by which this process may still grow under `ulimit -v`."""
    import psutil

    with contextlib.suppress(AttributeError):  # only some systems have the limit
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            return float(max(limit - process.memory_info().vms, 0))
    return math.inf


def give_back() -> None:
    """Returns freed memory to the system. Sparse factors leave glibc's heap so holed that it would keep gigabytes."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def room(team: Team, on_leader: bool = False) -> float:
    """The bytes that are free for something that is spread evenly over the ranks, or all on one. Collective."""
    share = 1.0 if on_leader else team.neighbours / team.size
    return -float(team.max(-min(available() / share, addressable() * (1 if on_leader else team.size))))


def shortage(team: Team, needed: float, on_leader: bool = False) -> str:
    """Empty if `needed` bytes, spread over the ranks or all on the leader, fit; else a message. Collective."""
    if needed <= _ALWAYS_FITS:
        return ""
    give_back()
    if needed <= (free := room(team, on_leader)):
        return ""
    return f"it needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free"
