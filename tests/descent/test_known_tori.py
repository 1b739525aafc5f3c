"""Tori whose Fourier coefficients were computed independently."""

from contextlib import closing
from dataclasses import replace

import h5py
import numpy as np
import pytest
import spectral
from batches import batched
from problems import coupled
from support import PAPER_ROTATION, RANKS, solved

import newtori
from newtori.descent.attempt import Attempt
from newtori.descent.grids import Grids
from newtori.descent.run import Run
from newtori.systems import CoupledStandardMaps, Map, StandardMap

PAPER_MODES = [0.0097830161586, 0.0145652492112, 0.1711641101480]


def kicked_error(x, ahead, eps, coupling):
    q, p = np.split(x, 2)
    p = p + (np.sin(q).T * eps).T + coupling * np.sin(q.sum(axis=0))
    return abs(np.concatenate([q + p, p]) - ahead).max()


def from_file(path, eps, coupling):
    """The periodic part, and the invariance error between the grid points, by NumPy alone."""
    with h5py.File(path) as file:
        points, shift, winding = (file[name][...] for name in ("points", "shift", "winding"))
    s = spectral.angles(points.shape[1:])
    u, offset = points - np.tensordot(winding, s, 1), 0.8 * np.pi / np.array(points.shape[1:])
    x, ahead = (spectral.shifted(u, by) + np.tensordot(winding, (s.T + by).T, 1) for by in (offset, offset + shift))
    return u, kicked_error(x, ahead, eps, coupling)


def leading_modes(u):
    moduli = abs(spectral.spectrum(u))
    return [moduli[0, 1, 0], moduli[1, 0, 1], moduli[0, 1, 1]]


def coupled_damped(x, drift):
    p = x[2:] / 2 + drift[:, None] + 0.3 * np.sin(x[:2]) + 0.05 * np.sin(x[0] - x[1])
    return np.vstack([x[:2] + p, p])


def paper_tori(coupling=0.004):
    facts = {}
    for kind in ("frame", "orbit"):
        system = CoupledStandardMaps([0.07, 0.1], coupling)
        torus = newtori.solve(system, rotation=PAPER_ROTATION, tolerance=1e-12, preconditioner=kind)
        s = np.random.default_rng(0).uniform(0, 7, (2, 50))
        facts[kind] = {
            "error": kicked_error(torus(s), torus(s + torus.shift[:, None]), [0.07, 0.1], 0.004),
            "modes": [abs(torus.coefficient(k)[i]) for i, k in ((0, (1, 0)), (1, (0, 1)), (0, (1, 1)))],
            "points": torus(s).tolist(),
            "work": [torus.grid, torus.factorizations, [row.iterations for row in torus.history]],
        }
    shift = 2 * np.pi * np.array(PAPER_ROTATION)
    damped = Map(coupled_damped, 4, angles=[0, 1], parameters={"drift": shift / 2})
    torus = newtori.solve(damped, shift=shift, free="drift", mean=[0, 0, *shift], preconditioner="orbit")
    return facts | {"damped": {"work": [torus.grid, torus.factorizations, [row.iterations for row in torus.history]]}}


paper_on = batched(paper_tori)


@pytest.fixture(scope="module")
def nudged():
    """Small divisors magnify rounding errors. A change in the coupling's last digits shows by how much."""
    return paper_tori(0.004 + 1e-16)


def test_the_example_gives_the_papers_two_torus_on_two_ranks(tmp_path):
    assert solved("coupled_2torus.toml", tmp_path / "torus.h5", ranks=2)["error"] <= 1e-12
    u, error = from_file(tmp_path / "torus.h5", [0.07, 0.1], 0.004)
    assert error < 1e-12
    assert leading_modes(u) == pytest.approx(PAPER_MODES, abs=1e-11)


@pytest.mark.parametrize("kind", ["frame", "orbit"])
@pytest.mark.parametrize("ranks", [*RANKS, 4, 8])
def test_the_papers_two_torus_is_the_same_on_any_ranks(ranks, kind, nudged):
    ours, alone = paper_on(ranks)[kind], paper_on(1)[kind]
    assert ours["error"] < 1e-12
    assert ours["modes"] == pytest.approx(PAPER_MODES, abs=1e-11)
    assert ours["modes"] == pytest.approx(alone["modes"], abs=1e-13)
    apart, rounding = (abs(np.subtract(other["points"], alone["points"])).max() for other in (ours, nudged[kind]))
    assert apart <= 5 * rounding < 1e-9


@pytest.mark.parametrize("kind", ["frame", "damped"])
@pytest.mark.parametrize("ranks", [2, 3, 4, 8])
def test_the_iterations_are_the_same_on_any_ranks(ranks, kind):
    """The orbit LU is taken where it is chosen: on a symplectic torus, rounding can tip its count by one."""
    assert paper_on(ranks)[kind]["work"] == paper_on(1)[kind]["work"]


def test_a_torus_whose_resonant_modes_one_jump_spoils_is_reached_in_steps():
    eps, coupling = np.array([0.1085, 0.155]), 0.0062
    torus = newtori.solve(CoupledStandardMaps(eps=eps, coupling=coupling), rotation=PAPER_ROTATION, max_points=2**20)
    s = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 50))
    assert kicked_error(torus(s), torus(s + torus.shift[:, None]), eps, coupling) < 1e-10


def million_unknowns():
    torus = newtori.solve(coupled(2), rotation=PAPER_ROTATION, tolerance=1e-12, grid=[512, 512])
    state, record = torus._state, torus._record
    dent = 1e-3 * spectral.my_modes(state.layout, spectral.noise(state.layout, 4, 0, [3, 3]))
    assert torus.grid == (512, 512)
    rows = [[torus.newton_steps, torus.gmres_iterations, torus.factorizations, torus.error]]
    by_orbit = replace(record.settings, preconditioner="orbit"), replace(record.tolerance, absolute=1e-10)
    for settings, tolerance in (record.settings, record.tolerance), by_orbit:
        with closing(Run(state.layout.team, settings)) as run, run.working():
            attempt = Attempt(run, Grids(run.team, state.equation, 2, settings), record.solution.closure, tolerance)
            again, effort = attempt.solve(replace(state, coefficients=state.coefficients + dent)), run.effort()
        assert {row.points for row in effort.history} == {512**2}
        rows.append([effort.newton_steps, effort.gmres_iterations, effort.factorizations, again.error])
    return rows


million_on = batched(million_unknowns)


@pytest.mark.parametrize("start", [0, 1], ids=["flat", "dented"])
def test_a_million_unknowns_take_few_iterations_a_step(start):
    steps, iterations, _, error = million_on(2)[start]
    assert error <= 1e-12
    assert 0 < iterations <= 25 * steps


def test_a_million_unknowns_take_fewer_factorizations_than_steps():
    """With the orbit LU. A new frame costs only two iterations, so reusing one gains or loses by a rounding error."""
    steps, _, factorizations, error = million_on(2)[2]  # every one of these steps is taken on 512² points
    assert error <= 1e-10
    assert 0 < factorizations < steps


@pytest.mark.parametrize(
    ("rotation", "K", "first_mode", "momentum"),
    [
        (newtori.GOLDEN, 0.5, 0.0721297424491, 0.63768704366392),
        (newtori.GOLDEN, 0.9, 0.1309234258777, 0.66049396983157),
        (newtori.GOLDEN, 0.97, 0.1414476844051, None),
        (np.pi - 3, 0.4, 0.2501066864264, None),
    ],
)
def test_curves_of_the_standard_map(rotation, K, first_mode, momentum):
    from scipy.optimize import brentq

    torus = newtori.solve(StandardMap(K), rotation=rotation, tolerance=1e-12 if momentum else 1e-11)
    assert abs(torus.coefficient(1)[0]) == pytest.approx(first_mode, abs=1e-10)
    if momentum:
        origin = brentq(lambda s: torus(s)[0], -2, 2, xtol=1e-14)
        assert torus(origin)[1] / (2 * np.pi) == pytest.approx(momentum, abs=1e-11)


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize(("case", "apart"), [("elliptic_circle.toml", 0), ("hyperbolic_circle.toml", np.pi)])
def test_both_circles_of_the_coupled_maps(tmp_path, ranks, case, apart):
    solved(case, tmp_path / "torus.h5", ranks=ranks)
    u, error = from_file(tmp_path / "torus.h5", [0.1, 0.15], 0.005)
    assert error < 1e-10
    # The known distance is the largest among 64 points, which lies just below the true one.
    distance = abs(spectral.summed(u[1:2] - u[:1], spectral.angles([64])) - apart).max()
    assert distance < 0.1 if apart else distance == pytest.approx(0.0144365, abs=1e-6)


def test_a_three_torus_on_three_ranks(tmp_path):
    solved("coupled_3torus.toml", tmp_path / "torus.h5", ranks=3)
    u, error = from_file(tmp_path / "torus.h5", [0.03, 0.04, 0.05], 0.002)
    assert u.ndim == 4
    assert error < 1e-10


def test_the_large_two_torus_by_a_plain_solve(tmp_path):
    assert solved("large_2torus.toml", tmp_path / "torus.h5", ranks=2)["error"] <= 1e-11
    u, error = from_file(tmp_path / "torus.h5", [0.105, 0.15], 0.006)
    assert error < 1e-11
    assert leading_modes(u) == pytest.approx([0.0143424018079, 0.0213443899075, 0.2263146799213], abs=1e-10)
