"""solve, info, verify, stability and versions, when nothing goes wrong with the machine."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import EXAMPLES, GOLDEN_SHIFT, ROOT, newtori

from newtori.profiling import PHASES

CURVE = EXAMPLES / "golden_curve.toml"


def test_results_go_to_stdout_and_progress_to_stderr(cli):
    status, out, err = cli("solve", CURVE, "-v")
    assert status == 0
    assert re.search(r"^status +converged$", out, re.M) and re.search(r"^file +golden_curve.h5$", out, re.M)
    assert "residual" in err and "residual" not in out
    assert cli("solve", CURVE, "-q", "--force").err == ""


def test_json_holds_the_root_attributes_the_shift_and_the_grid(cli):
    facts = cli("solve", CURVE, "-o", "a.h5", "--json", "--set", "parameters.K=1/2", "torus.grid=128").facts
    with h5py.File("a.h5") as file:
        assert dict(file.attrs).items() <= facts.items()
    assert (facts["grid"], facts["parameters"]) == ([128], {"K": 0.5})
    assert facts["shift"] == pytest.approx([GOLDEN_SHIFT], abs=1e-15)
    assert cli("info", "a.h5", "--json").facts | {"file": "a.h5"} == facts


def test_a_failure_exits_1_and_keeps_an_iterate_that_does_not_verify(cli):
    done = cli("solve", CURVE, "-o", "a.h5", "--json", "--set", "torus.grid=32")
    assert (done.status, done.facts["status"]) == (1, "under-resolved")
    assert done.facts["advice"] in done.err
    assert cli("info", "a.h5", "--json").facts["status"] == "under-resolved"
    assert (cli("verify", "a.h5").status, cli("stability", "a.h5").status) == (1, 1)


def test_a_failure_without_an_iterate_writes_nothing(cli, tmp_path):
    done = cli("solve", CURVE, "--json", "--set", "torus.rotation=2/5")
    assert (done.status, done.facts["status"], list(tmp_path.iterdir())) == (1, "resonant", [])


def test_verify_measures_the_points_and_not_the_stored_error(cli, refused):
    cli("solve", CURVE, "-o", "a.h5")
    assert cli("verify", "a.h5", "--json").facts["status"] == "verified"
    with h5py.File("a.h5", "r+") as file:
        file["points"][1, 7] += 1e-6
    done = cli("verify", "a.h5", "--json")
    assert (done.status, done.facts["status"]) == (1, "failed") and done.facts["error"] > 1e-7
    assert cli("verify", "a.h5", "--tolerance", "1e-4").status == 0
    assert "--tolerance" in refused("verify", "a.h5", "--tolerance", "nan")


def test_stability_adds_multipliers_and_changes_nothing_else(cli, refused):
    cli("solve", EXAMPLES / "free_parameter.toml", "-o", "a.h5")
    with h5py.File("a.h5") as file:
        points, attributes = file["points"][()], dict(file.attrs)
    for _ in range(2):
        assert cli("stability", "a.h5", "--json").facts["moduli"] == pytest.approx([0.8], abs=1e-8)  # the damping
    with h5py.File("a.h5") as file:
        assert np.array_equal(file["points"], points) and dict(file.attrs) == attributes
        assert file["multipliers"].dtype == complex and file["bundles"].shape == (1, *points.shape)
    assert cli("info", "a.h5", "--json").facts["stability"] == "attracting"
    assert "--count" in refused("stability", "a.h5", "--count", "0")


def test_the_errors_of_the_exponents_are_stored_and_cut_the_digits_that_are_printed(cli):
    cli("solve", EXAMPLES / "free_parameter.toml", "-o", "a.h5", "--set", "solver.tolerance=1e-4")
    facts = cli("stability", "a.h5", "--json").facts
    (exponent,), (error,) = facts["exponents"], facts["exponent_errors"]
    assert abs(exponent - np.log(0.8)) <= error < 1e-3
    with h5py.File("a.h5") as file:
        assert file["exponent_errors"][()].tolist() == [error]
    for command in ("stability", "info"):
        lines = dict(
            re.split(r"\s{2,}", line, maxsplit=1) for line in cli(command, "a.h5").out.splitlines() if line[0] == "e"
        )
        assert abs(float(lines["exponents"]) - np.log(0.8)) <= float(lines["exponent errors"])
        assert 10.0 ** -len(lines["exponents"].partition(".")[2]) >= error


def test_a_result_finds_its_model_after_a_move_and_notices_a_change(cli, refused, faulty, tmp_path):
    Path("old").mkdir()
    for name in ("faulty.toml", "faulty.py"):
        shutil.move(name, "old")
    cli("solve", "old/faulty.toml", "-o", "old/a.h5")
    shutil.move("old", "new")
    assert cli("verify", "new/a.h5", "-q")[::2] == (0, "")
    model = shutil.move("new/faulty.py", tmp_path / "other.py")
    assert cli("info", "new/a.h5").status == 0
    assert "--model" in refused("verify", "new/a.h5")
    assert cli("verify", "new/a.h5", "--model", model).status == 0
    model.write_text(model.read_text().replace("K * np.sin", "1.01 * K * np.sin"))
    done = cli("verify", "new/a.h5", "--model", model)
    assert done.status == 1 and "has changed" in done.err


def test_an_orbit_table_from_a_spreadsheet_gives_the_same_torus(cli):
    x, rows = (0.4, 0.3), []
    for n in range(1400):
        x = x[1], 2.1 * x[1] * (1 - x[0])
        rows.append(f"{n};{x[0]:.12f};{x[1]:.12f}".replace(".", ","))
    Path("orbit.csv").write_text("\r\n".join(["Run 7", "", "n;x;y", *rows[1000:]]), "utf-16")
    done = cli("solve", EXAMPLES / "free_shift.toml", "--json", "--set", "guess.orbit=orbit.csv")
    assert done.facts["shift"] == pytest.approx([0.98084304], abs=1e-8)


@pytest.mark.parametrize(
    ("override", "hint"),
    [
        ("torus.rotation=2*pi*golden", "radians"),
        ("torus.shift=golden", "turns"),
        ("torus.rotation=0.618", "decimal"),
    ],
)
def test_a_suspicious_rotation_gets_a_warning(cli, override, hint):
    err = cli("solve", CURVE, "-q", "--set", "parameters.K=0.05", override).err
    assert re.search(f"^warning: .*{hint}", err, re.M)


def test_versions_names_the_libraries(cli):
    facts = cli("versions", "--json").facts
    assert facts["backend"] == "petsc" and facts["petsc"].startswith("PETSc 3.")
    assert "mpi4py" in facts["mpi"] and "pyFFTW" in facts["fftw"]


def test_petsc_options_pass_through(tmp_path):
    done = newtori("solve", "-ksp_monitor", CURVE, "-log_view", cwd=tmp_path, ranks=2)
    assert done.returncode == 0 and "KSP Residual norm" in done.stdout
    for phase in PHASES:
        assert f"newtori {phase[:8]}" in done.stdout


def test_the_scipy_backend_solves_and_says_so(tmp_path):
    done = newtori("solve", CURVE, "--json", cwd=tmp_path, env={"NEWTORI_BACKEND": "scipy", "LC_ALL": "C"})
    facts = json.loads(done.stdout)
    assert (done.returncode, facts["backend"], done.stderr.count("SciPy's GMRES")) == (0, "scipy", 1)
    with h5py.File(tmp_path / "golden_curve.h5") as file:
        q = file["points"][0]
    mode = np.fft.rfft(q - 2 * np.pi * np.arange(len(q)) / len(q))[1] / len(q)
    assert abs(mode) == pytest.approx(0.1309234258777, abs=1e-10)


def test_the_run_script_works_from_any_directory_and_keeps_the_exit_status(tmp_path):
    shutil.copy(CURVE, tmp_path / "my case.toml")
    (tmp_path / "numpy.py").write_text("raise SystemExit('a file of the user shadows a package')")
    words = [ROOT / "run", "-n", "2", "solve", "my case.toml", "--json", "--set", "torus.grid = 32"]
    done = subprocess.run(words, cwd=tmp_path, env=dict(os.environ), capture_output=True, text=True, timeout=300)
    assert (done.returncode, json.loads(done.stdout)["ranks"]) == (1, 2)
    assert (tmp_path / "my case.h5").exists()
