"""Wrote the results and the lists beside it, under release fdee536. Never run it under another: they are the record.

A result holds the absolute paths of its inputs. Their folder is blanked afterwards, and no other byte is changed.
"""

import argparse
import contextlib
import io
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

import newtori
from newtori.cli import arguments
from newtori.cli.main import main
from newtori.files.case import KEYS

HERE = Path(__file__).resolve().parent
FAMILIES = {"curves": "doubled", "orbits": "tori"}  # and their branches
WITH_MANIFOLDS = ("forced_map", "forced_flow", "cut", "fixed_point", "equilibrium")


def run(*words, status=0):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([*words, "-q"]) == status, words
    return out.getvalue()


def write_results():
    s = 1.1 * np.arange(100)
    np.savetxt("orbit.txt", np.column_stack([np.cos(s), -np.sin(s)]), fmt="%.10f")
    s, t = np.meshgrid(*[np.arange(8) * np.pi / 4] * 2, indexing="ij")
    np.save("points.npy", [np.cos(s), np.sin(s), 0.52 * np.cos(t), 0.52 * np.sin(t)])
    for name in sorted({path.stem for path in Path().glob("*.toml")} - FAMILIES.keys()):
        run("solve", f"{name}.toml")
        if name != "nearby":
            run("stability", f"{name}.h5", "--count", "2")
        if name in WITH_MANIFOLDS:
            run("manifold", f"{name}.h5", "--order", "3")
    for name, branch in FAMILIES.items():
        run("continue", f"{name}.toml", "-o", name)
        run("branch", name, "--event", "0", "-o", branch, "--set", "continuation.max_tori=3", status=1)


def facts(path):
    """What `info` says, and the torus at a point off its grid."""
    torus = newtori.load(path)
    return {"info": json.loads(run("info", str(path), "--json")), "point": torus([0.7] * len(torus.grid)).tolist()}


def flags():
    """For each command, its flags with their choices or with the type of their value."""

    def value(action):
        return [] if action.nargs == 0 else list(action.choices or [getattr(action.type, "__name__", "str")])

    (commands,) = (each for each in arguments._parser()[0]._actions if isinstance(each, argparse._SubParsersAction))
    return {
        name: {flag: value(action) for action in command._actions[1:] for flag in action.option_strings}
        for name, command in commands.choices.items()
    }


def write_lines(name, table):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    Path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


with tempfile.TemporaryDirectory() as folder:
    for path in [HERE / "model.py", *HERE.glob("*.toml")]:
        shutil.copy(path, folder)
    os.chdir(folder)
    write_results()
    write_lines("results.json", {path.as_posix(): facts(path) for path in sorted(Path().rglob("*.h5"))})
    write_lines("flags.json", flags())
    write_lines("keys.json", {section: sorted(keys) for section, keys in KEYS.items()})
    place = os.getcwd().encode()
    for path in Path().rglob("*.h5"):
        path.write_bytes(path.read_bytes().replace(place, b"/".ljust(len(place), b"_")))
    shutil.copytree(folder, HERE, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))
