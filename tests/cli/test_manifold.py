"""`manifold` and `connect`, and manifolds in pictures and exports."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from in_process import run
from PIL import Image
from support import EXAMPLES, ROOT, newtori

from newtori import load, solve
from newtori.systems import StandardMap


@pytest.fixture(scope="module")
def halo(tmp_path_factory):
    path = Path(shutil.copy(ROOT / "tests/data/released/quasi_halo.h5", tmp_path_factory.mktemp("halo")))
    assert run("manifold", path, "--order", 4, "-q") == 0
    return path


def test_h5py_alone_can_check_a_manifold_that_two_ranks_have_added(cli):
    assert cli("solve", EXAMPLES / "hyperbolic_circle.toml", "-o", "a.h5").status == 0
    before = load("a.h5").points
    assert newtori("manifold", "a.h5", "--order", 7, "--tolerance", 1e-8, ranks=2).returncode == 0
    with h5py.File("a.h5") as file:
        group, shift = file["manifolds/stable"], file["shift"][0]
        terms, facts = group["coefficients"][()], dict(group.attrs)
        assert abs(terms[0] - file["points"][()]).max() < 1e-14 and abs(terms[0] - before).max() < 1e-14
    s, k = 2 * np.pi * np.arange(n := terms.shape[-1]) / n, np.fft.fftfreq(n, 1 / n)
    x, later = (np.polynomial.polynomial.polyval(facts["radius"] * by, terms) for by in (1, facts["multiplier"]))
    p = x[2:] + [[0.1], [0.15]] * np.sin(x[:2]) + 0.005 * np.sin(x[0] + x[1])
    turns = np.outer([1, 1, 0, 0], s)
    later = np.fft.ifft(np.fft.fft(later - turns) * np.exp(1j * k * shift)).real + turns + [[shift], [shift], [0], [0]]
    assert (
        len(terms) == 8 and facts["error"] / 10 < abs(np.vstack([x[:2] + p, p]) - later).max() <= facts["error"] <= 1e-8
    )


def test_a_result_keeps_its_manifolds_through_stability_and_saving(halo, cli):
    shutil.copy(halo, "a.h5")
    assert cli("stability", "a.h5").status == 0
    load("a.h5").save("b.h5")
    assert np.array_equal(
        load("b.h5").manifolds()["stable"].coefficients, load(halo).manifolds()["stable"].coefficients
    )
    assert cli("info", "b.h5", "--json").facts["unstable"]["order"] == 4


def test_a_torus_without_a_manifold_is_left_as_it_was(cli, refused):
    assert cli("solve", EXAMPLES / "golden_curve.toml", "-o", "a.h5").status == 0
    before, done = Path("a.h5").read_bytes(), cli("manifold", "a.h5")
    assert done.status == 1 and "no unstable direction" in done.err
    assert "--order" in refused("manifold", "a.h5", "--order", 0)
    assert "tolerance" in refused("manifold", "a.h5", "--tolerance", 2)
    assert Path("a.h5").read_bytes() == before


@pytest.mark.parametrize("words", [[], ["--time", 1, "--orbits", 16], ["--manifold", "stable", "-c", "x", "y"]])
def test_a_manifold_is_drawn_with_its_torus(halo, cli, words):
    assert cli("plot", halo, "-o", "out.png", "--dpi", 60, *words).status == 0
    with Image.open("out.png") as picture:
        red, _, blue = np.moveaxis(np.array(picture.convert("RGB"), int), -1, 0)
    assert (blue - red).max() > 40


def test_a_grown_manifold_is_a_table_of_orbits_that_end_on_the_section(halo, cli):
    words = "--manifold", "unstable", "--time", 6, "--orbits", 16, "--section", "x", "1-mu"
    assert cli("export", halo, "-o", "out.csv", *words).status == 0
    table = np.genfromtxt("out.csv", delimiter=",", names=True).reshape(-1, 100)
    arrived = table[table["time"][:, -1] < 6]
    assert len(arrived) > 4 and arrived["x"][:, -1] == pytest.approx(1 - load(halo).parameters["mu"], abs=1e-7)


@pytest.mark.parametrize(
    ("words", "kind"), [([], b"STRUCTURED_GRID"), (["--time", 1, "--orbits", 8], b"LINES 32 3232")]
)
def test_a_manifold_is_written_for_paraview(halo, cli, words, kind):
    assert cli("export", halo, "-o", "out.vtk", "--manifold", "stable", *words).status == 0
    assert kind in Path("out.vtk").read_bytes()


def test_connections_are_written_as_a_table(cli):
    solve(StandardMap(1.0), dimension=0, periodic=[0, 0]).save("a.h5")
    facts = cli("connect", "a.h5", "--time", 4, "--orbits", 64, "--json").facts
    table = np.genfromtxt("connections.csv", delimiter=",", names=True)
    assert len(set(table["orbit"])) == facts["connections"] >= 2 and max(facts["errors"]) < 1e-9
    assert "no-connection" in cli("connect", "a.h5", "--time", 1, "--orbits", 2).err
