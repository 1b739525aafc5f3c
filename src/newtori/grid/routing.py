"""Irregular exchanges: sending each item to the rank that needs it."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from newtori import profiling
from newtori.grid.layout import Layout
from newtori.grid.team import Team, split


class Exchange:
    """Sends item j of this rank to rank `owners`[j], and back. Items run along the last axis. Collective."""

    def __init__(self, team: Team, owners: np.ndarray) -> None:
        self.team = team
        if team.size > 1:
            self._order = np.argsort(owners, kind="stable")
            self._sent = np.bincount(owners, minlength=team.size)
            self._received = np.empty_like(self._sent)
            team.comm.Alltoall(self._sent, self._received)

    def forward(self, items: np.ndarray) -> np.ndarray:
        if self.team.size == 1:
            return items
        return np.moveaxis(self._all_to_all(np.moveaxis(items, -1, 0)[self._order], self._sent, self._received), 0, -1)

    def backward(self, items: np.ndarray) -> np.ndarray:
        if self.team.size == 1:
            return items
        returned = self._all_to_all(np.moveaxis(items, -1, 0), self._received, self._sent)
        result = np.empty(items.shape[:-1] + returned.shape[:1], returned.dtype)
        np.moveaxis(result, -1, 0)[self._order] = returned
        return result

    def _all_to_all(self, items: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        """For items along the first axis. MPI counts whole items, since their numbers may not fit in 32 bits."""
        from mpi4py import MPI

        with profiling.phase("transpose"):
            source, target = np.ascontiguousarray(items), np.empty((received.sum(), *items.shape[1:]), items.dtype)
            if not (size := items.itemsize * math.prod(items.shape[1:])):
                return target
            item = MPI.BYTE.Create_contiguous(size).Commit()
            try:
                self.team.comm.Alltoallv([source, sent, item], [target, received, item])
            finally:
                item.Free()
            away = np.delete(sent, self.team.rank)
            profiling.traffic.update(exchanges=1, messages=np.count_nonzero(away), bytes=int(away.sum()) * size)
            return target


class Scatter:
    """Puts item j of this rank at `places`[j] of an array that the ranks share by `bounds`, and back. Collective."""

    def __init__(self, team: Team, places: np.ndarray, bounds: np.ndarray) -> None:
        self._exchange = Exchange(team, owners_of(places, bounds))
        self.mine = range(*bounds[team.rank : team.rank + 2])
        self._slots = self._exchange.forward(places) - self.mine.start

    def forward(self, items: np.ndarray) -> np.ndarray:
        """(count, items) → (count, this rank's places), with zeros where no item goes."""
        result = np.zeros((len(items), len(self.mine)), items.dtype)
        result[:, self._slots] = self._exchange.forward(items)
        return result

    def backward(self, items: np.ndarray) -> np.ndarray:
        return self._exchange.backward(items[:, self._slots])


def owners_of(index: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The rank that owns each index, where rank r owns bounds[r] ≤ index < bounds[r + 1]."""
    return np.searchsorted(bounds, index, side="right") - 1


def resample(coefficients: np.ndarray, old: Layout, new: Layout) -> np.ndarray:
    """The same series on another grid, padded with zeros or cut. Collective."""
    if (old.shape, old.modes, old.is_spread, old.has_rows) == (new.shape, new.modes, new.is_spread, new.has_rows):
        return coefficients
    if old.axes > 1 and not (old.has_rows and new.has_rows):
        return _mode_by_mode(coefficients, old, new)
    trailing = [k[0] for k in old.wavenumbers[-len(old.column_shape) :]]
    limits = np.minimum(old.modes, new.modes)
    shared = np.all([abs(k) < n for k, n in zip(trailing, limits[-len(trailing) :], strict=True)], axis=0)
    column = np.ravel_multi_index([k[shared] for k in trailing], new.column_shape, mode="wrap")
    rows = np.arange(1 - limits[0], limits[0]) if old.axes > 1 else np.arange(1)
    exchange = Exchange(old.team, owners_of(column, new.column_bounds))
    result = new.zeros(len(coefficients))
    moved = exchange.forward(coefficients[:, rows[:, None], np.flatnonzero(shared)])
    result[:, rows[:, None], exchange.forward(column) - new.columns.start] = moved
    return result


def _mode_by_mode(coefficients: np.ndarray, old: Layout, new: Layout) -> np.ndarray:
    """The same as `resample`, where a mode may leave the others of its column."""
    k = np.array([np.broadcast_to(k, old.spectral_shape).ravel() for k in old.wavenumbers]).T
    shared = np.flatnonzero(old.kept.ravel() & new.stores(k))
    (row, column), result = new.locate(k[shared]), new.zeros(len(coefficients))
    exchange = Exchange(old.team, owners_of(column, new.column_bounds))
    row, column = exchange.forward(np.array([row, column]))
    flat = coefficients.reshape(len(coefficients), len(k))
    result[:, row, column - new.columns.start] = exchange.forward(flat[:, shared])
    return result


def modulated(
    coefficients: np.ndarray, old: Layout, new: Layout, matrix: np.ndarray, wave: Any = 0, factor: complex = 1.0
) -> np.ndarray:
    """The coefficients on the new grid of Re(factor · u(matrix · s) · exp(i wave·s)), given those of u on the old.

    `matrix` (old axes, new axes) and `wave` (new axes,) hold integers. Collective.
    """
    kept = np.array([np.broadcast_to(k, old.spectral_shape)[old.kept] for k in old.wavenumbers], int)
    k = kept.reshape(old.axes, np.count_nonzero(old.kept)).T @ np.asarray(matrix, int)
    terms, result = (coefficients * (old.weights / 4))[:, old.kept], new.zeros(len(coefficients))
    for sign, outer in itertools.product((1, -1), repeat=2):
        at = outer * (sign * k + np.asarray(wave, int))
        stored = new.stores(at)
        (row, column), values = new.locate(at[stored]), factor * (terms if sign > 0 else terms.conj())[:, stored]
        exchange = Exchange(old.team, owners_of(column, new.column_bounds))
        places = exchange.forward(row), exchange.forward(column) - new.columns.start
        np.add.at(np.moveaxis(result, 0, -1), places, exchange.forward(values if outer > 0 else values.conj()).T)
    return result


def gather(team: Team, parts: np.ndarray) -> np.ndarray:
    """The whole of an array that is split along its last axis, on every rank. Collective."""
    return parts if team.size == 1 else team.concatenated(parts)


def dealt_out(team: Team, work: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """`work(*arrays)`, which acts item by item along the last axis of arrays that all ranks have. Each rank does a
    share, and gets the whole result. A failure is raised on every rank. Collective."""
    mine = team.share(arrays[0].shape[-1])
    with team.agreement():
        part = work(*(array[..., mine] for array in arrays))
    return gather(team, part)


def in_slabs(layout: Layout, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values (..., points) dealt out by whole rows of the first axis, and each rank's bounds in those. Collective."""
    if layout.has_rows or layout.axes <= 1:
        return values, layout.slab_bounds
    bounds = split(layout.shape[0], layout.team.size)
    rows = np.arange(layout.slab.start, layout.slab.stop) // (layout.size // layout.shape[0])
    return Exchange(layout.team, owners_of(rows, bounds)).forward(values), bounds


def share_out(layout: Layout, work: Callable[..., tuple], *arrays: np.ndarray) -> tuple:
    """`work(*arrays)`, which acts point by point along the last axis, with every rank busy.

    A circle's points are dealt out and collected again. A failure is raised on every rank. Collective.
    """
    team = layout.team
    exchange = None
    if not layout.is_spread and team.size > 1:
        exchange = Exchange(team, owners_of(np.arange(layout.points), split(layout.size, team.size)))
        arrays = tuple(np.ascontiguousarray(exchange.forward(array)) for array in arrays)
    with profiling.phase("map"), team.agreement():
        results = work(*arrays)
    if exchange is None:
        return results
    return tuple(part if part is None else np.ascontiguousarray(exchange.backward(part)) for part in results)
