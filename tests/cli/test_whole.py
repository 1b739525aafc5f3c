"""The commands on a whole torus of a large system."""

import csv
import json
import shutil

import h5py
import numpy as np
import pytest
from in_process import run
from PIL import Image
from support import EXAMPLES

CASE = EXAMPLES / "brusselator.toml"


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole") / "family"
    assert (
        run("continue", CASE, "-o", folder, "-q", "--set", "continuation.max_step=0.05", "solver.tolerance=1e-8") == 0
    )
    return folder


@pytest.fixture
def result(family, tmp_path):
    return shutil.copy(family / "torus-00000.h5", tmp_path / "torus.h5")


def test_a_family_lists_its_frequencies_and_is_resumed(family, cli):
    shutil.copytree(family, "more")
    words = "continue", CASE, "-o", "more", "--resume", "--set", "solver.tolerance=1e-8", "continuation.max_step=0.05"
    assert cli(*words, "continuation.to=5.39").status == 0
    with open("more/family.csv") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[0]["frequencies[0]"]) == pytest.approx(2.04451417998, abs=1e-9)
    assert (float(rows[-1]["B"]), json.loads((family / "family.json").read_text())["last"]) == (5.39, 5.4)


def test_verify_stability_and_info_take_a_whole_torus(cli, result):
    assert cli("verify", result, "--json").facts["status"] == "verified"
    found = cli("stability", result, "--count", 2, "--json").facts
    assert (found["type"], found["exponents"]) == ("attracting", pytest.approx([-0.0745, -0.4994], abs=1e-4))
    facts = cli("info", result, "--json").facts
    assert (facts["exponents"], facts["format_version"]) == (found["exponents"], 2)


@pytest.mark.parametrize("form", ["csv", "npz", "vtk"])
def test_a_whole_torus_is_exported(cli, result, form, tmp_path):
    assert cli("export", result, "-o", f"out.{form}").status == 0
    if form == "npz":
        with h5py.File(result) as file, np.load("out.npz") as arrays:
            assert np.allclose(arrays["points"], file["points"])
            assert np.array_equal(arrays["frequencies"], file["frequencies"])
    assert (tmp_path / f"out.{form}").stat().st_size > 10**5


@pytest.mark.parametrize("kind", [[], ["-k", "projection"], ["-k", "flow"], ["-k", "spectrum"], ["-k", "history"]])
def test_a_whole_torus_is_drawn(cli, result, kind):
    assert cli("plot", result, "-o", "out.png", "--dpi", 60, *kind).status == 0
    with Image.open("out.png") as picture:
        assert len(picture.convert("RGB").getcolors(2**24)) > 50


@pytest.mark.parametrize("text", ["{0}\n", "{1}", "start\n{2}\n", "# the state\r\n{1}"])
def test_a_start_is_read_from_a_row_or_a_column(cli, tmp_path, text):
    numbers = ["0.4", "0.3"]
    (tmp_path / "start.txt").write_text(
        text.format(", ".join(numbers), "\n".join(numbers), "\n".join(numbers).replace(".", ","))
    )
    facts = cli("solve", EXAMPLES / "free_shift.toml", "--json", "--set", "guess.start=start.txt").facts
    assert facts["shift"] == cli("solve", EXAMPLES / "free_shift.toml", "--json").facts["shift"]


def test_a_start_of_the_wrong_length_is_named(refused, tmp_path):
    np.save(tmp_path / "start.npy", np.ones(5))
    assert "holds 5 number(s), but a point needs 128" in refused("solve", CASE, "--set", "guess.start=start.npy")


def test_the_example_reads_its_start_from_a_file():
    assert "brusselator_start.txt" in CASE.read_text()
