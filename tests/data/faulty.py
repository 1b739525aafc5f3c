"""The standard map, with one fault.

FAULT is "KIND [K [SIZE]]". The last rank commits it in mid-solve: once the curve has bent, at this K or beyond.
"""

import os
import resource
import signal
import time
from pathlib import Path

import numpy as np

from newtori.grid.team import Team

kind, threshold, size = [*os.environ.get("FAULT", "none").split(), 0, 0][:3]
team = Team.of()
is_due = team.rank == team.size - 1


def standard(x, K):
    if is_due and (kind == "early" or (float(threshold) <= K and np.ptp(x[1].real) > 0.2)):
        misbehave()
    p = x[1] + K * np.sin(x[0])
    return x[0] + p, p


def misbehave():
    global is_due
    if kind in ("early", "raise"):
        raise ValueError("no such point")
    is_due = False
    if kind == "signal":
        signal.raise_signal(int(size))
    if kind == "wait":  # a step that lasts until the test ends it
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
            report(number)
        Path("waiting").touch()
        while not Path("proceed").exists():
            time.sleep(0.01)


def report(number):
    """Lists this signal in the file `signals`, once newtori has handled it."""
    handler = signal.getsignal(number)

    def handle(*arguments):
        handler(*arguments)
        with open("signals", "a") as file:
            print(number.name, file=file)

    signal.signal(number, handle)


if kind == "import" and is_due:
    raise ValueError("no such point")
if kind in ("full", "die") and team.leads:  # the disk fills, or the process dies, at this byte of a file
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(size), int(size)))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL if kind == "die" else signal.SIG_IGN)
