"""newtori versions"""

import argparse
import importlib.metadata
import importlib.util
import platform

import pyfftw

from newtori import __version__
from newtori.cli import report
from newtori.grid import Team
from newtori.linear import backend


def command(arguments: argparse.Namespace, team: Team) -> None:
    facts = {"newtori": __version__, "python": platform.python_version(), "backend": "scipy"}
    facts |= {"petsc": "not in use", "mpi": "not installed"}
    if backend.uses_petsc():
        from newtori.linear import petsc

        facts |= {"backend": "petsc", "petsc": petsc.describe()}
    if team.comm is not None:
        import mpi4py.MPI

        name, version = mpi4py.MPI.get_vendor()
        facts["mpi"] = f"{name} {'.'.join(map(str, version))}, mpi4py {mpi4py.__version__}, {team.size} rank(s)"
    facts["fftw"] = f"{getattr(pyfftw, 'fftw_version', '') or 'FFTW 3'}, pyFFTW {pyfftw.__version__}"
    for name in ("numpy", "scipy", "numba", "h5py"):
        facts[name] = importlib.metadata.version(name) if importlib.util.find_spec(name) else "not installed"
    report.show(team, facts, arguments.json)
