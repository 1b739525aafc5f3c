"""PETSc's solvers behind the shifted solve, on heat in a cube, whose response is known mode by mode."""

import logging
import resource

import numpy as np
import psutil
import pytest
from scipy import fft, sparse
from support import EXAMPLES, RANKS, newtori, on_ranks

from newtori import solve
from newtori.equations.left_side import Derivative
from newtori.grid import Team
from newtori.linear import backend
from newtori.linear.preconditioners import directions
from newtori.linear.preconditioners.base import TooLarge
from newtori.linear.resolvent import Resolvent
from newtori.systems import Flow


def laplacian(n, axes=3):
    line = total = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2 / 30
    for _ in range(axes - 1):
        total = sparse.kronsum(total, line)
    return total.tocsr()


def rates(n):
    line = -4 * np.sin(np.pi / 2 * np.arange(1, n + 1) / (n + 1)) ** 2 * (n + 1) ** 2 / 30
    return line[:, None, None] + line[:, None] + line


def response(n, z, right):
    return fft.idstn(fft.dstn(right.reshape(n, n, n), 1) / (z - rates(n)), 1).ravel()


@pytest.mark.parametrize(("z", "name"), [(0.3j, "multigrid"), (0.5, "multigrid"), (100j, "ILU")])
def test_in_three_dimensions_it_takes_multigrid_for_a_slow_mode_and_ilu_for_a_fast_one(z, name):
    backend.choose(Team.of())
    n, random = 24, np.random.default_rng(0)
    right = random.random((n**3, 1)) + 1j * random.random((n**3, 1))
    factors, exact = Resolvent(laplacian(n)).at(z), response(n, z, right)
    assert factors.name == name and factors.bytes < 3000 * n**3
    assert np.linalg.norm(factors.solve(right)[:, 0] - exact) < 1e-9 * np.linalg.norm(exact)
    assert np.linalg.norm(factors.roughly(right)[:, 0] - exact) < 0.35 * np.linalg.norm(exact)


def test_in_two_dimensions_it_takes_lu():
    backend.choose(Team.of())
    assert Resolvent(laplacian(100, 2)).at(0.3j).name == "LU"


def test_the_slowest_modes_are_found_with_rough_solves():
    backend.choose(Team.of())
    values = directions.slowest(laplacian(16), Derivative(), 4).values
    assert values[:4] == pytest.approx(np.sort(rates(16), None)[::-1][:4], abs=1e-3)


def heated(n):
    """The largest error of the periodic response, and what the log says of the shifts."""
    matrix, source, lines = laplacian(n), np.linspace(0, 1, n**3) ** 2, []
    handler = logging.Handler()
    handler.emit = lambda record: lines.append(record.getMessage())
    logging.getLogger("newtori").addHandler(handler)
    logging.getLogger("newtori").setLevel(logging.DEBUG)
    system = Flow(lambda t, x: matrix @ x + source[:, None] * np.cos(t), n**3, period=2 * np.pi)
    torus = solve(system, whole=True, dimension=0, mean=np.zeros(n**3), tolerance=1e-8)
    miss = abs(torus(0.7) - (response(n, 1j, source) * np.exp(0.7j)).real).max()
    return float(miss), " ".join(line for line in lines if "shifts" in line)


@pytest.mark.parametrize("ranks", RANKS)
def test_a_cube_is_solved_without_sparse_lu(ranks):
    miss, log = on_ranks(ranks, heated, 15)
    assert miss < 1e-8 and "multigrid" in log and "LU" not in log.replace("ILU", "")


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ("-shifted_pc_type lu -shifted_pc_factor_mat_solver_type mumps", "lu"),
        ("-shifted_pc_type ilu -shifted_ksp_type richardson -shifted_ksp_max_it 3", "ilu"),
        ("-shifted_pc_type gamg", "gamg"),
    ],
)
def test_the_user_chooses_by_petsc_options(options, name, monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", options)
    miss, log = on_ranks(2, heated, 6)
    assert miss < 1e-8 and f"shifts by {name}" in log


def test_a_solver_that_petsc_lacks_is_refused_by_name(monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-shifted_pc_type mumsp")
    with pytest.raises(AssertionError, match=r"InputError: PETSc refuses the -shifted_ options: .*mumsp"):
        on_ranks(1, heated, 4)


def test_help_lists_the_options(tmp_path):
    done = newtori("solve", EXAMPLES / "golden_curve.toml", "-o", tmp_path / "torus.h5", "-help")
    assert "-shifted_pc_type" in done.stdout and "-shifted_ksp_type" in done.stdout


def factored_under_a_limit():
    matrix = laplacian(40)
    Resolvent(laplacian(8)).at(1j)
    limit = psutil.Process().memory_info().vms + 150 * 2**20
    resource.setrlimit(resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))
    with pytest.raises(TooLarge) as raised:
        Resolvent(matrix).at(1j)
    resource.setrlimit(resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
    return str(raised.value)


def test_factors_that_run_out_of_memory_are_not_called_singular():
    assert on_ranks(1, factored_under_a_limit) == "the sparse factors of the mean of J run out of memory"
