"""The progress line on stderr."""

from __future__ import annotations

import argparse
import contextlib
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from newtori.log import activities, every

if TYPE_CHECKING:
    from newtori.descent.run import Step

_ERASE = "\r\033[K"
_SILENCE = 1.5  # seconds after which a line says that the work goes on. In a log they grow apart after a minute
_written = [0.0]  # when the last line was


@contextlib.contextmanager
def heartbeat() -> Iterator[None]:
    """Whenever nothing else has been said for a while, says what is being done. Clears the line at the end."""
    _written[0] = start = time.monotonic()

    def beat() -> None:
        now, is_live = time.monotonic(), sys.stderr.isatty()
        if now - _written[0] > (_SILENCE if is_live else min(max(_SILENCE, (now - start) / 40), 60)):
            line = f"{''.join(activities[-1:]) or 'working'}: {now - start:.0f} s"
            _write(_ERASE + line if is_live else line + "\n")

    try:
        with every(0.1, beat):
            yield
    finally:
        clear()


def say(text: str) -> None:
    """A lasting line, in place of any progress line."""
    clear()
    _write(text + "\n")


def clear() -> None:
    """Removes any progress line."""
    _write(_ERASE if sys.stderr.isatty() else "")


def _write(text: str) -> None:
    _written[0] = time.monotonic()
    with contextlib.suppress(OSError, ValueError):  # a closed pipe or a full log is no reason to lose the solve
        sys.stderr.write(text)
        sys.stderr.flush()


class Progress:
    """Rewrites one line on a terminal. In a log or under a launcher, it writes a line a second at most."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._quiet, self._verbose = arguments.quiet, arguments.verbose
        self._live = sys.stderr.isatty() and not self._verbose
        self._steps, self._shown = 0, -float("inf")

    def __call__(self, row: Step) -> None:
        self._steps += row.step > 0
        if self._quiet or not (self._verbose or time.monotonic() > self._shown + (0.05 if self._live else 1.0)):
            return
        self._shown = time.monotonic()
        line = f"step {self._steps}: τ {row.tau:.4g}, residual {row.residual:.1e}, "
        line += f"{row.iterations} GMRES, {row.points} points"
        _write(_ERASE + line if self._live else line + "\n")
