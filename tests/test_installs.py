"""Machines that lack something, or differ."""

import json
import math
import ntpath
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import EXAMPLES, ROOT, newtori, python

import newtori as package
from newtori import native
from newtori.files import result
from newtori.systems import Map

CURVE = EXAMPLES / "golden_curve.toml"
FLAME = ROOT / "tests" / "data" / "kuramoto_sivashinsky.h5"
WITHOUT_NUMBA = "import sys; sys.modules.update(numba=None, llvmlite=None); from newtori.cli.main import run; run()"
KERNEL = """import numpy; from newtori.models.kuramoto_terms import Terms
kernel, _, kappa = Terms(1.0, 1).kernels
kernel.compiled(numpy.ones(8), kappa, numpy.empty(8)); print(kernel.compiled.stats)"""


@pytest.mark.parametrize(
    ("case", "sets", "shift"),
    [
        ("henon_heiles.toml", ["solver.tolerance=1e-8"], 1.14693168845733),
        (
            "kuramoto_sivashinsky.toml",
            ["parameters.modes=16", "solver.tolerance=1e-7", f"guess.torus={FLAME}"],
            0.5914050029,
        ),
    ],
)
def test_flows_solve_without_numba(tmp_path, case, sets, shift):
    done = python("-c", WITHOUT_NUMBA, "solve", EXAMPLES / case, "--json", "--set", *sets, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["shift"] == pytest.approx([shift], abs=1e-6)


def test_an_mpi_that_cannot_be_loaded_leaves_one_process(tmp_path):
    (tmp_path / "mpi4py").mkdir()
    (tmp_path / "mpi4py" / "__init__.py").touch()
    (tmp_path / "mpi4py" / "MPI.py").write_text(
        'raise RuntimeError("cannot load MPI library\\nlibmpi.so: no such file")'
    )
    broken = {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]), "NEWTORI_BACKEND": ""}
    assert "usage: newtori" in newtori("--help", env=broken).stdout
    done = newtori("solve", CURVE, "--json", cwd=tmp_path, env=broken)
    assert json.loads(done.stdout)["backend"] == "scipy" and "MPI cannot be loaded" in done.stderr
    assert newtori("versions", env=broken).returncode == 0


def test_kernels_are_cached_outside_the_install_for_each_processor(tmp_path):
    shutil.copytree(ROOT / "src", install := tmp_path / "install", ignore=shutil.ignore_patterns("__pycache__"))
    before = set(install.rglob("*"))
    places = {"PYTHONPATH": str(install), "XDG_CACHE_HOME": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    first, second = (python("-c", KERNEL, env=places | {"NUMBA_CACHE_DIR": ""}).stdout for _ in range(2))
    assert "cache_hits=Counter()" in first and "cache_misses=Counter()" in second
    assert set(install.rglob("*")) == before
    assert list((tmp_path / "newtori" / f"numba-{native.processor()}").rglob("*.nbi"))


def test_kernels_compile_with_nowhere_to_write(tmp_path):
    (tmp_path / "file").touch()
    done = python("-c", KERNEL, env=dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "file")))
    assert "cache_path=None" in done.stdout, done.stderr


def test_a_model_on_another_drive_keeps_its_whole_path(monkeypatch):
    monkeypatch.setattr(os.path, "relpath", ntpath.relpath)
    assert result._relative(r"D:\models\m.py", Path(r"C:\runs")) == r"D:\models\m.py"
    assert result._relative(r"C:\models\m.py", Path(r"C:\runs")) == r"..\models\m.py"


@pytest.mark.parametrize(
    "words",
    [
        "math domain error",
        "expected a nonnegative input, got -1.0",
        "expected a positive input",
        "expected a number in range from -1 up to 1, got 2.0",
        "expected argument value not less than 1, got 0.0",
        "expected a finite input, got inf",
    ],
)
def test_a_domain_error_is_undefined_in_the_words_of_any_python(words):
    def root(x):
        if np.min(x[1]) < 0:
            raise ValueError(words)
        return x[0] + 1, math.sqrt(x[1]) - 3

    with pytest.raises(package.NoTorus) as failure:
        package.solve(Map(root, 2, angles=[0]), start=[0, 4])
    assert failure.value.status == "undefined"
