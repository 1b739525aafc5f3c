"""The program: start MPI and PETSc, run one command, and end every rank with one message and one status."""

import contextlib
import gc
import importlib.machinery
import importlib.util
import io
import logging
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from newtori import threads
from newtori.cli.arguments import parse
from newtori.cli.progress import heartbeat, say
from newtori.errors import InputError, NoTorus
from newtori.interruption import Interrupted
from newtori.log import log, muted

# The function of each command that is not `command` in the module of its name.
_FUNCTIONS = {"continue": "family:continue_family", "branch": "family:branch"}
_FUNCTIONS |= {name: f"results:{name}" for name in ("info", "verify", "stability", "manifold")}
_FUNCTIONS |= {name: f"outputs:{name}" for name in ("plot", "export", "connect")}
_SOLVING = ("solve", "continue", "branch", "manifold", "connect", "verify", "stability", "bench", "versions")
_WAIT_SECONDS = 5.0  # for the other ranks to fail as well


def run() -> NoReturn:
    threads.defer()
    gc.disable()  # imports make many objects, and no garbage
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # idle BLAS threads would spin on other ranks' cores
    warnings.filterwarnings("ignore", "suspicious MPI execution")  # mpi4py's, on every rank; `world` says it once
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    _import_pyfftw_lazily()
    status = main(sys.argv[1:], after_imports=_start_collecting)
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:  # Python would try again as it exits, and change the status
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    gc.freeze()  # which spares the search for cycles at exit
    sys.exit(status)


def _import_pyfftw_lazily() -> None:
    """Its `interfaces` import SciPy's FFT, which would take a fifth of a small run. They load if a model uses them."""
    spec: Any = importlib.util.find_spec("pyfftw")
    part: Any = importlib.machinery.PathFinder.find_spec("pyfftw.interfaces", spec.submodule_search_locations)
    part.loader = importlib.util.LazyLoader(part.loader)
    package, interfaces = (
        sys.modules.setdefault(each.name, importlib.util.module_from_spec(each)) for each in (spec, part)
    )
    vars(package)["interfaces"] = interfaces
    part.loader.exec_module(interfaces)
    spec.loader.exec_module(package)


def _start_collecting() -> None:
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()


def main(words: Sequence[str], after_imports: Callable[[], None] = lambda: None) -> int:
    """Runs one command, and returns the exit status. Collective."""
    from newtori.grid.team import Team, launched_world, speaks
    from newtori.linear import backend

    comm, leads = None, speaks()
    try:
        try:
            with contextlib.redirect_stdout(sys.stdout if leads else io.StringIO()):  # for --help and --version
                arguments, petsc_options = parse(words)
        except InputError:
            with muted():
                comm = launched_world()  # so that all ranks end together
            raise
        with _logging(leads, arguments.quiet):
            team = Team.of(comm := launched_world())
        leads = team.leads
        beating = contextlib.nullcontext() if arguments.quiet or not leads else heartbeat()
        with _logging(leads, arguments.quiet), _petsc_errors_as_input(petsc_options), beating:
            if arguments.command in _SOLVING or petsc_options:
                backend.start(petsc_options)
            module, function = _FUNCTIONS.get(arguments.command, f"{arguments.command}:command").split(":")
            command = getattr(importlib.import_module(f"newtori.cli.{module}"), function)
            after_imports()
            return command(arguments, team) or 0  # most return nothing, and fail by raising
    except (InputError, NoTorus, MemoryError, KeyboardInterrupt, Interrupted) as error:
        status = 1 if isinstance(error, NoTorus | KeyboardInterrupt | Interrupted) else 2
        together = _all_arrive(comm)
        if leads or not together:
            with contextlib.suppress(OSError):
                print(f"newtori: {_explanation(error)}", file=sys.stderr, flush=True)
        elif comm is None:
            time.sleep(1)  # the launcher ends the job at the first exit, perhaps before the leader has spoken
        if not together:
            comm.Abort(status)  # type: ignore[union-attr]
        return status
    except BrokenPipeError:
        return 0
    except Exception:
        if comm is None or comm.size == 1:
            raise
        traceback.print_exc()
        return comm.Abort(1)


@contextlib.contextmanager
def _petsc_errors_as_input(petsc_options: Sequence[str]) -> Iterator[None]:
    """An error of PETSc's is bad input if the user has given it options."""
    given = " ".join([*petsc_options, os.environ.get("PETSC_OPTIONS", "")]).strip()
    try:
        yield
    except Exception as error:
        if not given or not type(error).__module__.startswith("petsc4py"):
            raise
        reason = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
        traceback.clear_frames(error.__traceback__)  # their PETSc objects must not outlive PETSc
        raise InputError(f"PETSc fails with the options {given}: {reason}") from None


def _explanation(error: BaseException) -> str:
    if isinstance(error, NoTorus):
        return f"{error.status}: {error.detail}.\n{error.advice}"
    if isinstance(error, MemoryError):
        return "error: out of memory. Use a coarser grid, or more machines"
    return "interrupted" if isinstance(error, KeyboardInterrupt | Interrupted) else f"error: {error}"


def _all_arrive(comm: Any) -> bool:
    """Whether all the other ranks get here too, within _WAIT_SECONDS."""
    if comm is None or comm.size == 1:
        return True
    request, deadline = comm.Ibarrier(), time.monotonic() + _WAIT_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextlib.contextmanager
def _logging(leads: bool, quiet: bool) -> Iterator[None]:
    handlers, propagates, level = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [_Lines() if leads else logging.NullHandler()], False
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        yield
    finally:
        log.handlers, log.propagate = handlers, propagates
        log.setLevel(level)
