"""Where the time and the messages go, on this rank."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

PHASES = ("map", "fft", "transpose", "operator", "preconditioner", "orthogonalisation", "io")

TRAFFIC = ("exchanges", "messages", "bytes", "reductions")  # all-to-alls, what they send, and all-reduces

# What a solve is doing, whichever of the phases that takes. Newton's steps are all that is not one of the others.
STAGES = ("guess", "factorization", "gmres", "newton", "verdict", "writing")
IN_PETSC = "petsc"  # the part of the stage "gmres" that is PETSc's own, with reductions that no watcher sees

seconds = dict.fromkeys((*PHASES, "other"), 0.0)
traffic: Counter[str] = Counter()
events: dict[str, Any] = {}  # PETSc's log events, when it is asked for a log
_open = ["other"]
_since = perf_counter()
_stages = ["newton"]
_watchers: list[Callable[[str], None]] = []


def _charge() -> None:
    global _since
    now = perf_counter()
    seconds[_open[-1]] += now - _since
    _since = now


class phase:
    """Charges the time inside a `with` block to one phase, less the phases nested in it."""

    __slots__ = ("name",)

    def __init__(self, name: str) -> None:
        self.name = name

    def __enter__(self) -> None:
        _charge()
        _open.append(self.name)
        if events:
            events[self.name].begin()

    def __exit__(self, *_: object) -> None:
        if events:
            events[self.name].end()
        _charge()
        _open.pop()


@contextmanager
def stage(name: str) -> Iterator[None]:
    """The block belongs to one of the `STAGES`, less the stages nested in it."""
    _tell_watchers()
    _stages.append(name)
    try:
        yield
    finally:
        _tell_watchers()
        _stages.pop()


def current_stage() -> str:
    return _stages[-1]


@contextmanager
def watching(watcher: Callable[[str], None]) -> Iterator[None]:
    """Calls the watcher with the name of the stage whenever that is left, and at the end of the block."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _tell_watchers()
        _watchers.pop()


def _tell_watchers() -> None:
    for watcher in _watchers:
        watcher(_stages[-1])


def reset() -> None:
    _charge()
    seconds.update(dict.fromkeys(seconds, 0.0))
    traffic.clear()


def snapshot() -> tuple[dict[str, float], Counter[str]]:
    """The seconds and the traffic since `reset`."""
    _charge()
    return dict(seconds), traffic.copy()
