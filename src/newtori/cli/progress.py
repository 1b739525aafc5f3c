"""The progress line on stderr."""

from __future__ import annotations

import argparse
import contextlib
import sys
import time

from newtori.descent.run import Step

_ERASE = "\r\033[K"


def say(text: str) -> None:
    """A lasting line, in place of any progress line."""
    _write(_ERASE * sys.stderr.isatty() + text + "\n")


def _write(text: str) -> None:
    with contextlib.suppress(OSError):  # a closed pipe or a full log is no reason to lose the solve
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

    def close(self) -> None:
        if self._live:
            _write(_ERASE)
