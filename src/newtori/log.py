"""The one logger."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("newtori")


@contextmanager
def muted(condition: bool = True) -> Iterator[None]:
    before, log.disabled = log.disabled, log.disabled or condition
    try:
        yield
    finally:
        log.disabled = before
