"""The one logger, and the means to watch long work."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("newtori")
activities: list[str] = []  # what this rank is doing, the innermost last


@contextmanager
def activity(what: str) -> Iterator[None]:
    """Names the work in the block, for a line of progress if it takes long."""
    activities.append(what)
    try:
        yield
    finally:
        activities.pop()


@contextmanager
def every(seconds: float, action: Callable[[], object]) -> Iterator[None]:
    """Calls `action` from another thread at this interval, for as long as the block runs."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def muted(condition: bool = True) -> Iterator[None]:
    """If the condition holds, nothing is logged in the block."""
    before, log.disabled = log.disabled, log.disabled or condition
    try:
        yield
    finally:
        log.disabled = before
