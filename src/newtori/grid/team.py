"""The ranks that work on one torus: an MPI communicator, or one process without MPI."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from newtori import interruption, profiling, threads
from newtori.errors import InputError
from newtori.log import log

T = TypeVar("T")

_SHORT = 2**16  # bytes that go along with their own length
MESSAGE_LIMIT = 2**30  # bytes. MPI counts them in 32 bits
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_MANAGED = {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK"}
GET_MPI = 'install the extra, as in `pip install ".[mpi]"`, or use ./run, which sets up both'


def launched() -> tuple[int, int]:
    """This process's rank and the number of ranks, as the launcher's environment gives them."""
    for rank, size in _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and not (size != "OMPI_COMM_WORLD_SIZE" and _is_in_slurms_shell()):
            return int(os.environ.get(rank, 0)), int(os.environ[size])
    return 0, 1


def speaks() -> bool:
    """Whether this process reports a failure to start. Where Slurm's first task runs alone, that is the second."""
    is_unmanaged = "SLURM_STEP_NUM_TASKS" in os.environ and not os.environ.keys() & _MANAGED
    return launched()[0] <= (1 if is_unmanaged else 0)


def _is_in_slurms_shell() -> bool:
    """`srun -n 4 --pty bash` gives its first task a shell, in which each command is alone. So is the first task of any
    step that has no process manager; there the second says what is wrong."""
    if os.environ.get("SLURM_PROCID", "0") != "0" or "SLURM_STEP_NUM_TASKS" not in os.environ:
        return False
    if os.environ.keys() & {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"}:  # an mpiexec has been run in it
        return False
    if not os.environ.keys() & {"PMI_SIZE", "PMIX_RANK"}:
        return True
    with suppress(OSError), open("/dev/tty"):  # the tasks of a further srun inherit the variable, but no terminal
        return "SLURM_PTY_PORT" in os.environ
    return False


@cache
def world() -> Any:
    """MPI's world communicator, or None without a working mpi4py. Refuses a launcher that MPI does not notice."""
    size, changes = launched()[1], dict[str, str | None]()
    if _is_in_slurms_shell():
        changes |= {name: None for name in os.environ if name.startswith(("SLURM_", "PMI_", "PMIX_"))}
    if size == 1 and ("PMIX_RANK" not in os.environ or changes):
        # A lone Open MPI process starts a daemon and probes the network, for 0.3 s, unless told not to.
        quick = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
        quick["HWLOC_COMPONENTS"] = "-linuxio,-pci,-opencl,-gl"  # and it looks for devices
        changes |= {name: value for name, value in quick.items() if name not in os.environ}
    try:
        with _environment(changes):
            from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == "mpi4py"
        reason = str(error).partition("\n")[0]
        lack = "mpi4py and PETSc are not installed" if is_absent else f"MPI cannot be loaded ({reason})"
        if size > 1:
            raise InputError(f"started on {size} ranks, but {lack}: {GET_MPI}") from None
        log.log(10 if is_absent else 30, "%s, so this runs on one process", lack)
        return None
    if size > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {size} ranks, but each runs alone: it does not match the MPI of mpi4py "
            f"({MPI.get_vendor()[0]}). Use the mpiexec of that MPI, or ./run"
        )
    return MPI.COMM_WORLD


def alone() -> Any:
    """The communicator of this rank by itself."""
    from mpi4py import MPI

    return MPI.COMM_SELF


@contextmanager
def _environment(changes: dict[str, str | None]) -> Iterator[None]:
    """Sets these environment variables for the block. None removes one."""

    def apply(values: dict[str, str | None]) -> None:
        for name, value in values.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})

    before = {name: os.environ.get(name) for name in changes}
    apply(changes)
    try:
        yield
    finally:
        apply(before)


def _duplicate(comm: Any) -> Any:
    """A duplicate, so that our messages never meet the user's. It is made once, and freed along with the original."""
    if comm.Get_attr(_key()) is None:
        comm.Set_attr(_key(), comm.Dup())
    return comm.Get_attr(_key())


@cache
def _key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def split(total: int, parts: int) -> np.ndarray:
    """The parts + 1 bounds of nearly equal shares. Shares may be empty, but the first is not."""
    return -(-total * np.arange(parts + 1) // parts)


class Team:
    """Every method is collective. If it `spreads_circles`, its ranks share a circle, and not only a higher torus."""

    def __init__(self, comm: Any, spreads_circles: bool = False) -> None:
        self.comm, self.spreads_circles = comm, spreads_circles
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.leads = self.rank == 0

    @classmethod
    def of(cls, comm: Any = None) -> Team:
        """The ranks of a user's communicator, by default the world's, on a duplicate of it."""
        comm = world() if comm is None else comm
        return cls(comm if comm is None or comm.size == 1 else _duplicate(comm))

    def spreading(self, circles: bool) -> Team:
        return self if circles == self.spreads_circles else Team(self.comm, circles)

    def _reduce(self, values: Any, operation: str) -> Any:
        if self.size == 1:
            return values
        from mpi4py import MPI

        total = np.array(values, dtype=np.result_type(values, float), order="C")
        profiling.traffic["reductions"] += 1
        self.comm.Allreduce(MPI.IN_PLACE, total, getattr(MPI, operation))
        return total[()]

    def sum(self, values: Any) -> Any:
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Any:
        """NaN counts as infinite, because MPI's maximum may drop it."""
        return self._reduce(np.where(np.isnan(values), np.inf, values)[()], "MAX")

    def any(self, flag: bool) -> bool:
        return bool(self._reduce(float(flag), "MAX"))

    def broadcast(self, value: T, root: int = 0) -> T:
        """The root's value, on every rank. It may have any size: a large object goes in pieces."""
        if self.size == 1:
            return value
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if self.rank == root else b""
        length, short = self.comm.bcast((len(data), data if len(data) <= _SHORT else b""), root)
        if length > _SHORT:
            short = np.frombuffer(data, np.uint8).copy() if self.rank == root else np.empty(length, np.uint8)
            self._broadcast_bytes(short, root)
        return pickle.loads(short)

    def concatenated(self, parts: np.ndarray) -> np.ndarray:
        """All ranks' arrays, joined along the last axis, of any size."""
        counts, own = np.array(self.allgather(parts.shape[-1])), np.ascontiguousarray(np.moveaxis(parts, -1, 0))
        whole, starts = np.empty((counts.sum(), *own.shape[1:]), own.dtype), counts.cumsum() - counts
        if whole.nbytes <= MESSAGE_LIMIT:
            self.comm.Allgatherv(_bytes(own), [_bytes(whole), counts * whole[:1].nbytes])
        else:
            whole[starts[self.rank] :][: len(own)] = own
            for rank, (start, count) in enumerate(zip(starts, counts, strict=True)):
                self._broadcast_bytes(_bytes(whole[start : start + count]), rank)
        return np.ascontiguousarray(np.moveaxis(whole, 0, -1))

    def _broadcast_bytes(self, data: np.ndarray, root: int) -> None:
        for start in range(0, len(data), MESSAGE_LIMIT):
            self.comm.Bcast(data[start : start + MESSAGE_LIMIT], root)

    def allgather(self, value: T) -> list[T]:
        """The values of all ranks, in order, on every rank. Each must be small."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def passed_round(self, array: np.ndarray, ring: np.ndarray) -> np.ndarray:
        """The array of the rank before this one in the `ring` of ranks, whose arrays have one shape. The other ranks
        keep their own."""
        if len(ring) == 1 or self.rank not in ring:
            return array
        place, result = ring.tolist().index(self.rank), np.array(array, order="C")
        self.comm.Sendrecv_replace(result, int(ring[(place + 1) % len(ring)]), source=int(ring[place - 1]))
        return result

    def in_turn(self, value: T) -> Iterator[T]:
        """Yields each rank's value on the leader, one at a time, and nothing elsewhere. Exhaust it."""
        if not self.leads:
            self.comm.ssend(value, 0)
            return
        yield value
        for rank in range(1, self.size):
            yield self.comm.recv(source=rank)

    @contextmanager
    def agreement(self) -> Iterator[None]:
        """An exception in the block, on any rank, is raised on all. The block must not communicate."""
        if self.size == 1:
            yield
            return
        failure = None
        try:
            with interruption.locally(is_allowed=True):
                yield
        except Exception as error:
            failure = error
        if self.any(failure is not None):
            raise next(error for error in self.allgather(_portable(failure)) if error) from failure

    def lead(self, work: Callable[[], T]) -> T:
        """Runs `work` on the leader alone, and shares its result or its exception."""
        with self.agreement():
            result: Any = work() if self.leads else None
        return self.broadcast(result)

    @property
    def neighbours(self) -> int:
        """How many ranks share this rank's machine, itself included."""
        return sum(machine == self._places[self.rank][0] for machine, _ in self._places)

    @cached_property
    def cores(self) -> int:
        """How many cores this rank owns: at most an even share among all the job's ranks on its machine."""
        own = self._places[self.rank]
        others = int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or os.environ.get("MPI_LOCALNRANKS") or 0)
        fair = max((os.cpu_count() or 1) // max(others, 1), 1)
        return min(threads.owned_cores(own, self._places), fair)

    @cached_property
    def _places(self) -> list[threads.Place]:
        return self.allgather(threads.place())


def _bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
