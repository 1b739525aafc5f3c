"""The gallery, the frontier and the batch script, and that no example goes untested."""

import json
import os
import re
import shlex
import subprocess
import sys
import tomllib

from PIL import Image
from support import EXAMPLES, ROOT, python


def test_every_example_is_named_by_a_test_or_is_the_model_of_one_that_is():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    files = {path.name for path in EXAMPLES.iterdir() if path.is_file()}
    named = {name for name in files if f'"{name}"' in tests}
    cases = [tomllib.loads((EXAMPLES / name).read_text()) for name in named if name.endswith(".toml")]
    assert not files - named - {case["system"].get("file") for case in cases}


def test_the_gallery_draws_its_pictures_into_the_directory_given(tmp_path):
    published = {path: path.stat().st_mtime_ns for path in (ROOT / "docs" / "images").iterdir()}
    own_tests = ("lunar_transfer", "navier_stokes")
    names = sorted(path.stem for path in published if path.stem not in own_tests)
    done = python(EXAMPLES / "gallery.py", tmp_path / "new", *names)
    assert done.returncode == 0, done.stderr
    drawn = sorted((tmp_path / "new").iterdir())
    assert [path.stem for path in drawn] == names
    for path in drawn:
        with Image.open(path) as picture:
            assert len(picture.convert("RGB").getcolors(2**24)) > 50
    assert published == {path: path.stat().st_mtime_ns for path in (ROOT / "docs" / "images").iterdir()}


def test_the_frontier_script_scales_the_couplings_up_to_the_end_given():
    done = python(EXAMPLES / "frontier.py", 1.01, 128**2, ranks=2)
    assert done.returncode == 0, done.stderr
    scales, errors = zip(*re.findall(r"scale (\S+): .* error (\S+),", done.stdout), strict=True)
    assert list(scales) == sorted(set(scales))
    assert float(scales[-1]) == 1.01
    assert max(map(float, errors)) <= 1e-10


def test_the_batch_script_follows_a_family_and_repeats_nothing_when_submitted_again(tmp_path):
    launcher = shlex.join([os.environ.get("NEWTORI_MPIEXEC", "mpiexec"), "-n", "2", sys.executable, "-m"])
    (tmp_path / "srun").write_text(f'#!/bin/sh\nexec {launcher} "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    case = (EXAMPLES / "golden_family.toml").read_text().replace("to = 1", "to = 0.5")
    (tmp_path / "case.toml").write_text(case)
    path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "OMPI_MCA_mpi_yield_when_idle": "1"}

    def submit():
        command = ["bash", EXAMPLES / "slurm.sh", "case.toml", "family"]
        options = {"cwd": tmp_path, "env": environment, "stdin": subprocess.DEVNULL, "timeout": 300}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "family").glob("*.h5")}

    tori = submit()
    summary = json.loads((tmp_path / "family" / "family.json").read_text())
    assert (summary["status"], summary["last"], summary["tori"]) == ("reached", 0.5, len(tori))
    assert submit() == tori
