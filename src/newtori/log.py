"""The one logger."""

import logging
from collections.abc import Iterator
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
def muted(condition: bool = True) -> Iterator[None]:
    before, log.disabled = log.disabled, log.disabled or condition
    try:
        yield
    finally:
        log.disabled = before
