"""Irregular exchanges: sending each item to the rank that needs it."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from newtori import profiling
from newtori.grid.layout import Layout
from newtori.grid.team import Team, split


class Route:
    """Sends item j of this rank to rank `owners`[j], and back. Items run along the last axis. Collective."""

    def __init__(self, team: Team, owners: np.ndarray) -> None:
        self.team = team
        if team.size > 1:
            self._order = np.argsort(owners, kind="stable")
            self._sent = np.bincount(owners, minlength=team.size)
            self._received = np.array(team.comm.alltoall(self._sent.tolist()))

    def forward(self, items: np.ndarray) -> np.ndarray:
        if self.team.size == 1:
            return items
        return self._exchange(items[..., self._order], self._sent, self._received)

    def backward(self, items: np.ndarray) -> np.ndarray:
        if self.team.size == 1:
            return items
        returned = self._exchange(items, self._received, self._sent)
        result = np.empty(returned.shape, returned.dtype)
        result[..., self._order] = returned
        return result

    def _exchange(self, items: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        with profiling.phase("transpose"):
            source = np.ascontiguousarray(np.moveaxis(items, -1, 0))
            target = np.empty((received.sum(), *items.shape[:-1]), items.dtype)
            width = int(np.prod(items.shape[:-1]))
            self.team.comm.Alltoallv([source, sent * width], [target, received * width])
            away = np.delete(sent, self.team.rank)
            profiling.traffic.update(
                exchanges=1, messages=np.count_nonzero(away), bytes=away.sum() * width * items.itemsize
            )
            return np.moveaxis(target, 0, -1)


def owners_of(index: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.searchsorted(bounds, index, side="right") - 1


def resample(coefficients: np.ndarray, old: Layout, new: Layout) -> np.ndarray:
    """The same series on another grid, padded with zeros or cut. Collective."""
    if (old.shape, old.modes, old.is_spread) == (new.shape, new.modes, new.is_spread):
        return coefficients
    if old.axes > 1 and not (old.has_rows and new.has_rows):
        return modulated(coefficients, old, new, np.eye(old.axes, dtype=int))
    trailing = [k[0] for k in old.wavenumbers[-len(old.column_shape) :]]
    limits = np.minimum(old.modes, new.modes)
    shared = np.all([abs(k) < n for k, n in zip(trailing, limits[-len(trailing) :], strict=True)], axis=0)
    column = np.ravel_multi_index([k[shared] for k in trailing], new.column_shape, mode="wrap")
    rows = np.arange(1 - limits[0], limits[0]) if old.axes > 1 else np.arange(1)
    route = Route(old.team, owners_of(column, new.column_bounds))
    result = new.zeros(len(coefficients))
    moved = route.forward(coefficients[:, rows[:, None], np.flatnonzero(shared)])
    result[:, rows[:, None], route.forward(column) - new.columns.start] = moved
    return result


def modulated(
    coefficients: np.ndarray, old: Layout, new: Layout, matrix: np.ndarray, wave: Any = 0, factor: complex = 1.0
) -> np.ndarray:
    """The series of Re(factor · u(matrix · s) · exp(i wave·s)) on the new grid, for integers. Collective."""
    kept = np.array([np.broadcast_to(k, old.spectral_shape)[old.kept] for k in old.wavenumbers], int)
    k = kept.reshape(old.axes, np.count_nonzero(old.kept)).T @ np.asarray(matrix, int)
    terms, result = (coefficients * (old.weights / 4))[:, old.kept], new.zeros(len(coefficients))
    for sign, outer in itertools.product((1, -1), repeat=2):
        at = outer * (sign * k + np.asarray(wave, int))
        stored = new.stores(at)
        (row, column), values = new.locate(at[stored]), factor * (terms if sign > 0 else terms.conj())[:, stored]
        route = Route(old.team, owners_of(column, new.column_bounds))
        places = route.forward(row), route.forward(column) - new.columns.start
        np.add.at(np.moveaxis(result, 0, -1), places, route.forward(values if outer > 0 else values.conj()).T)
    return result


def gather(team: Team, parts: np.ndarray) -> np.ndarray:
    """The whole of an array that is split along its last axis, on every rank. Collective."""
    return parts if team.size == 1 else team.concatenated(parts)


def in_slabs(layout: Layout, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values (..., points) dealt out by whole rows of the first axis, and each rank's bounds in those. Collective."""
    if layout.has_rows or layout.axes <= 1:
        return values, layout.slab_bounds
    bounds, rows = (
        split(layout.shape[0], layout.team.size),
        np.arange(layout.slab.start, layout.slab.stop) // (layout.size // layout.shape[0]),
    )
    return Route(layout.team, owners_of(rows, bounds)).forward(values), bounds


def share_out(layout: Layout, work: Callable[..., tuple], *arrays: np.ndarray) -> tuple:
    """`work(*arrays)`, which acts point by point along the last axis, with every rank busy.

    A circle's points are dealt out and collected again. A failure is raised on every rank. Collective.
    """
    team = layout.team
    route = None
    if not layout.is_spread and team.size > 1:
        route = Route(team, owners_of(np.arange(layout.points), split(layout.size, team.size)))
        arrays = tuple(np.ascontiguousarray(route.forward(array)) for array in arrays)
    with profiling.phase("map"), team.agreement():
        results = work(*arrays)
    if route is None:
        return results
    return tuple(part if part is None else np.ascontiguousarray(route.backward(part)) for part in results)
