"""What the commands say, keep and resume."""

import json

import h5py
import numpy as np
import pytest
from support import EXAMPLES, on_ranks

import newtori

MODEL = """
import numpy as np
from parts.gain import GAIN

def image(x, theta, Omega, omega=0.5):
    return GAIN * omega * x + Omega + np.cos(theta[0])
"""
CASE = """
[system]
file = "model.py"
map = "image"
dimension = 1
frequencies = "2*pi*golden"
[parameters]
Omega = 1
[guess]
mean = 2
"""


@pytest.fixture
def case(cli, tmp_path):
    (tmp_path / "parts").mkdir()
    for name, text in (("model.py", MODEL), ("case.toml", CASE), ("parts/gain.py", "GAIN = 1\n")):
        (tmp_path / name).write_text(text)
    return "case.toml"


@pytest.mark.parametrize(("name", "expected"), [("omega", [1, 0.25]), ("Omega", [0.25, 0.5])])
def test_an_override_goes_to_the_parameter_of_its_own_letter_case(cli, case, name, expected):
    parameters = cli("solve", case, "--json", "--set", f"parameters.{name}=0.25").facts["parameters"]
    assert [parameters["Omega"], parameters["omega"]] == expected


def test_a_name_that_fits_two_parameters_is_refused(refused, case):
    assert "Omega or omega" in refused("solve", case, "--set", "parameters.OMEGA=0.25")
    assert "Omega or omega" in refused(
        "continue", case, "-o", "out", "--set", "continuation.parameter=OMEGA", "continuation.to=1"
    )


def test_a_change_in_a_file_that_the_model_imports_is_noticed(cli, refused, case, tmp_path):
    cli("solve", case)
    (tmp_path / "parts" / "gain.py").write_text("GAIN = 0.5\n")
    assert "its imports" in refused("solve", case, "--resume")
    assert "has changed" in cli("verify", "case.h5").err


def test_the_tolerance_in_use_is_in_the_summary_and_the_file(cli, case):
    assert "tolerance         1e-10\n" in cli("solve", case).out
    assert cli("solve", case, "--json", "--force", "--set", "solver.tolerance=1e-7").facts["tolerance"] == 1e-7
    with h5py.File("case.h5") as file:
        assert file.attrs["tolerance"] == 1e-7


def test_exponents_and_bundles_survive_loading_and_saving(cli, case):
    cli("solve", case)
    assert cli("stability", "case.h5", "--json").facts["exponents"] == pytest.approx([np.log(0.5)])
    newtori.load("case.h5").save("again.h5")
    with h5py.File("case.h5") as old, h5py.File("again.h5") as new:
        assert all(np.array_equal(old[name], new[name]) for name in ("exponents", "multipliers", "bundles"))


def test_a_family_under_the_papers_test_is_unverified(cli):
    settings = "solver.stopping=paper", "solver.tolerance=1e-3", "torus.grid=512", "continuation.to=0.98"
    done = cli("continue", EXAMPLES / "golden_family.toml", "-o", "out", "--json", "--set", *settings)
    assert (done.status, done.facts["status"]) == (1, "unverified")


def test_a_resumed_family_does_not_run_on_past_an_end_behind_it(cli, refused, tmp_path):
    words = "continue", EXAMPLES / "golden_family.toml", "-o", "out"
    cli(*words, "--set", "continuation.to=0.6")
    assert "already passed" in refused(*words, "--resume", "--set", "continuation.to=0.4")
    assert json.loads((tmp_path / "out" / "family.json").read_text())["last"] == 0.6


@pytest.mark.parametrize(
    "line", ["solver tolerance = 1e-6", "tolerance: 1e-6", "(solver)", "``` solver.tolerance = 1e-6"]
)
def test_a_malformed_setting_is_refused(refused, case, tmp_path, line):
    (tmp_path / case).write_text(line + CASE)
    assert "line 1" in refused("solve", case)


def test_a_line_that_is_taken_for_a_title_is_named(cli, case, tmp_path):
    (tmp_path / case).write_text("tolerance 1e-6" + CASE)
    assert "taken for a title: 'tolerance 1e-6'" in cli("solve", case, "-q").err


def with_a_message_pending(folder):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    requests = [comm.isend("mine", dest=0, tag=77)] if comm.rank else []
    for given in (None, comm):
        newtori.solve(newtori.systems.StandardMap(0.5), rotation=newtori.GOLDEN, comm=given).save(f"{folder}/saved.h5")
    received = [comm.recv(source=rank, tag=77) for rank in range(1, comm.size)] if comm.rank == 0 else []
    MPI.Request.waitall(requests)
    for _ in range(3):  # a duplicate goes with its original
        part = comm.Split(0)
        newtori.load(f"{folder}/saved.h5", comm=part)
        part.Free()
    return received


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_users_messages_and_ours_never_meet(ranks, tmp_path):
    assert on_ranks(ranks, with_a_message_pending, str(tmp_path)) == ["mine"] * (ranks - 1)
