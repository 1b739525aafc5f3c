"""Batch systems, their limits, and PETSc's options."""

import json
import pickle
import re
import resource
import subprocess
import sys

import numpy as np
import pytest
from support import EXAMPLES, newtori, on_ranks, python

from newtori import GOLDEN, load, solve
from newtori.errors import InputError
from newtori.grid import memory, routing, team
from newtori.grid.team import world
from newtori.linear import petsc
from newtori.systems import StandardMap

CURVE = EXAMPLES / "golden_curve.toml"
# What Slurm sets in the first task of `srun -n 4`, and what each of its --mpi plugins adds.
STEP = {"SLURM_JOB_ID": "7", "SLURM_JOBID": "7", "SLURM_STEP_ID": "0", "SLURM_STEPID": "0", "SLURM_NODELIST": "n1"}
STEP |= {
    "SLURM_PROCID": "0",
    "SLURM_LOCALID": "0",
    "SLURM_NODEID": "0",
    "SLURM_NTASKS": "4",
    "SLURM_STEP_NUM_TASKS": "4",
}
PLUGINS = {"none": {}, "pmi2": {"PMI_RANK": "0", "PMI_SIZE": "4", "PMI_FD": "9"}, "pmix": {"PMIX_RANK": "0"}}
SHELL = STEP | {"SLURM_PTY_PORT": "40000", "SLURM_PTY_WIN_COL": "80", "SLURM_PTY_WIN_ROW": "24"}
IN_A_TERMINAL = "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn([sys.executable, *sys.argv[1:]])))"


@pytest.mark.parametrize("plugin", PLUGINS)
def test_a_command_runs_alone_in_slurms_interactive_shell(tmp_path, plugin):
    words = ("-c", IN_A_TERMINAL, "-m", "newtori", "solve", CURVE, "--json", "-q")
    done = python(*words, cwd=tmp_path, env=SHELL | PLUGINS[plugin])
    assert done.returncode == 0, done.stdout
    facts = json.loads(done.stdout[done.stdout.index("{") : done.stdout.rindex("}") + 1])
    assert [facts[key] for key in ("status", "ranks", "backend")] == ["converged", 1, "petsc"]


def test_the_other_tasks_of_an_srun_without_mpi_refuse_and_write_nothing(tmp_path):
    environment = {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "4"}
    done = newtori("solve", CURVE, cwd=tmp_path, env=environment)
    assert done.returncode == 2 and "does not match" in done.stderr and not list(tmp_path.iterdir())


FARM = """
import os, sys, newtori
task, options = int(os.environ["SLURM_PROCID"]), {}
if sys.argv[1] == "self":
    from mpi4py import MPI
    options["comm"] = MPI.COMM_SELF
if sys.argv[1] == "absent":
    sys.modules["mpi4py"] = sys.modules["petsc4py"] = None
    del os.environ["NEWTORI_BACKEND"]
newtori.solve(newtori.systems.StandardMap(0.4 + task / 10), rotation=newtori.GOLDEN, **options).save("own.h5")
"""


@pytest.mark.parametrize(
    ("way", "plugin"), [("self", "none"), ("default", "none"), ("absent", "none"), ("absent", "pmi2")]
)
def test_a_task_of_an_srun_solves_its_own_problem_from_python(tmp_path, way, plugin):
    # Without Slurm's other variables, which would make Open MPI abort in a script that starts it first.
    step = {"SLURM_STEP_NUM_TASKS": "4"} if way == "self" else STEP | PLUGINS[plugin]
    environment = step | {"SLURM_PROCID": "1", "NEWTORI_BACKEND": "petsc"}
    done = python("-c", FARM, way, cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stderr
    assert abs(load(tmp_path / "own.h5").coefficient(1)[0]) == pytest.approx(0.0721297424491, abs=1e-10)


def farmed():
    torus = solve(StandardMap(0.5 - world().rank / 10), rotation=GOLDEN, comm=team.alone())
    return world().allgather([torus._record.solution.effort.ranks, abs(torus.coefficient(1)[0])])


def test_each_rank_of_a_job_solves_its_own_problem():
    ranks, amplitudes = np.transpose(on_ranks(3, farmed))
    assert (ranks == 1).all() and (np.diff(amplitudes) < 0).all()
    assert amplitudes[0] == pytest.approx(0.0721297424491, abs=1e-10)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/memory.max": 900, "job/memory.current": 500, "job/step/memory.max": "max"}),
        ("0::/job", {"job/memory.max": 900, "job/memory.current": 700, "job/memory.stat": "inactive_file 200"}),
        ("4:cpu,memory:/job/step", {"memory/job/memory.limit_in_bytes": 900, "memory/job/memory.usage_in_bytes": 500}),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 900, "memory/memory.usage_in_bytes": 500}),
    ],
)
def test_free_memory_is_the_jobs_limit_less_what_all_its_processes_hold(tmp_path, line, files):
    files = {"proc/self/cgroup": f"5:pids:/other\n{line}"} | {f"sys/fs/cgroup/{name}": files[name] for name in files}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory.available(tmp_path) == 400


def test_a_grid_that_would_exceed_the_limit_of_the_address_space_is_refused_at_once(tmp_path):
    def limited():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))

    case = [str(EXAMPLES / "coupled_2torus.toml"), "--set", "torus.grid=[2048, 2048]"]
    command = [sys.executable, "-m", "newtori", "solve", *case]
    done = subprocess.run(command, cwd=tmp_path, preexec_fn=limited, capture_output=True, text=True, timeout=100)
    assert done.returncode and "GB of memory" in done.stderr and "Traceback" not in done.stderr


class Limited:
    """A communicator whose counts overflow at 100 kB instead of 2 GiB."""

    def __init__(self, comm):
        self.comm = comm

    def __getattr__(self, name):
        if not callable(member := getattr(self.comm, name)):
            return member

        def checked(*arguments, **options):
            assert len(pickle.dumps([each for each in arguments if isinstance(each, np.ndarray | list | tuple)])) < 1e5
            return member(*arguments, **options)

        return checked


def large_messages():
    team.MESSAGE_LIMIT = 40_000
    ranks = team.Team(Limited(team.world()))
    whole = np.random.default_rng(0).random((3, 2, 5001))
    bounds = team.split(5001, ranks.size)
    joined = routing.gather(ranks, whole[..., bounds[ranks.rank] : bounds[ranks.rank + 1]])
    joined = joined if np.array_equal(ranks.sum(np.ones(whole.shape)), np.full(whole.shape, ranks.size)) else None
    return not ranks.any(not (np.array_equal(joined, whole) and np.array_equal(ranks.lead(lambda: whole), whole)))


@pytest.mark.parametrize("ranks", [2, 3])
def test_no_message_outgrows_what_mpi_can_count(ranks):
    assert on_ranks(ranks, large_messages)


def test_too_many_unknowns_for_petscs_indices_name_the_cure():
    petsc.require_indices(2**31, np.int64)
    with pytest.raises(InputError, match="--with-64-bit-indices"):
        petsc.require_indices(2**31, np.int32)


def linear_solves(tmp_path, *options):
    done = newtori("solve", CURVE, "-ksp_converged_reason", *options, cwd=tmp_path)
    return [(reason, int(count)) for reason, count in re.findall(r"due to (\w+) iterations (\d+)", done.stdout)]


def test_petscs_tolerances_and_its_limit_are_honoured(tmp_path):
    assert {reason for reason, _ in linear_solves(tmp_path, "-ksp_rtol", "1e-3", "-ksp_max_it", "99")} == {
        "CONVERGED_RTOL"
    }
    assert max(count for _, count in linear_solves(tmp_path, "-ksp_max_it", "1")) == 1
    assert set(linear_solves(tmp_path, "-ksp_atol", "1e9")) == {("CONVERGED_ATOL", 0)}
