"""Small versions of the large examples, on 1, 2 and 3 ranks."""

import runpy

import numpy as np
import pytest
from batches import batched
from scipy.integrate import solve_ivp
from support import EXAMPLES, RANKS, on_ranks, solved

import newtori
from newtori.files.case import read_case
from newtori.files.model import build_system
from newtori.systems import KuramotoSivashinsky

pytestmark = pytest.mark.parametrize("ranks", RANKS)


def example(name):
    return runpy.run_path(str(EXAMPLES / name))


def most_iterations(torus):
    return max(row.iterations for row in torus.history)


def brusselators():
    script = example("brusselator.py")
    line, square = script["solved"](16, 1), script["solved"](8, 2)
    times = np.linspace(0, 5, 6)
    start = line([0.4, 0])
    orbit = solve_ivp(script["field"], (0, 5), start, "DOP853", times, vectorized=True, rtol=1e-12, atol=1e-12).y
    return {
        "frequencies": [line.frequencies.tolist(), square.frequencies.tolist()],
        "iterations": [most_iterations(line), most_iterations(square)],
        "orbit": abs(orbit - line(np.outer(line.frequencies, times) + np.array([[0.4], [0]]))).max(),
        "exponents": line.stability(5).exponents.tolist(),
    }


brusselator = batched(brusselators)


def test_the_brusselator_has_its_frequency_on_a_line_and_on_a_square(ranks):
    line, square = brusselator(ranks)["frequencies"]
    assert line == pytest.approx([2.043596908125, 3.3], abs=1e-10)
    assert square == pytest.approx([2.0388633739, 3.3], abs=1e-10)
    assert max(brusselator(ranks)["iterations"]) <= 15


def test_an_orbit_by_another_integrator_stays_on_the_brusselators_torus(ranks):
    assert brusselator(ranks)["orbit"] < 1e-9


def test_the_brusselators_torus_attracts_at_the_known_rates(ranks):
    misses = abs(np.subtract(brusselator(ranks)["exponents"], [-0.07600, -0.4934, -0.4934, -1.288, -1.288]))
    assert (misses < [1e-5, 1e-4, 1e-4, 1e-3, 1e-3]).all(), misses


def flame():
    return newtori.solve(KuramotoSivashinsky(40.95, 16), whole=True, tolerance=1e-8).shift[0]


def test_the_built_in_kuramoto_sivashinsky_has_the_same_shift_as_a_whole_torus(ranks):
    shift = on_ranks(ranks, flame)
    assert min(shift, 2 * np.pi - shift) == pytest.approx(0.5914050029, abs=1e-7)


def test_the_bicircular_torus_grows_out_of_its_very_unstable_orbit(ranks, tmp_path):
    facts = solved("bicircular.toml", tmp_path / "torus.h5", ranks=ranks)
    assert facts["frequencies"] == [2.322, 0.925195985518289]
    tables = read_case(EXAMPLES / "bicircular.toml").tables
    torus = newtori.load(tmp_path / "torus.h5", system=build_system(tables["system"], tables["parameters"]))
    assert torus.coefficient([0, 0])[0] == pytest.approx(-0.837415126618, abs=1e-10)
    found = torus.stability()
    assert found.type == "hyperbolic"
    assert found.exponents == pytest.approx([2.92, -2.92], abs=0.02)
    assert found.exponents.sum() == pytest.approx(0, abs=1e-6)


def lattices():
    lattice, chain = example("lattice.py"), example("oscillator_chain.py")
    torus, s = lattice["solved"](70), np.array([[0.3, 2.0], [1.1, 5.0]])
    shaken = chain["solved"](40, damping=0.05, force=0.15)
    field = lambda t, x: chain["chain"](t, x, shaken.frequencies[:, None] * t, **shaken.parameters)  # noqa: E731
    end = solve_ivp(field, (0, 10), shaken([0, 0]), "DOP853", vectorized=True, rtol=1e-12, atol=1e-13).y[:, -1]
    found, driven = torus.stability(1), example("driven_ring.py")
    cells = driven["solved"](20, 0.3, 48)
    return {
        "driven": abs(driven["ring"](cells(s), s, 0.3) - cells(s + cells.shift[:, None])).max(),
        "map": abs(lattice["ring"](torus(s), s[1:]) - torus(s + torus.shift[:, None])).max(),
        "axes": len(torus.grid),
        "type": found.type,
        "chain": abs(end - shaken(10 * shaken.frequencies)).max(),
    }


lattice = batched(lattices)


def test_a_ring_of_maps_has_an_attracting_two_torus(ranks):
    assert max(lattice(ranks)["map"], lattice(ranks)["driven"]) < 1e-10
    assert (lattice(ranks)["axes"], lattice(ranks)["type"]) == (2, "attracting")


def test_a_lightly_damped_chain_under_two_frequencies_follows_its_torus(ranks):
    assert lattice(ranks)["chain"] < 1e-9


def test_henon_heiles_has_the_same_torus_whole_as_by_its_return_map(ranks, tmp_path):
    facts = solved("henon_heiles.toml", tmp_path / "torus.h5", "torus.whole=true", "solver.tolerance=1e-9", ranks=ranks)
    assert min(facts["shift"][0], 2 * np.pi - facts["shift"][0]) == pytest.approx(1.14693168845733, abs=1e-9)
    assert 2 * np.pi / facts["frequencies"][1] == pytest.approx(6.184588386968, abs=1e-8)
    assert facts["energy"] == pytest.approx(1 / 12)


def test_the_quasi_halo_is_the_same_whole_as_by_its_return_map(ranks, tmp_path):
    whole = "torus.whole=true", f"guess.torus={EXAMPLES.parent / 'tests/data/released/quasi_halo.h5'}"
    facts = solved("quasi_halo.toml", tmp_path / "torus.h5", *whole, ranks=ranks)
    circle = newtori.load(EXAMPLES.parent / "tests/data/released/quasi_halo.h5")
    assert min(facts["shift"][0], 2 * np.pi - facts["shift"][0]) == pytest.approx(circle.shift[0], abs=1e-12)
    assert facts["frequencies"][1] == pytest.approx(circle.frequencies[1], abs=1e-9)
    assert facts["energy"] == pytest.approx(circle.energy, abs=1e-10)
