"""Stopping at a safe point on request, so that the iterate can be saved."""

from __future__ import annotations

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

_ECHO = 1.0  # seconds in which a repeat is the same request: `timeout` signals both the process and its group

_requests: dict[int, float] = {}  # when each signal first came
_watching = False
_hurried: list[bool] = []


class Interrupted(Exception):
    """Raised on every rank once any of them has been asked to stop."""


@contextmanager
def watch() -> Iterator[None]:
    """In the block, SIGINT, SIGTERM and SIGUSR1 only request a stop. A second Ctrl-C stops at once."""
    global _watching

    def note(number: int, _: object) -> None:
        first = _requests.setdefault(number, time.monotonic())
        if number == signal.SIGINT and time.monotonic() > first + _ECHO:
            raise KeyboardInterrupt
        if _hurried:
            raise Interrupted

    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]
    before = [signal.signal(number, note) for number in numbers]
    _watching = True
    try:
        yield
    finally:
        _watching = False
        _requests.clear()
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)


@contextmanager
def at_once() -> Iterator[None]:
    """In the block, a request raises wherever the code is. For long work with nothing to save, on this rank alone."""
    check()
    _hurried.append(True)
    try:
        yield
    except Exception:
        check()  # a library may have taken the request for a fault of its own
        raise
    finally:
        _hurried.pop()


def is_watched() -> bool:
    return _watching


def check() -> None:
    """On this rank alone, so the caller must be where a failure is shared with the others."""
    if _requests:
        raise Interrupted


def is_requested() -> bool:
    return bool(_requests)
