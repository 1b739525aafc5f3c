"""Each fault gets one message, the right status, no hang, and loses nothing."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import pytest
from support import EXAMPLES, ROOT, newtori, python

import newtori as package
from newtori.cli import cases
from newtori.files import hdf

CURVE, FIXTURE = EXAMPLES / "golden_curve.toml", ROOT / "tests" / "data" / "standard_map.h5"
WITHOUT = "import sys; sys.modules[sys.argv.pop(1)] = None; from newtori.cli.main import run; run()"


def only_message(done, status=2):
    assert done.returncode == status, done.stderr
    assert done.stderr.count("newtori: ") == 1, done.stderr
    assert str(Path(package.__file__).parent) not in done.stderr
    return done.stderr


def test_a_huge_grid_is_refused_with_the_memory_that_it_needs(tmp_path):
    done = newtori("solve", EXAMPLES / "coupled_2torus.toml", "--set", "torus.grid=2^20", ranks=2, cwd=tmp_path)
    assert re.search(r"torus\.grid .* needs about [\d,.]+ GB", only_message(done))


@pytest.mark.parametrize(
    ("command", "output"),
    [
        *(("solve", output) for output in ("absent/a.h5", ".", "case.toml", "case.toml/a.h5", "a" * 300, "loop")),
        *(("continue", output) for output in ("case.toml", "case.toml/family", "loop")),
    ],
)
def test_an_unwritable_output_is_found_before_the_solve(refused, monkeypatch, command, output):
    shutil.copy(EXAMPLES / "golden_family.toml", "case.toml")
    os.symlink("loop", "loop")
    monkeypatch.setattr(cases, "solve", lambda *_, **__: pytest.fail("the solve has started"))
    assert output in refused(command, "case.toml", "-o", output)


@pytest.mark.parametrize(("ranks", "room"), [(None, 100), (2, 20_000)])
def test_a_full_disk_leaves_the_old_result(faulty, tmp_path, ranks, room):
    shutil.copy(FIXTURE, "a.h5")
    environment = {"FAULT": f"full 0 {room}"}
    done = newtori("solve", faulty, "-o", "a.h5", "--set", "torus.grid=4096", ranks=ranks, env=environment)
    assert "cannot write a.h5: File too large" in only_message(done)
    assert Path("a.h5").read_bytes() == FIXTURE.read_bytes()
    assert {path.name for path in tmp_path.iterdir()} == {"a.h5", "faulty.py", "faulty.toml"}


def test_a_result_that_cannot_be_written_is_saved_in_the_temporary_directory(cli, monkeypatch, tmp_path):
    solve = cases.solve

    def solve_while_the_folder_vanishes(*arguments, **options):
        Path("gone").rmdir()
        return solve(*arguments, **options)

    Path("gone").mkdir()
    monkeypatch.setattr(cases, "solve", solve_while_the_folder_vanishes)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    done = cli("solve", CURVE, "-o", "gone/a.h5")
    assert done.status == 2
    assert cli("verify", re.search(r"The result is in (.*) instead", done.err)[1]).status == 0


def test_closed_pipes_do_not_lose_the_result(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "newtori", "solve", CURVE, "-v"]
    done = subprocess.run(words, stdout=writer, stderr=writer, cwd=tmp_path, env=dict(os.environ), timeout=300)
    os.close(writer)
    assert done.returncode == 0 and package.load(tmp_path / "golden_curve.h5").status == "converged"


def edited(edit):
    def spoil(path):
        with h5py.File(path, "r+") as file:
            edit(file)

    return spoil


def replaced(name, value):
    return edited(lambda file: (file.pop(name), file.create_dataset(name, data=value)))


SPOILT = {
    "missing": (Path.unlink, "does not exist"),
    "directory": (lambda path: (path.unlink(), path.mkdir()), "is a directory"),
    "empty": (lambda path: path.write_bytes(b""), "is empty"),
    "text": (lambda path: path.write_text("1 2\n3 4\n"), "not HDF5"),
    "truncated": (lambda path: os.truncate(path, path.stat().st_size - 1), "truncated"),
    "stump": (lambda path: os.truncate(path, 20), "truncated"),
    "foreign": (lambda path: h5py.File(path, "w").close(), "not a newtori result"),
    "newer": (edited(lambda file: file.attrs.update(format_version=hdf.FORMAT_VERSION + 1)), "Upgrade"),
    "no points": (edited(lambda file: file.pop("points")), "damaged"),
    "no parameter": (edited(lambda file: file["parameters"].attrs.pop("K")), "damaged"),
    "odd status": (edited(lambda file: file.attrs.update(status="fine")), "damaged"),
    "flat points": (replaced("points", [1.0, 2.0]), "damaged"),
    "two shifts": (replaced("shift", [1.0, 2.0]), "damaged"),
    "odd details": (replaced("details", "[]"), "damaged"),
}


@pytest.mark.parametrize("kind", SPOILT)
def test_a_bad_result_file_is_named_by_every_reader(refused, kind):
    spoil, words = SPOILT[kind]
    spoil(Path(shutil.copy(FIXTURE, "a.h5")))
    for command in (["info", "a.h5"], ["verify", "a.h5"], ["stability", "a.h5"]):
        assert re.search(f"a.h5.*{words}", refused(*command))
    assert re.search(f"guess.torus: .*a.h5.*{words}", refused("solve", CURVE, "--set", "guess.torus=a.h5"))


def test_a_truncated_file_gets_one_message_on_three_ranks(tmp_path):
    (tmp_path / "a.h5").write_bytes(FIXTURE.read_bytes()[:3000])
    assert "truncated" in only_message(newtori("verify", tmp_path / "a.h5", ranks=3))


@pytest.mark.parametrize("fault", ["import", "early", "raise"])
def test_a_model_that_raises_on_one_rank_ends_the_job_with_its_traceback(faulty, fault):
    err = only_message(newtori("solve", faulty, ranks=2, env={"FAULT": fault}))
    assert err.count("ValueError: no such point") == 1 and 'faulty.py", line' in err
    assert ("residual" in err) == (fault == "raise")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("def standard(x, K:\n", "SyntaxError"),
        ("import sys\nsys.exit(0)\n", "SystemExit"),
        ("standard = 3\n", "system.map"),
        ("standard = dict\n", "system.map"),
    ],
)
def test_a_broken_model_file_exits_2(cli, faulty, text, words):
    faulty.with_suffix(".py").write_text(text)
    done = cli("solve", faulty)
    assert done.status == 2 and words in done.err


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_bad_petsc_option_is_named(tmp_path, ranks):
    done = newtori("solve", CURVE, "-ksp_type", "nonsense", ranks=ranks, cwd=tmp_path)
    assert "options -ksp_type nonsense: " in only_message(done)


def test_a_launcher_that_mpi_does_not_notice_is_refused(tmp_path):
    """The variables that the other family of launchers sets, in a process that MPI starts alone."""
    from mpi4py import MPI

    names = (
        ("PMI_RANK", "PMI_SIZE") if "Open" in MPI.get_vendor()[0] else ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE")
    )
    first, second = (newtori("solve", CURVE, cwd=tmp_path, env={names[0]: rank, names[1]: "2"}) for rank in "01")
    assert "does not match" in only_message(first)
    assert (second.returncode, second.stderr, list(tmp_path.iterdir())) == (2, "", [])


@pytest.mark.parametrize("module", ["mpi4py", "petsc4py"])
def test_mpirun_without_a_library_says_how_to_get_it(tmp_path, module):
    done = python("-c", WITHOUT, module, "solve", CURVE, ranks=2, cwd=tmp_path, env={"NEWTORI_BACKEND": ""})
    assert "[mpi]" in only_message(done)
    assert not list(tmp_path.iterdir())
