"""Programs, commands, cases and files of release fdee536 keep working, through the public interface alone.

That release wrote every result and list in data/released-0.2, by the script write.py there.
"""

import csv
import json
import re
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from in_process import run
from matplotlib.image import imread
from support import ROOT, python

import newtori

RELEASED = ROOT / "tests" / "data" / "released-0.2"
RESULTS, FLAGS, KEYS = (json.loads((RELEASED / f"{name}.json").read_text()) for name in ("results", "flags", "keys"))
SOLVED = [name.removesuffix(".h5") for name in RESULTS if "/" not in name]
BRANCHES = {"curves": "doubled", "orbits": "tori"}
# Of each kind of file, one. A family's others are read when it is resumed.
KINDS = [name for name in RESULTS if not re.search(r"torus-0000[01]", name)]
CASES = {"doubled": "curves", "tori": "orbits"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "moved"))


@pytest.fixture
def printed(capsys):
    """The JSON of a command, which must succeed."""

    def facts(*words):
        capsys.readouterr()
        status, (out, err) = run(*words, "--json"), capsys.readouterr()
        assert status == 0, err
        assert "has changed" not in err
        return json.loads(out)

    return facts


def assert_holds(new, old, where=""):
    """All that was there is there still, with the same numbers up to rounding."""
    if isinstance(old, dict):
        assert new.keys() >= old.keys(), where
        for key in old:
            assert_holds(new[key], old[key], f"{where}/{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for ours, theirs in zip(new, old, strict=True):
            assert_holds(ours, theirs, where)
    else:
        assert new == (pytest.approx(old, rel=1e-12, abs=1e-13) if isinstance(old, float) else old), where


def contents(item):
    """Every documented attribute and array of a file, as plain values."""
    found = {f"@{key}": np.asarray(value).tolist() for key, value in item.attrs.items()}
    if isinstance(item, h5py.Group):
        return found | {key: contents(item[key]) for key in item.keys() - {"details"}}
    return found | {"shape": item.shape, "values": item[()].ravel().tolist()}


def sizes(torus):
    """Of the first modes, which do not depend on where the angles start."""
    return abs(np.array([torus.coefficient(k) for k in np.eye(len(torus.grid), dtype=int)] or torus.points))


def number(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def table(path):
    with open(path, newline="") as file:
        return [{key: number(cell) for key, cell in row.items()} for row in csv.DictReader(file)]


def test_a_program_that_uses_every_public_name_runs():
    done = python("program.py", env={"MPLBACKEND": "Agg"})
    assert done.returncode == 0, done.stderr


# Results


@pytest.mark.parametrize("name", KINDS)
def test_a_result_opens_and_is_saved_again_whole(name, printed):
    torus = newtori.load(name)
    assert_holds(torus([0.7] * len(torus.grid)).tolist(), RESULTS[name]["point"])
    torus.save("again.h5")
    for path in (name, "again.h5"):
        assert_holds(printed("info", path), RESULTS[name]["info"])
    with h5py.File(name) as old, h5py.File("again.h5") as new:
        assert_holds(contents(new), contents(old))


@pytest.mark.parametrize("name", KINDS)
def test_a_result_verifies_and_has_the_exponents_that_it_holds(name, printed):
    old = newtori.load(name)
    assert printed("verify", name)["error"] <= old.tolerance
    if old.exponents is not None and "events" not in name:
        printed("stability", name, "--count", max(len(old.exponents), 1))
        # The chain's J passes through zero, and the release had only four digits of such an exponent.
        assert newtori.load(name).exponents == pytest.approx(old.exponents, abs=2e-4 if name == "chain.h5" else 1e-6)


@pytest.mark.parametrize("name", [name for name in KINDS if "events" not in name])
def test_a_result_serves_as_a_guess(name, printed):
    old, stem = newtori.load(name), Path(name).parts[0].removesuffix(".h5")
    text = Path(f"{CASES.get(stem, stem)}.toml").read_text()
    # The guess must bring all that a branch has gained: an angle, or a doubled length.
    Path("case.toml").write_text(re.sub(r"\[guess\][^\0]*", "", text).replace("[torus]\ndimension = 1", ""))
    sets = [f"parameters.{key}={value!r}" for key, value in old.parameters.items()]
    printed("solve", "case.toml", "--set", f"guess.torus={name}", *sets)
    new = newtori.load("case.h5")
    assert (new.status, new.whole, new.power, len(new.grid)) == ("converged", old.whole, old.power, len(old.grid))
    assert new.frequencies == pytest.approx(old.frequencies, abs=1e-9)
    assert new([0.7] * len(old.grid)) == pytest.approx(np.array(RESULTS[name]["point"]), abs=1e-8)


@pytest.mark.parametrize("name", ["forced_map", "forced_flow", "cut", "fixed_point", "equilibrium"])
def test_stored_manifolds_are_evaluated_and_found_again(name, printed):
    old = newtori.load(f"{name}.h5").manifolds()
    printed("manifold", f"{name}.h5", "--order", 3)
    new = newtori.load(f"{name}.h5").manifolds()
    assert old.keys() == new.keys() == {"unstable", "stable"}
    for key, sheet in old.items():
        origin = (slice(None), slice(None), *[0] * len(sheet.torus.grid))
        expected = np.polynomial.polynomial.polyval(0.01, sheet.coefficients[origin])
        assert sheet([0] * len(sheet.torus.grid), 0.01).ravel() == pytest.approx(expected, abs=1e-13)
        assert (new[key].multiplier, new[key].rate) == pytest.approx((sheet.multiplier, sheet.rate), abs=1e-9)
        assert abs(new[key].coefficients[1][origin[1:]]) == pytest.approx(abs(sheet.coefficients[origin][1]), abs=1e-8)


def test_a_finished_solve_is_resumed_without_solving():
    for name in SOLVED:
        before = Path(f"{name}.h5").read_bytes()
        assert run("solve", f"{name}.toml", "--resume", "-q") == 0, name
        assert Path(f"{name}.h5").read_bytes() == before, name


# Families


@pytest.mark.parametrize(("name", "end"), [("curves", 1.2), ("orbits", 0.15)])
def test_a_family_is_resumed_and_keeps_its_event(name, end, printed):
    old, rows = json.loads(Path(name, "family.json").read_text()), table(f"{name}/family.csv")
    new = printed("continue", f"{name}.toml", "-o", name, "--resume", "--set", f"continuation.to={end}")
    assert_holds(new, old | {"last": end, "tori": len(rows) + 1})
    assert len(new["events"]) == 1 and new == json.loads(Path(name, "family.json").read_text())
    for before, after in zip(rows, table(f"{name}/family.csv")[:-1], strict=True):
        assert_holds(after, before)


@pytest.mark.parametrize("is_resumed", [False, True])
@pytest.mark.parametrize(
    ("name", "end", "radius", "frequencies"),
    [("curves", 1.01, 0.1, [np.pi * (5**0.5 - 1) / 2, 2 * np.pi]), ("orbits", 0.01, 0.1, [2**0.5, 1])],
)
def test_a_stored_event_gives_its_branch(name, end, radius, frequencies, is_resumed, printed):
    output = BRANCHES[name] if is_resumed else "new"
    sets = f"continuation.to={end}", "continuation.max_tori=100"
    ending = printed("branch", name, "--event", 0, "-o", output, "--resume", "--set", *sets)
    assert (ending["status"], ending["last"]) == ("reached", end)
    assert_holds(ending["born_at"], json.loads(Path(BRANCHES[name], "family.json").read_text())["born_at"])
    first = Path(BRANCHES[name], "torus-00000.h5")
    assert first.read_bytes() == (RELEASED / first).read_bytes()
    last = newtori.load(max(Path(output).glob("torus-*.h5")))
    assert np.hypot(*last.points[-2:]) == pytest.approx(radius, abs=1e-8)
    assert last.frequencies == pytest.approx(frequencies, abs=1e-9)


# Commands and cases


@pytest.mark.parametrize(
    "words",
    [
        "curves doubled",
        "orbits tori -c mu amplitude --title Hopf",
        "free_parameter.h5 -k portrait --iterates 20 --run-model",
        "autonomous.h5 --kind projection --coordinates x0 x1 x2 --color-by x3",
        "equilibrium.h5 --manifold stable --time 20 --orbits 2 --section x0 pi down --model model.py",
    ],
)
def test_stored_files_are_drawn(words):
    assert run("plot", *words.split(), "-o", "out.png", "--format", "png", "--dpi", 100) == 0
    assert (np.ptp(imread("out.png")[..., :3], axis=-1) > 0.1).sum() > 200, "it has no coloured data"


def test_stored_files_are_exported():
    assert run("export", "cut.h5", "--format", "npz") == run("export", "cut.h5", "--flow", 4, "--run-model") == 0
    with np.load("cut.npz") as arrays, h5py.File("cut.h5") as file:
        assert arrays["points"] == pytest.approx(file["points"][()], abs=1e-13)
        assert arrays["parameters.rate"] == 3 and len(table("cut.csv")) == 4 * file["points"].shape[1]
    assert run("export", "autonomous.h5", "-o", "out.vtk", "-c", "x0", "x1", "x2") == 0
    assert b"STRUCTURED_GRID" in Path("out.vtk").read_bytes()


def test_stored_manifolds_are_connected(printed):
    words = "equilibrium.h5", "equilibrium.h5", "--time", 9, "--orbits", 2, "--section", "x1", 1, "up"
    assert printed("connect", *words, "-o", "out.csv")["connections"] == 1
    q, p = np.array([[row["x0"], row["x1"]] for row in table("out.csv")], float).T
    assert p**2 / 2 + np.cos(q) == pytest.approx(1, abs=1e-8)


def test_the_commands_that_take_no_file_run(printed, capsys):
    assert printed("versions")
    assert run("new", "standard_map", "--output", "starter.toml") == 0
    assert printed("solve", "starter.toml", "--force", "--verbose")["status"] == "converged"
    with pytest.raises(SystemExit, match="0"):
        run("--version")
    assert capsys.readouterr().out == f"newtori {newtori.__version__}\n"


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_is_still_parsed(command, capsys):
    """With any of them, and an input that is not there, the complaint is about that input."""
    needed = {"continue": ["-o", "out"], "branch": ["-o", "out", "--event", 0], "connect": ["--time", 1]}
    samples = {"str": "solver.max_steps=9", "int": 2, "float": 0.5, "Path": "out"}
    suited = {"plot": "out.png", "export": "out.csv", "connect": "out.csv"}
    fussy = {"--dpi": [100], "--ranks": [1], "--sizes": [8, 16]}
    if command == "export":
        fussy |= dict.fromkeys(("-c", "--coordinates"), ("x0", "--format", "vtk"))
    for flag, values in FLAGS[command].items():
        for value in values or [None]:
            value = suited[command] if value == "Path" and command in suited else samples.get(value, value)
            words = [flag] if value is None else [flag, *fussy.get(flag, [value])]
            if command == "versions":
                assert run(command, *words) == 0
                continue
            status, err = run(command, "absent", *needed.get(command, []), *words), capsys.readouterr().err
            assert status == 2 and "absent" in err and "argument" not in err, (words, err)


def test_the_stored_cases_use_every_key():
    cases = [tomllib.loads(path.read_text(encoding="utf-8")) for path in Path().glob("*.toml")]
    for section, keys in KEYS.items():
        assert {key for case in cases for key in case.get(section, ())} >= {*keys}
    assert {path.stem for path in Path().glob("*.toml")} == {*SOLVED, *BRANCHES}


@pytest.mark.parametrize("name", SOLVED)
def test_a_case_gives_the_same_torus(name, printed):
    facts = printed("solve", f"{name}.toml", "-o", "new.h5")
    old, new = newtori.load(f"{name}.h5"), newtori.load("new.h5")
    assert facts.keys() >= RESULTS[f"{name}.h5"]["info"].keys() - {
        "exponents",
        "multipliers",
        "stability",
        "unstable",
        "stable",
    }
    assert (new.status, new.whole, new.power, new.energy) == ("converged", old.whole, old.power, old.energy)
    assert new.parameters == pytest.approx(old.parameters, abs=1e-9)
    assert new.frequencies == pytest.approx(old.frequencies, abs=1e-9)
    assert sizes(new) == pytest.approx(sizes(old), abs=1e-8)


@pytest.mark.parametrize("name", BRANCHES)
def test_a_case_gives_the_same_family(name, printed):
    old, new = json.loads(Path(name, "family.json").read_text()), printed("continue", f"{name}.toml", "-o", "new")
    assert (new["status"], new["last"]) == ("reached", old["last"])
    expected = [(event["kind"], pytest.approx(event["value"], abs=1e-8)) for event in old["events"]]
    assert [(event["kind"], event["value"]) for event in new["events"]] == expected
    assert table("new/family.csv")[0].keys() >= table(f"{name}/family.csv")[0].keys()
