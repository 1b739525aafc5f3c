"""The FFT of a grid whose points and modes are dealt out as flat lists: a large system's circle, or a torus on more
ranks than slabs can use.

With components enough, each rank transforms some of them whole. Else it transforms some lines along each axis in turn.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from newtori.grid.layout import Layout
from newtori.grid.routing import Route, owners_of
from newtori.grid.team import split
from newtori.grid.transpose import Transpose


def is_by_components(shape: Sequence[int], count: int, ranks: int) -> bool:
    """Whether that keeps more ranks busy, or all."""
    return count >= min(ranks, math.prod(shape) // max(shape))


def along_lines(index: np.ndarray, shape: Sequence[int], axis: int) -> np.ndarray:
    """For flat indices into this shape, those in the order line by line along the axis.

    The last axis varies slowest among the others, so that ranks which share its modes exchange only with one another.
    """
    order = _order(len(shape), axis)
    places = np.unravel_index(index, shape)
    return np.ravel_multi_index([places[i] for i in order], [shape[i] for i in order])


def _order(axes: int, axis: int) -> list[int]:
    return [i for i in (axes - 1, *range(axes - 1)) if i != axis] + [axis]


def messages(shape: Sequence[int], count: int, ranks: int) -> list[int]:
    """The most that a rank sends in each exchange of one transform. It needs no such ranks."""
    if is_by_components(shape, count, ranks):
        return [min(count, ranks - 1), ranks - 1]
    half = (*shape[:-1], shape[-1] // 2 + 1)
    index, result = np.arange(math.prod(half)), []
    before = owners_of(index, split(len(index), ranks))
    for axis, n in enumerate(half):
        after = owners_of(along_lines(index, half, axis) // n, split(len(index) // n, ranks))
        pairs = np.unique((before * ranks + after)[before != after])
        result.append(int(np.bincount(pairs // ranks, minlength=1).max()))
        before = after
    return [*result, 2]


class _Move:
    """From the items at `places` of a new order, to each rank's stretch of that order between the `bounds`."""

    def __init__(self, layout: Layout, places: np.ndarray, bounds: np.ndarray) -> None:
        self._route = Route(layout.team, owners_of(places, bounds))
        self.stretch = np.arange(*bounds[layout.team.rank : layout.team.rank + 2])
        self._slots = self._route.forward(places) - bounds[layout.team.rank]

    def forward(self, items: np.ndarray) -> np.ndarray:
        result = np.empty(self._slots.shape + items.shape[:1], items.dtype).T
        result[:, self._slots] = self._route.forward(items)
        return result

    def backward(self, items: np.ndarray) -> np.ndarray:
        return self._route.backward(items[:, self._slots])


class Pencils:
    """Spectra are (count, 1, columns), and values (count, points). Both ways are unnormalised. Collective."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._routes: dict[int, tuple[int, Transpose, Transpose]] = {}

    def inverse(self, spectrum: np.ndarray, values: np.ndarray) -> None:
        from scipy import fft

        layout, count = self.layout, len(values)
        if is_by_components(layout.shape, count, layout.team.size):
            mine, by_modes, by_points = self._route(count)
            modes = np.empty((1, mine, math.prod(layout.column_shape)), complex)
            by_modes.to_rows(spectrum.reshape(1, count, spectrum.shape[-1]), modes)
            whole = fft.irfftn(
                modes.reshape(mine, *layout.column_shape), layout.shape, range(1, layout.axes + 1), "forward"
            )
            return by_points.to_columns(whole.reshape(1, mine, layout.size), values[None])
        work = spectrum[:, 0]
        for axis, (move, n) in enumerate(zip(self._moves, layout.shape, strict=False)):
            lines = move.forward(work).reshape(count, -1, layout.column_shape[axis])
            work = (fft.irfft if axis == layout.axes - 1 else fft.ifft)(lines, n, norm="forward").reshape(count, -1)
        values[...] = self._moves[-1].forward(work)

    def forward(self, values: np.ndarray, spectrum: np.ndarray) -> None:
        from scipy import fft

        layout, count = self.layout, len(values)
        if is_by_components(layout.shape, count, layout.team.size):
            mine, by_modes, by_points = self._route(count)
            whole = np.empty((1, mine, layout.size))
            by_points.to_rows(values[None], whole)
            modes = fft.rfftn(whole.reshape(mine, *layout.shape), axes=range(1, layout.axes + 1))
            modes = np.ascontiguousarray(modes).reshape(1, mine, math.prod(layout.column_shape))
            return by_modes.to_columns(modes, spectrum.reshape(1, count, spectrum.shape[-1]))
        work = self._moves[-1].backward(values)
        for axis in reversed(range(layout.axes)):
            lines = (fft.rfft if axis == layout.axes - 1 else fft.fft)(work.reshape(count, -1, layout.shape[axis]))
            work = self._moves[axis].backward(lines.reshape(count, -1))
        spectrum[:, 0] = work

    @cached_property
    def _moves(self) -> list[_Move]:
        """From the modes onto the lines along each axis, and from the last of those to the points."""
        layout, half, result = self.layout, self.layout.column_shape, []
        index = np.arange(layout.columns.start, layout.columns.stop)
        for axis, n in enumerate(half):
            bounds, order = split(math.prod(half) // n, layout.team.size), _order(layout.axes, axis)
            result.append(move := _Move(layout, along_lines(index, half, axis), n * bounds))
            places = np.unravel_index(move.stretch, [half[i] for i in order])
            index = np.ravel_multi_index([places[i] for i in np.argsort(order)], half)
        first, last = layout.shape[-1] * bounds[layout.team.rank : layout.team.rank + 2]
        return [*result, _Move(layout, np.arange(first, last), layout.slab_bounds)]

    def _route(self, count: int) -> tuple[int, Transpose, Transpose]:
        if count not in self._routes:
            team, bounds = self.layout.team, split(count, self.layout.team.size)
            transposes = (
                Transpose(team, bounds, self.layout.column_bounds),
                Transpose(team, bounds, self.layout.slab_bounds),
            )
            self._routes[count] = int(np.diff(bounds)[team.rank]), *transposes
        return self._routes[count]
