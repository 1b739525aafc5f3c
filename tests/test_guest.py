"""newtori inside someone else's program."""

import h5py
import numpy as np
import pytest
from support import GOLDEN_SHIFT, python

import newtori
from newtori.systems import Flow, Map, StandardMap

BROKEN_PIPE = """
import os, signal, newtori
before = [signal.getsignal(number) for number in signal.Signals]
newtori.solve(newtori.systems.StandardMap(K=0.5), rotation=newtori.GOLDEN)
assert before == [signal.getsignal(number) for number in signal.Signals]
reader, writer = os.pipe()
os.close(reader)
try:
    os.write(writer, b"x")
except BrokenPipeError:
    print("mine to handle")
"""


@pytest.fixture(scope="module")
def curve():
    return newtori.solve(StandardMap(K=0.5), rotation=newtori.GOLDEN)


def test_a_broken_pipe_after_a_solve_is_an_ordinary_exception():
    done = python("-c", BROKEN_PIPE)
    assert (done.returncode, done.stdout) == (0, "mine to handle\n"), done.stderr


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_result_loads_while_h5py_has_it_open(curve, tmp_path, mode):
    curve.save(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", mode) as file:
        assert np.allclose(newtori.load(tmp_path / "a.h5").points, file["points"][()], rtol=0, atol=1e-13)


def test_a_notebook_shows_the_facts_and_takes_names_for_text():
    def contracting(x, **_):
        return x[0] + 1, x[1] / 2 + np.cos(x[0])

    torus = newtori.solve(Map(contracting, 2, angles=[0], parameters={"a": np.arange(50)}), start=[0, 0])
    torus.stability()
    torus.parameters["<b>"] = 1
    page = torus._repr_html_()
    assert (
        all(word in page for word in ("converged", "attracting", "-0.6931", "7, …", "&lt;b&gt;")) and "<b>" not in page
    )


def test_a_dataset_holds_the_points_over_their_angles(curve):
    data = curve.to_xarray()
    assert np.allclose(data.points.sel(coordinate="p"), curve(data.s.values)[1], rtol=0, atol=1e-13)
    assert data["shift"].item() == pytest.approx(GOLDEN_SHIFT) and data.attrs["parameters.K"] == 0.5


def test_the_dataset_of_a_whole_torus_has_its_frequencies():
    system = Flow(lambda t, x: np.sin(2 * t) - x, 1, period=np.pi)
    data = newtori.solve(system, whole=True, mean=0).to_xarray()
    assert data.frequencies.item() == pytest.approx(2)
    assert np.allclose(data.points[0], (np.sin(data.s) - 2 * np.cos(data.s)) / 5, rtol=0, atol=1e-10)
