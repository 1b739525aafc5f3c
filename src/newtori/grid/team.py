"""The ranks that work on one torus: an MPI communicator, or one process without MPI."""

from __future__ import annotations

import math
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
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
    return launched()[0] <= (1 if _is_unmanaged() else 0)


def _is_unmanaged() -> bool:
    """Whether Slurm has started this task without a process manager, through which MPI could find the others."""
    return "SLURM_STEP_NUM_TASKS" in os.environ and not os.environ.keys() & _MANAGED


def _is_from_srun() -> bool:
    """Whether srun itself has started this task, and no mpiexec inside a job of Slurm's."""
    return "SLURM_STEP_NUM_TASKS" in os.environ and not os.environ.keys() & {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"}


def _is_in_slurms_shell() -> bool:
    """`srun -n 4 --pty bash` gives its first task a shell, in which each command is alone. So is the first task of any
    step that has no process manager; there the second says what is wrong."""
    if os.environ.get("SLURM_PROCID", "0") != "0" or not _is_from_srun():
        return False
    if not os.environ.keys() & {"PMI_SIZE", "PMIX_RANK"}:
        return True
    with suppress(OSError), open("/dev/tty"):  # the tasks of a further srun inherit the variable, but no terminal
        return "SLURM_PTY_PORT" in os.environ
    return False


def world() -> Any:
    """MPI's world communicator, or None without a working mpi4py."""
    return _started()[0]


def launched_world() -> Any:
    """The same, for work that all the launcher's processes are to share. Refuses if MPI does not join them."""
    (comm, lack), size = _started(), launched()[1]
    if size > 1 and comm is None:
        raise InputError(f"started on {size} ranks, but {lack}: {GET_MPI}")
    if size > 1 and comm.size == 1:
        from mpi4py import MPI

        raise InputError(
            f"the launcher started {size} ranks, but each runs alone: it does not match the MPI of mpi4py "
            f"({MPI.get_vendor()[0]}). Use the mpiexec of that MPI, or ./run"
        )
    return comm


def _default_communicator() -> Any:
    """The world. The tasks of an srun that MPI does not join are a task farm, in which each works alone."""
    if not _is_from_srun():
        return launched_world()
    if (comm := world()) is None or comm.size == 1:
        _announce_farm()
    return comm


@cache
def _announce_farm() -> None:
    if launched()[1] > 1 and speaks():
        log.warning("MPI does not join the %d tasks of this srun, so each solves by itself", launched()[1])


@cache
def _started() -> tuple[Any, str]:
    """The world communicator, or None and the reason."""
    changes, is_apart = dict[str, str | None](), _is_in_slurms_shell() or _is_unmanaged()
    if is_apart:  # or else Open MPI would abort, for lack of a process manager
        changes |= {name: None for name in os.environ if name.startswith(("SLURM_", "PMI_", "PMIX_"))}
    if is_apart or (launched()[1] == 1 and "PMIX_RANK" not in os.environ):
        # A lone Open MPI process starts a daemon and probes the network, for 0.3 s, unless told not to.
        quick = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
        quick["HWLOC_COMPONENTS"] = "-linuxio,-pci,-opencl,-gl"  # and it looks for devices
        changes |= {name: value for name, value in quick.items() if name not in os.environ}
    try:
        with _environment(changes):
            from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "mpi4py":
            return None, "mpi4py and PETSc are not installed"
        lack = "MPI cannot be loaded ({})".format(str(error).partition("\n")[0])
        if launched()[1] == 1:
            log.warning("%s, so this runs on one process", lack)
        return None, lack
    return MPI.COMM_WORLD, ""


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
    """Methods are collective unless they say otherwise.

    If it `spreads_circles`, its ranks share a circle, and not only a higher torus.
    """

    def __init__(self, comm: Any, spreads_circles: bool = False) -> None:
        self.comm, self.spreads_circles = comm, spreads_circles
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.leads = self.rank == 0

    @classmethod
    def of(cls, comm: Any = None) -> Team:
        """The ranks of a user's communicator, by default the world's, on a duplicate of it."""
        comm = _default_communicator() if comm is None else comm
        return cls(comm if comm is None or comm.size == 1 else _duplicate(comm))

    def spreading(self, circles: bool) -> Team:
        return self if circles == self.spreads_circles else Team(self.comm, circles)

    def _reduce(self, values: Any, operation: str) -> Any:
        if self.size == 1:
            return values
        from mpi4py import MPI

        total = np.array(values, dtype=np.result_type(values, float), order="C")
        profiling.traffic["reductions"] += 1
        for piece in _pieces(total.reshape(-1)):
            self.comm.Allreduce(MPI.IN_PLACE, piece, getattr(MPI, operation))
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
        for piece in _pieces(data):
            self.comm.Bcast(piece, root)

    def allgather(self, value: T) -> list[T]:
        """The values of all ranks, in order, on every rank. Each must be small."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def send(self, rank: int, *arrays: np.ndarray) -> None:
        """Sends real arrays to a rank, which must `receive` them. Only those two take part."""
        for piece in _pieces(np.concatenate([np.ravel(array) for array in arrays], dtype=float)):
            self.comm.Send(piece, rank)

    def receive(self, rank: int, *shapes: tuple[int, ...]) -> list[np.ndarray]:
        """The arrays of these shapes that a rank sends."""
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        for piece in _pieces(flat := np.empty(ends[-1])):
            self.comm.Recv(piece, rank)
        return [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), shapes, strict=True)]

    def share(self, count: int) -> slice:
        """This rank's part of so many items, if they are dealt out evenly. Local."""
        return slice(*map(int, split(count, self.size)[self.rank : self.rank + 2]))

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

    def each(self, works: Sequence[Callable[[], T]]) -> list[T]:
        """Runs each of the `works` on one rank, and shares their results or the first exception."""
        bounds = split(len(works), self.size)
        with self.agreement():
            mine = [work() for work in works[self.share(len(works))]]
        return [result for rank in np.flatnonzero(np.diff(bounds)) for result in self.broadcast(mine, int(rank))]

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


ALONE = Team(None)  # one rank by itself, for which nothing is collective


def _pieces(flat: np.ndarray) -> list[np.ndarray]:
    """Views that cover a flat array, each of which fits in one message."""
    length = max(MESSAGE_LIMIT // flat.itemsize, 1)
    return [flat[start : start + length] for start in range(0, len(flat), length)]


def _bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
