import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
from in_process import run
from support import EXAMPLES, newtori

from newtori import solve, systems


@pytest.fixture(autouse=True)
def points(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sets = ("torus.grid=[48, 40]", "solver.tolerance=1e-5")
    assert run("solve", EXAMPLES / "coupled_2torus.toml", "--set", *sets, "-o", "t.h5") == 0
    capsys.readouterr()
    with h5py.File("t.h5") as file:
        return file["points"][()]


def test_csv_has_a_row_for_each_point_and_one_rank_writes_it(points):
    done = newtori("export", "t.h5", ranks=2)
    assert (done.returncode, done.stdout) == (0, "t.csv\n"), done.stderr
    assert Path("t.csv").read_text().startswith("s1,s2,q1,q2,p1,p2\n")
    table = np.loadtxt("t.csv", delimiter=",", skiprows=1).T.reshape(6, 48, 40)
    assert abs(table[2:] - points).max() < 1e-13
    assert np.allclose(table[:2, 3, 5], [2 * np.pi * 3 / 48, 2 * np.pi * 5 / 40])


def test_npz_holds_the_torus_and_its_parameters(points):
    assert run("export", "t.h5", "--format", "NPZ") == 0
    with np.load("t.npz") as arrays:
        assert abs(arrays["points"] - points).max() < 1e-13
        assert arrays["parameters.eps"].tolist() == [0.07, 0.1] and arrays["status"] == "converged"
        assert np.array_equal(arrays["winding"], np.eye(4, 2))


def test_vtk_closes_the_surface_in_the_chosen_coordinates(points):
    assert run("export", "t.h5", "-o", "t.vtk", "-c", "q1", "q2", "p2") == 0
    data = Path("t.vtk").read_bytes().split(b"DIMENSIONS 49 41 1\nPOINTS 2009 double\n")[1]
    mesh = np.frombuffer(data, ">f8", 3 * 2009).reshape(41, 49, 3).T
    assert abs(mesh[:, :-1, :-1] - points[[0, 1, 3]]).max() < 1e-13
    assert np.allclose((mesh[:, -1] - mesh[:, 0]).T, [2 * np.pi, 0, 0])


def test_the_torus_of_a_flow_starts_on_its_circle():
    assert run("solve", EXAMPLES / "forced_pendulum.toml", "--set", "parameters.eps=0.005", "-o", "p.h5") == 0
    assert run("export", "p.h5", "--flow", 8, "-o", "p.npz") == 0
    with np.load("p.npz") as arrays, h5py.File("p.h5") as file:
        assert arrays["points"].shape == (*file["points"].shape, 8)
        assert abs(arrays["points"][..., 0] - file["points"]).max() < 1e-12


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-o", "t.h5", "--format", "csv"], "the result itself"),
        (["-o", "link.csv"], "the result itself"),
        (["-o", "a.xlsx"], ".csv, .npz, .vtk"),
        (["-o", "a.npz", "--format", "csv"], "disagrees"),
        (["-c", "q1", "p1"], "every coordinate"),
        (["-o", "a.vtk", "-c", "q1", "9"], "no coordinate 9"),
        (["--flow", 8], "torus of a map"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(capsys, words, message):
    Path("link.csv").symlink_to("t.h5")
    before = Path("t.h5").read_bytes()
    assert run("export", "t.h5", *words, "-q") == 2  # or a slow start would add a line of progress
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and Path("t.h5").read_bytes() == before and len(list(Path().iterdir())) == 2


def test_the_names_of_coordinates_stay_text_and_displace_none_of_our_columns(tmp_path):
    names = ["s", '=a,"b" $\\c$', "Flux"]
    system = systems.ForcedMap(lambda x, a: x / 2 + np.cos(a[0]), 3, frequencies=1, coordinates=names)
    solve(system, mean=[0, 0, 0]).save(result := tmp_path / "torus.h5")
    assert run("export", result, "-o", tmp_path / "torus.csv") == 0
    assert next(csv.reader((tmp_path / "torus.csv").read_text().splitlines())) == ["s_", "s", f"'{names[1]}", "Flux"]
    assert run("export", result, "-o", tmp_path / "torus.vtk") == 0
    assert b"\n%3Da%2C%22b%22%20%24%5Cc%24 1 " in (tmp_path / "torus.vtk").read_bytes()
    assert run("plot", result, "-k", "projection", "-c", "flux", "1", "-o", tmp_path / "torus.png") == 0
