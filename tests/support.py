"""Running the product as a user does, and under a real mpiexec."""

import json
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "examples"
GOLDEN_SHIFT = np.pi * (5**0.5 - 1)
PAPER_ROTATION = [(5**0.5 - 1) / 2, (3**0.5 - 1) / 2]
RANKS = (1, 2, 3)
# With more ranks than cores, those that wait must not spin: under Open MPI, and under MPICH.
YIELDING = {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
}


def everyday():
    """The functions of data/everyday.py, as attributes."""
    return SimpleNamespace(**runpy.run_path(str(ROOT / "tests" / "data" / "everyday.py")))


def start(words, ranks=None, **options):
    """Starts `python WORDS...`, under mpiexec unless `ranks` is None, in a process group of its own."""
    launcher = [] if ranks is None else [os.environ.get("NEWTORI_MPIEXEC", "mpiexec"), "-n", str(ranks)]
    # Taken from os.environ, because MPI has added to this process's own what would confuse a new job.
    environment = {**os.environ, **YIELDING, **options.pop("env", {})}
    environment.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [*launcher, sys.executable, *map(str, words)]
    return subprocess.Popen(command, env=environment, text=True, start_new_session=True, **pipes, **options)


def python(*words, ranks=None, timeout=300, **options):
    """Runs to the end. A hang fails the test."""
    process = start(words, ranks, **options)
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def newtori(*words, **options):
    return python("-m", "newtori", *words, **options)


def solved(case, output, *overrides, ranks=None):
    """What `solve --json` prints for an example or a case file, which must converge in PETSc on these ranks."""
    sets = [word for override in overrides for word in ("--set", override)]
    done = newtori("solve", EXAMPLES / case, "-o", output, "--json", *sets, ranks=ranks)
    assert done.returncode == 0, done.stderr
    facts = json.loads(done.stdout)
    assert (facts["status"], facts["backend"], facts["ranks"]) == ("converged", "petsc", ranks or 1)
    return facts


def on_ranks(ranks, function, *arguments):
    """Calls a test module's top-level function on every rank, and returns what the leader's call returns.

    The arguments and the result must suit JSON. An exception on any rank fails the test.
    """
    call = [function.__code__.co_filename, function.__name__, json.dumps(arguments), ranks]
    done = python(__file__, *call, ranks=ranks)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    import traceback

    from newtori.grid.team import world

    try:
        path, name, arguments, size = sys.argv[1:]
        assert world().size == int(size)
        result = runpy.run_path(path)[name](*json.loads(arguments))
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
        world().Abort(1)
    if world().rank == 0:
        print(json.dumps(result))
