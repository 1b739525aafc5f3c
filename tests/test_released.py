"""Programs and files of release 3bae11b keep working. That release wrote every result in data/released."""

import json
import shutil

import h5py
import numpy as np
import pytest
from in_process import run
from support import ROOT, python

import newtori

RELEASED = ROOT / "tests" / "data" / "released"
RESULTS = sorted(path.relative_to(RELEASED).as_posix() for path in RELEASED.rglob("*.h5"))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "moved"))
    return tmp_path / "moved"


def test_a_program_that_uses_every_public_name_runs(folder):
    done = python("program.py", cwd=folder, env={"MPLBACKEND": "Agg"})
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_and_is_saved_again_whole(folder, name):
    newtori.load(name).save("again.h5")
    with h5py.File(name) as old, h5py.File("again.h5") as new:
        assert dict(old.attrs).items() <= dict(new.attrs).items()
        assert dict(old["parameters"].attrs).keys() == dict(new["parameters"].attrs).keys()
        assert old["history"][()].tolist() == new["history"][()].tolist()
        for key in old.keys() - {"parameters", "details", "history"}:
            assert np.allclose(old[key], new[key], rtol=0, atol=1e-13), key


@pytest.mark.parametrize("name", RESULTS)
def test_the_commands_take_a_result(folder, name):
    assert run("verify", name, "-q") == (name == "failed.h5")
    assert run("info", name) == run("export", name, "-o", "out.csv", "-q") == 0
    assert run("stability", name, "-q") == (name == "failed.h5")


def test_a_family_is_resumed(folder):
    assert run("continue", "free_parameter.toml", "-o", "family", "--resume", "--set", "continuation.to=0.5") == 0
    ending = json.loads((folder / "family" / "family.json").read_text())
    assert (ending["status"], ending["last"], ending["tori"]) == ("reached", 0.5, 5)


def test_a_finished_solve_is_resumed_without_solving(folder):
    before = (folder / "forced.h5").read_bytes()
    assert run("solve", "forced.toml", "--resume", "-q") == 0
    assert (folder / "forced.h5").read_bytes() == before
