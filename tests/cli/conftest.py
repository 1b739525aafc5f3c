import json
import os
import shutil
import time
from pathlib import Path
from typing import NamedTuple

import pytest
from support import ROOT

from newtori.cli.main import main
from newtori.cli.progress import Progress


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def facts(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in a scratch directory."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        capsys.readouterr()
        return Outcome(main(list(map(str, words))), *capsys.readouterr())

    return run


@pytest.fixture
def refused(cli):
    """The one line with which a command exits 2."""

    def run(*words):
        status, out, err = cli(*words, "-q")
        assert (status, out, err.count("\n")) == (2, "", 1), err
        assert err.startswith("newtori: error: ")
        return err

    return run


@pytest.fixture
def slow_steps(monkeypatch):
    """A clock that stands still, but for 100 seconds at each Newton step."""
    steps = []
    monkeypatch.setattr(Progress, "__call__", lambda _, row: steps.append(row.step > 0))
    monkeypatch.setattr(time, "monotonic", lambda: 100.0 * sum(steps))


@pytest.fixture
def faulty(tmp_path, monkeypatch):
    """A case whose model misbehaves as the variable FAULT says, in a scratch directory."""
    monkeypatch.chdir(tmp_path)
    for name in ("faulty.py", "faulty.toml"):
        shutil.copy(ROOT / "tests" / "data" / name, tmp_path)
    return tmp_path / "faulty.toml"


@pytest.fixture
def wait_for():
    """Waits until a running process has made a file. Ends the process if the test has not."""
    processes = []

    def wait(path, process):
        processes.append(process)
        deadline = time.monotonic() + 300
        while not Path(path).exists():
            assert process.poll() is None, process.communicate()
            assert time.monotonic() < deadline
            time.sleep(0.005)

    yield wait
    for process in processes:
        if process.poll() is None:
            os.killpg(process.pid, 9)
