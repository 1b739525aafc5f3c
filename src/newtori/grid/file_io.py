"""Writing to one file from all ranks at once, by MPI-IO. Everything here is collective, and raises OSError on all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from newtori.grid.team import Team

_BATCH = 2**26  # bytes that a rank writes at once


def is_shared(team: Team, path: Path) -> bool:
    """Whether all ranks can open the file that the leader has just made, as they can on a shared file system."""
    if team.any(":" in str(path) or not os.access(path, os.W_OK)):  # before a colon, MPI-IO expects a driver's name
        return False
    try:
        with opened(team, path):
            return True
    except OSError:
        return False


class SharedFile:
    """An existing file that has its final size. Failures are kept for the end, since the other ranks go on writing."""

    def __init__(self, team: Team, file: Any) -> None:
        self._team, self._file, self.failure = team, file, ""

    def write_columns(self, offset: int, columns: np.ndarray, first: int, width: int) -> None:
        """This rank's columns, from the `first`, of a matrix of this `width` that is stored from the byte `offset`."""
        from mpi4py import MPI

        (rows, count), size = columns.shape, columns.itemsize
        item = MPI.BYTE.Create_contiguous(size).Commit()
        height = max(_BATCH // (size * max(int(self._team.max(count)), 1)), 1)
        for top in range(0, rows, height):
            block = np.ascontiguousarray(columns[top : top + height])
            pattern = item.Create_hvector(len(block), max(count, 1), width * size).Commit()
            with self._noting_failure():
                self._file.Set_view(offset + (top * width + first) * size, item, pattern)
            with self._noting_failure():
                self._file.Write_all([block, block.size, item], status := MPI.Status())
                self._require(status.Get_count(item) == block.size)
            pattern.Free()
        item.Free()

    def copy_from(self, source: Path, size: int) -> None:
        """The first `size` bytes of another file, a share on each rank."""
        from mpi4py import MPI

        mine = self._team.share(size)
        with self._noting_failure(), open(source, "rb") as old:
            old.seek(mine.start)
            for start in range(mine.start, mine.stop, _BATCH):
                data = old.read(length := min(_BATCH, mine.stop - start))
                self._file.Write_at(start, data, status := MPI.Status())
                self._require(status.Get_count() == length)

    def close(self) -> None:
        for step in (self._file.Sync, self._file.Close):
            with self._noting_failure():
                step()

    def _require(self, is_complete: bool) -> None:
        if not is_complete:
            raise OSError("a rank could not write all its part")

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        from mpi4py import MPI

        try:
            yield
        except (MPI.Exception, OSError) as error:
            self.failure = self.failure or str(error)


@contextmanager
def opened(team: Team, path: Path) -> Iterator[SharedFile]:
    from mpi4py import MPI

    try:
        file = SharedFile(team, MPI.File.Open(team.comm, str(path), MPI.MODE_WRONLY))
    except MPI.Exception as error:
        raise OSError(str(error)) from None
    try:
        yield file
    finally:
        file.close()
    with team.agreement():
        if file.failure:
            raise OSError(file.failure)
