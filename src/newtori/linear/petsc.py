"""Flexible GMRES in PETSc, on a matrix-free Mat. The only module that imports PETSc.

Saad, "A flexible inner-outer preconditioned GMRES algorithm", SIAM J. Sci. Comput. 14 (1993).
"""

from __future__ import annotations

import atexit
import itertools
import sys
import traceback
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from newtori import profiling
from newtori.errors import InputError
from newtori.grid.team import Team, alone, world
from newtori.interruption import Interrupted
from newtori.linear.backend import Action

_open: set[PetscKrylov] = set()
_numbers = itertools.count()
_is_alone = False  # whether PETSc's own world is this rank alone


@cache
def library() -> Any:
    """The PETSc module, once it is known to suit."""
    try:
        from petsc4py import PETSc
    except ImportError as error:
        raise InputError(f"petsc4py does not import ({error}). Set PETSC_DIR, or use ./run") from None
    if PETSc.ScalarType is not np.float64:
        raise InputError("this PETSc is not built for real double precision; set PETSC_DIR to one that is")
    if PETSc.COMM_WORLD.size != world().size and not _is_alone:
        raise InputError(
            f"PETSc sees {PETSc.COMM_WORLD.size} rank(s) and mpi4py {world().size}: they were built with different "
            "MPIs, or PETSc with none. Rebuild PETSc with that mpicc on PATH, or use ./run"
        )
    atexit.register(_close_all)
    return PETSc


def _close_all() -> None:
    """As of a family that was left unfinished. PETSc would destroy them after Python has gone, and crash."""
    for krylov in sorted(_open, key=lambda krylov: krylov.number):
        krylov.close()


def start(options: Sequence[str]) -> None:
    _initialize(options)
    if library().Options().hasName("log_view"):
        profiling.events.update({name: library().Log.Event(f"newtori {name[:8]}") for name in profiling.PHASES})


def _initialize(options: Sequence[str], comm: Any = None) -> None:
    """Without PETSc's signal handlers, which would abort the whole program on a broken pipe."""
    import petsc4py

    try:
        petsc4py.init(["newtori", "-no_signal_handler", *options], comm=comm)
    except ImportError:
        library()  # explains it


def _start_alone() -> None:
    """Starting on the whole world would wait for ranks that may never solve anything, or have started already."""
    global _is_alone
    _initialize([], alone())
    _is_alone = True


def require_indices(unknowns: int, kind: Any) -> None:
    if unknowns > np.iinfo(kind).max:
        raise InputError(
            f"{unknowns:,} unknowns are more than this PETSc can count. Build it with --with-64-bit-indices, "
            "as by PETSC_CONFIGURE_OPTIONS, or use a coarser torus.grid"
        )


def describe() -> str:
    return "PETSc {}.{}.{}".format(*library().Sys.getVersion())


class _Shell:
    """The context of both the Mat and the PC."""

    operator: Action | None = None
    preconditioner: Action | None = None
    failure: BaseException | None = None

    def __init__(self, team: Team) -> None:
        self.team = team

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        del matrix  # a traceback that held it would put off its end until Python has gone
        self._call(self.operator, x, y)

    def apply(self, shell: Any, x: Any, y: Any) -> None:
        del shell
        self._call(self.preconditioner, x, y)

    def _call(self, action: Any, x: Any, y: Any) -> None:
        """An exception must not unwind through PETSc. A NaN ends the solve instead, and it is raised after."""
        try:
            if self.failure is None:
                with profiling.stage("gmres"):
                    return action(x.array_r, y.array)
        except BaseException as error:
            self.failure = error
            if self.team.size > 1 and not isinstance(error, Interrupted):
                # This rank has left a collective in which the others are waiting.
                traceback.print_exc()
                self.team.comm.Abort(1)
        y.array[:] = np.nan


class PetscKrylov:
    name = "petsc"

    def __init__(self, team: Team) -> None:
        is_started = "petsc4py.PETSc" in sys.modules
        if (team.any(is_started) or team.size < world().size) and not is_started:
            _start_alone()
        elif not is_started:
            _initialize([])
        self._petsc, self.number = library(), next(_numbers)
        self._shell = _Shell(team)
        # petsc4py takes none of the subclasses of mpi4py's communicator.
        self._comm = self._petsc.COMM_SELF if team.comm is None else type(alone())(team.comm)
        self._objects: list[Any] = []
        options = self._petsc.Options()
        readers = {"rtol": options.getReal, "atol": options.getReal, "max_it": options.getInt}
        self._given = {name: read(f"ksp_{name}") for name, read in readers.items() if options.hasName(f"ksp_{name}")}
        self._given |= {"atol": 0.0} if "rtol" in self._given and "atol" not in self._given else {}

    def solve(
        self,
        operator: Action,
        preconditioner: Action,
        right: np.ndarray,
        goal: float,
        limit: int,
        restart: int,
        flexible: bool,
    ) -> tuple[np.ndarray, int, float]:
        if not self._objects:
            self._create(len(right), restart, flexible)
        ksp, _, x, b = self._objects
        solution = np.zeros_like(right)
        shell = self._shell
        shell.operator, shell.preconditioner, shell.failure = operator, preconditioner, None
        x.placeArray(solution)
        b.placeArray(right)
        ksp.setTolerances(**{"rtol": 0.0, "atol": goal, "max_it": limit} | self._given)
        try:
            with profiling.stage(profiling.IN_PETSC):
                ksp.solve(b, x)
        except self._petsc.Error:
            if shell.failure is None:
                raise
        finally:
            shell.operator = shell.preconditioner = None
            x.resetArray()
            b.resetArray()
        if shell.failure is not None:
            raise shell.failure
        reasons = self._petsc.KSP.ConvergedReason
        broke = ksp.getConvergedReason() in (reasons.DIVERGED_NANORINF, reasons.DIVERGED_PCSETUP_FAILED)
        return solution, ksp.getIterationNumber(), np.inf if broke else ksp.getResidualNorm()

    def _create(self, size: int, restart: int, flexible: bool) -> None:
        petsc, sizes = self._petsc, (size, None)
        require_indices(int(self._shell.team.sum(size)), petsc.IntType)
        matrix = petsc.Mat().createPython((sizes, sizes), self._shell, comm=self._comm)
        matrix.setUp()
        ksp = petsc.KSP().create(self._comm)
        ksp.setOperators(matrix)
        # Twice the memory saves the last application of the preconditioner, and its rounding errors.
        ksp.setType("fgmres" if flexible else "gmres")
        ksp.setGMRESRestart(restart)
        ksp.setPCSide(petsc.PC.Side.RIGHT)
        (shell := ksp.getPC()).setType("python")
        shell.setPythonContext(self._shell)
        shell.destroy()  # only our reference to it
        _open.add(self)
        # These only ever stand for the caller's arrays, so their own is never touched, and takes no memory.
        unused = np.empty(size)
        self._objects = [ksp, matrix, *(petsc.Vec().createWithArray(unused, sizes, comm=self._comm) for _ in range(2))]
        ksp.setFromOptions()

    def close(self) -> None:
        _open.discard(self)
        while self._objects:
            self._objects.pop(0).destroy()
