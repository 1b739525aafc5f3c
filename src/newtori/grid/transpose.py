"""The all-to-all between slabs of rows and slabs of columns."""

import weakref
from typing import Any

import numpy as np

from newtori import profiling
from newtori.grid.team import Team


class Transpose:
    """Moves real or complex arrays between (count, my rows, all columns) and (count, all rows, my columns).

    A rank copies its own block itself, because MPI would pack and unpack it. Subarray datatypes describe
    the other blocks, so no count can overflow 32 bits.
    """

    def __init__(self, team: Team, row_bounds: np.ndarray, column_bounds: np.ndarray) -> None:
        self.team = team
        self._bounds = {1: row_bounds, 2: column_bounds}
        self._mine = {axis: slice(*bounds[team.rank : team.rank + 2]) for axis, bounds in self._bounds.items()}
        self._blocks: dict[tuple[tuple[int, ...], int], tuple[list[int], list[Any]]] = {}
        weakref.finalize(self, _free, self._blocks)

    def to_columns(self, rows: np.ndarray, columns: np.ndarray) -> None:
        with profiling.phase("transpose"):
            self._exchange(rows, 2, columns, 1)
            columns[:, self._mine[1]] = rows[:, :, self._mine[2]]

    def to_rows(self, columns: np.ndarray, rows: np.ndarray) -> None:
        with profiling.phase("transpose"):
            self._exchange(columns, 1, rows, 2)
            rows[:, :, self._mine[2]] = columns[:, self._mine[1]]

    def _exchange(self, source: np.ndarray, cut: int, target: np.ndarray, joined: int) -> None:
        if self.team.size == 1:
            return
        origin = [0] * self.team.size
        sent, sent_types = self._describe(source, cut)
        received, received_types = self._describe(target, joined)
        self.team.comm.Alltoallw([source, (sent, origin), sent_types], [target, (received, origin), received_types])
        profiling.traffic["exchanges"] += 1
        profiling.traffic["messages"] += sum(sent)
        profiling.traffic["bytes"] += sum(n * kind.size for n, kind in zip(sent, sent_types, strict=True))

    def _describe(self, array: np.ndarray, axis: int) -> tuple[list[int], list[Any]]:
        """For each rank, the count (0 or 1) and the datatype of its block along `axis`."""
        from mpi4py import MPI

        shape = array.shape  # one instance moves one type of number
        if (shape, axis) not in self._blocks:
            counts, kinds = [], []
            for rank in range(self.team.size):
                start, size = [0, 0, 0], list(shape)
                start[axis], stop = map(int, self._bounds[axis][rank : rank + 2])
                size[axis] = stop - start[axis]
                counts.append(int(rank != self.team.rank and min(size) > 0))
                item = MPI.C_DOUBLE_COMPLEX if np.iscomplexobj(array) else MPI.DOUBLE
                kinds.append(item.Create_subarray(shape, size, start).Commit() if counts[-1] else item)
            self._blocks[shape, axis] = counts, kinds
        return self._blocks[shape, axis]


def _free(blocks: dict[Any, tuple[list[int], list[Any]]]) -> None:
    for counts, kinds in blocks.values():
        from mpi4py import MPI

        for count, kind in zip(counts, kinds, strict=True):
            if count and not MPI.Is_finalized():
                kind.Free()
