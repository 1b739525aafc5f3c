"""Kills families and solves at random moments. Every file must open, and --resume must finish on other ranks.

./run python tests/kills.py COUNT [SEED]
"""

import contextlib
import csv
import json
import random
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from support import EXAMPLES, RANKS, newtori, start

from newtori import load

JOBS = {
    "circles": ("continue", "golden_family.toml", "continuation.to=0.9", "continuation.max_step=0.02"),
    "events": ("continue", "langford.toml", "continuation.to=0.58"),
    "2-torus": ("solve", "coupled_2torus.toml", "torus.grid=768"),
    "whole": ("solve", "brusselator.toml", "guess.transient=30"),
}


def command(job, folder):
    name, case, *sets = JOBS[job]
    return [name, EXAMPLES / case, "-o", folder / ("a.h5" if name == "solve" else "a"), "--resume", "--set", *sets]


def outcome(folder):
    """What a finished run has found: the motion of its last torus, and the values at its events."""
    tori = [load(path) for path in sorted([*folder.glob("a.h5"), *folder.glob("a/torus-*.h5")])]
    assert all(torus.status == "converged" for torus in tori) and not list(folder.glob("a/.*"))
    events = []
    if (folder / "a").exists():
        ending = json.loads((folder / "a" / "family.json").read_text())
        assert (ending["status"], ending["tori"]) == ("reached", len(tori))
        with open(folder / "a" / "family.csv") as file:
            assert [int(row["index"]) for row in csv.DictReader(file)] == list(range(len(tori)))
        events = [event["value"] for event in ending.get("events", [])]
    return [*tori[-1].frequencies, *abs(tori[-1].coefficient([1] + [0] * (len(tori[-1].grid) - 1)))[:2], *events]


def undisturbed(job, folder):
    """Its outcome, and how long it works once it has said its first line."""
    process = start(["-m", "newtori", *command(job, folder)], 2)
    process.stderr.readline()
    began = time.monotonic()
    assert process.communicate(timeout=300) and process.returncode == 0
    return outcome(folder), time.monotonic() - began


def killed_and_resumed(job, folder, ranks, delay):
    """The outcome, and how many files there were after the kill."""
    process = start(["-m", "newtori", *command(job, folder)], ranks[0])
    process.stderr.readline()
    everyone = [*psutil.Process(process.pid).children(recursive=True), process]
    time.sleep(delay)
    for each in everyone:
        with contextlib.suppress(psutil.NoSuchProcess):
            each.kill()
    process.communicate(timeout=300)
    left = [load(path) for path in folder.rglob("*.h5")]
    for path in folder.rglob("*.json"):
        json.loads(path.read_text())
    done = newtori(*command(job, folder), ranks=ranks[1])
    assert done.returncode == 0, done.stderr
    return outcome(folder), len(left)


def trials(count, seed, jobs=tuple(JOBS)):
    chance, known = random.Random(seed), {}
    for number in range(count):
        job, ranks = jobs[number % len(jobs)], chance.sample(RANKS, 2)
        if job not in known:
            with tempfile.TemporaryDirectory() as folder:
                known[job] = undisturbed(job, Path(folder))
        delay = chance.uniform(0, known[job][1])
        with tempfile.TemporaryDirectory() as folder:
            found, left = killed_and_resumed(job, Path(folder), ranks, delay)
        yield (
            job,
            ranks,
            delay,
            left,
            np.shape(found) == np.shape(known[job][0]) and np.allclose(found, known[job][0], rtol=0, atol=1e-7),
        )


if __name__ == "__main__":
    failures = 0
    for job, ranks, delay, left, is_same in trials(int(sys.argv[1]), int([*sys.argv, 0][2])):
        failures += not is_same
        print(f"{job}: ranks {ranks}, killed at {delay:.2f} s with {left} files: {'the same' if is_same else 'WRONG'}")
    sys.exit(failures > 0)
