"""Whether an allocation would fit, asked before making it."""

from __future__ import annotations

import contextlib
import ctypes
from pathlib import Path

from newtori.grid.team import Team

_ALWAYS_FITS = 2**28  # bytes


def available() -> float:
    """Bytes that this machine, or the container or batch job on it, can still give."""
    import psutil

    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError):
        group = Path("/sys/fs/cgroup") / Path("/proc/self/cgroup").read_text().split("::/")[-1].strip()
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                free = min(free, int((folder / "memory.max").read_text()) - psutil.Process().memory_info().rss)
    return float(free)


def give_back() -> None:
    """Returns freed memory to the system. Sparse factors leave glibc's heap so holed that it would keep gigabytes."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def shortage(team: Team, needed: float, on_leader: bool = False) -> str:
    """Empty if `needed` bytes, spread over the ranks or all on the leader, fit; else what to say. Collective."""
    if needed <= _ALWAYS_FITS:
        return ""
    give_back()
    share = 1.0 if on_leader else team.neighbours / team.size
    free = -float(team.max(-available() / share))
    if needed <= free:
        return ""
    return f"it needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free"
