"""Where the time and the messages go, on this rank."""

from collections import Counter
from time import perf_counter
from typing import Any

PHASES = ("map", "fft", "transpose", "operator", "preconditioner", "orthogonalisation", "io")

TRAFFIC = ("exchanges", "messages", "bytes", "reductions")  # all-to-alls, what they send, and all-reduces

seconds = dict.fromkeys((*PHASES, "other"), 0.0)
traffic: Counter[str] = Counter()
events: dict[str, Any] = {}  # PETSc's log events, when it is asked for a log
_open = ["other"]
_since = perf_counter()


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


def reset() -> None:
    _charge()
    seconds.update(dict.fromkeys(seconds, 0.0))
    traffic.clear()


def snapshot() -> tuple[dict[str, float], Counter[str]]:
    """The seconds and the traffic since `reset`."""
    _charge()
    return dict(seconds), traffic.copy()
