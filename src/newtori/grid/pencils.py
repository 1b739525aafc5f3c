"""The FFT of a grid whose points and modes are dealt out as flat lists: a large system's circle, or a torus on more
ranks than slabs can use.

With components enough, each rank transforms some of them whole. Else it transforms some lines along each axis in turn.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from newtori.grid.layout import Layout
from newtori.grid.routing import Scatter, owners_of
from newtori.grid.team import split
from newtori.grid.transpose import Transpose


def is_by_components(shape: Sequence[int], count: int, ranks: int) -> bool:
    """Whether dealing out `count` whole components keeps all ranks busy, or as many as dealing out lines would."""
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
    """The most messages that any rank would send in each exchange of one transform. It does not communicate."""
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


class Pencils:
    """Spectra are (count, 1, columns), and values (count, points). Both ways are unnormalised. Collective."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._transposes: dict[int, tuple[int, Transpose, Transpose]] = {}

    def inverse(self, spectrum: np.ndarray, values: np.ndarray) -> None:
        from scipy import fft

        layout, count = self.layout, len(values)
        if is_by_components(layout.shape, count, layout.team.size):
            mine, by_modes, by_points = self._by_components(count)
            modes = np.empty((1, mine, math.prod(layout.column_shape)), complex)
            by_modes.to_rows(spectrum.reshape(1, count, spectrum.shape[-1]), modes)
            modes = modes.reshape(mine, *layout.column_shape)
            whole = fft.irfftn(modes, layout.shape, range(1, layout.axes + 1), "forward")
            return by_points.to_columns(whole.reshape(1, mine, layout.size), values[None])
        work = spectrum[:, 0]
        for axis, (scatter, n) in enumerate(zip(self._scatters, layout.shape, strict=False)):
            lines = scatter.forward(work).reshape(count, -1, layout.column_shape[axis])
            work = (fft.irfft if axis == layout.axes - 1 else fft.ifft)(lines, n, norm="forward").reshape(count, -1)
        values[...] = self._scatters[-1].forward(work)

    def forward(self, values: np.ndarray, spectrum: np.ndarray) -> None:
        from scipy import fft

        layout, count = self.layout, len(values)
        if is_by_components(layout.shape, count, layout.team.size):
            mine, by_modes, by_points = self._by_components(count)
            whole = np.empty((1, mine, layout.size))
            by_points.to_rows(values[None], whole)
            modes = fft.rfftn(whole.reshape(mine, *layout.shape), axes=range(1, layout.axes + 1))
            modes = np.ascontiguousarray(modes).reshape(1, mine, math.prod(layout.column_shape))
            return by_modes.to_columns(modes, spectrum.reshape(1, count, spectrum.shape[-1]))
        work = self._scatters[-1].backward(values)
        for axis in reversed(range(layout.axes)):
            lines = (fft.rfft if axis == layout.axes - 1 else fft.fft)(work.reshape(count, -1, layout.shape[axis]))
            work = self._scatters[axis].backward(lines.reshape(count, -1))
        spectrum[:, 0] = work

    @cached_property
    def _scatters(self) -> list[Scatter]:
        """From the modes onto the lines along each axis, and from the last of those to the points."""
        layout, half, result = self.layout, self.layout.column_shape, []
        index = np.arange(layout.columns.start, layout.columns.stop)
        for axis, n in enumerate(half):
            bounds, order = split(math.prod(half) // n, layout.team.size), _order(layout.axes, axis)
            result.append(scatter := Scatter(layout.team, along_lines(index, half, axis), n * bounds))
            places = np.unravel_index(np.arange(scatter.mine.start, scatter.mine.stop), [half[i] for i in order])
            index = np.ravel_multi_index([places[i] for i in np.argsort(order)], half)
        first, last = layout.shape[-1] * bounds[layout.team.rank : layout.team.rank + 2]
        return [*result, Scatter(layout.team, np.arange(first, last), layout.slab_bounds)]

    def _by_components(self, count: int) -> tuple[int, Transpose, Transpose]:
        if count not in self._transposes:
            team, bounds = self.layout.team, split(count, self.layout.team.size)
            by_modes = Transpose(team, bounds, self.layout.column_bounds)
            by_points = Transpose(team, bounds, self.layout.slab_bounds)
            self._transposes[count] = int(np.diff(bounds)[team.rank]), by_modes, by_points
        return self._transposes[count]
