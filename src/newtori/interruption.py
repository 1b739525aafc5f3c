"""Stopping at a safe point, on a signal or when the time is up, so that the iterate can be saved."""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_ECHO = 1.0  # seconds in which a repeat is the same request: `timeout` signals both the process and its group

_requests: dict[int, float] = {}  # when each signal first came
_watching = False
_hurried: list[bool] = []
_deadline = ContextVar("deadline", default=(math.inf, ""))  # on the monotonic clock, and the key that set it
_may_raise = ContextVar("may_raise", default=True)  # whether one rank may raise here without stranding the others


class Interrupted(Exception):
    """Raised on every rank once any of them must stop. It is no `NoTorus`, so no retry takes it for a failure.

    The API turns it into one. `iterate` is the latest solution of the problem that was asked for, if there is one.
    """

    def __init__(self, status: str = "interrupted", detail: str = "stopped by a signal") -> None:
        super().__init__(status, detail)
        self.status, self.detail = status, detail
        self.iterate: Any = None


@contextmanager
def until(deadline: float, key: str) -> Iterator[None]:
    """In the block, the work is interrupted once `time.monotonic` has passed the deadline that this key has set."""
    token = _deadline.set((deadline, key))
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def locally(is_allowed: bool) -> Iterator[None]:
    """Says whether `check` may raise in the block. On several ranks it may only where they share their failures."""
    token = _may_raise.set(is_allowed)
    try:
        yield
    finally:
        _may_raise.reset(token)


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


def check() -> None:
    """Raises Interrupted if this rank must stop, and may raise here. Otherwise a later check will."""
    if not _may_raise.get():
        return
    if _requests:
        raise Interrupted
    deadline, key = _deadline.get()
    if deadline < math.inf and time.monotonic() > deadline:
        raise Interrupted("budget", f"{key} have passed")


def check_together(team: Any) -> None:
    """The same for all the ranks of a `Team`. Collective."""
    if _watching or _deadline.get()[0] < math.inf:
        with team.agreement():
            check()
