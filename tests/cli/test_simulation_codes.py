"""Each form of a simulation code goes from a case file through every command."""

import csv
import json

import h5py
import numpy as np
import pytest
from in_process import run
from support import RANKS, ROOT, on_ranks

import newtori

HEAD = "[parameters]\nmu = 0.25\n[continuation]\nparameter = 'mu'\nto = 0.34\nmax_step = 0.04\nstability = true\n"
HEAD += f"[system]\nfile = '{ROOT / 'tests' / 'data' / 'codes.py'}'\n"
POINT = "[torus]\ndimension = 0\n"
CASES = {
    "symmetry": "field = 'laser'\ndimension = 2\ncomplex = true\nsymmetries = ['phase']\ncoordinates = ['E', 'F']\n"
    f"{POINT}[guess]\nperiodic = ['0.6 + 0.7i', 0]",
    "forced stepper": f"stepper = 'forced_stepper'\ndimension = 3\nperiod = 'pi'\n{POINT}[guess]\nmean = [1.1, 0, 0]",
    "free stepper": f"stepper = 'free_stepper'\ndimension = 4\n{POINT}[guess]\nperiodic = [1, 0, 0.2, 0]\nperiod = 3",
    "singular mass": f"field = 'constrained'\nmass = 'mass'\ndimension = 4\nperiod = 'pi'\n{POINT}whole = true\n"
    "[guess]\nstart = [1, 0, 0, 0]",
    "invariants": f"field = 'exchanging'\ninvariants = 'length'\ndimension = 6\nperiod = 'pi'\n{POINT}whole = true\n"
    "[guess]\nperiodic = [1, 0, 0, 2, 0.6, 0.8]",
}
# The distance from the cycle's centre, which is 0.2 at the end of the branch.
RADII = {
    "symmetry": lambda x: abs(x[1]),
    "forced stepper": lambda x: np.hypot(x[0] - 1, x[1]),
    "free stepper": lambda x: np.hypot(x[2] - x[0] ** 2 / 4, x[3]),
    "singular mass": lambda x: np.hypot(x[0] - 1, x[1])[:, 0],
    "invariants": lambda x: np.hypot(x[0] - 1, x[1])[:, 0],
}


def through_every_command(name, folder, draws):
    """Collective. The folder holds the case."""
    assert run("continue", f"{folder}/case.toml", "-o", f"{folder}/family") == 0
    assert run("branch", f"{folder}/family", "--event", 0, "-o", f"{folder}/branch") == 0
    with open(f"{folder}/branch/family.csv") as table:
        last = f"{folder}/branch/torus-{int(list(csv.DictReader(table))[-1]['index']):05}.h5"
    assert run("solve", f"{folder}/case.toml", "-o", f"{folder}/first.h5") == 0
    for words in ["verify"], ["stability"], ["info"], ["export", "-o", f"{folder}/last.csv"]:
        assert run(words[0], last, *words[1:]) == 0
    for kind in ("npz", "vtk", "png") if draws else ():
        assert run("plot" if kind == "png" else "export", last, "-o", f"{folder}/last.{kind}") == 0
    return last


@pytest.mark.parametrize(("name", "ranks"), [(name, ranks) for name in CASES for ranks in RANKS])
def test_a_family_meets_its_hopf_point_and_the_torus_born_there_is_right(name, ranks, tmp_path):
    (tmp_path / "case.toml").write_text(HEAD + CASES[name])
    arguments = name, str(tmp_path), ranks == 1
    last = through_every_command(*arguments) if ranks == 1 else on_ranks(ranks, through_every_command, *arguments)
    (event,) = json.loads((tmp_path / "family" / "family.json").read_text())["events"]
    assert event["kind"] == "hopf" and event["interval"][0] <= 0.3 <= event["interval"][1]
    assert abs(event["value"] - 0.3) < 1e-5
    torus = newtori.load(last)
    assert torus.status == "converged" and abs(RADII[name](torus.points) - 0.2).max() < 1e-7
    time = np.pi if "stepper" in name else 1
    assert abs(torus.exponents[0] + 0.08 * time) <= torus.exponent_errors[0] < 1e-4
    with h5py.File(last) as file:
        assert file.attrs["format_version"] == {"symmetry": 3, "free stepper": 3, "forced stepper": 1}.get(name, 2)
        if name == "symmetry":
            assert file.attrs["complex"] and len(file["points"]) == 4 and abs(file["drifts"][0] - 1.02) < 1e-9
            assert "re_E,re_F,im_E,im_F" in (tmp_path / "last.csv").read_text()
        if "stepper" in name:
            assert abs(file.attrs["period"] - np.pi) < 1e-8
    if name == "invariants":
        x = torus.points
        assert abs(x[0] + x[3] - 3).max() < 1e-9 and abs(x[4] ** 2 + x[5] ** 2 - 1).max() < 1e-9
