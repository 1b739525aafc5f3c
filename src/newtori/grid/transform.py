"""The distributed real FFT."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pyfftw

from newtori import profiling
from newtori.grid.layout import Layout
from newtori.grid.pencils import Pencils
from newtori.grid.plans import MEASURE_FROM, plan
from newtori.grid.transpose import Transpose

BLOCK = 2**13  # points that stay in the cache between two transforms
BLOCK_VALUES = 2**18  # the same as a count of numbers, for many components

Pointwise = Callable[[np.ndarray, np.ndarray, slice], None]


class Transform:
    """Transforms up to `capacity` components at once, in buffers of its own. Every call is collective.

    `inverse`, `forward` and `through_points` work in place on `spectrum` and `values`, destroy their input and
    allocate nothing. `to_points` and `to_modes` copy in and out.
    """

    def __init__(self, layout: Layout, capacity: int) -> None:
        self.layout = layout
        self.capacity = capacity
        self.scale = layout.kept / layout.size  # normalises the result of a forward transform and cuts it
        self._measures = layout.axes > 1 and layout.size >= MEASURE_FROM * layout.team.size
        self._transpose = None
        self._pencils = Pencils(layout) if not layout.has_rows and layout.is_spread and layout.team.size > 1 else None
        if layout.has_rows and layout.team.size > 1:
            self._transpose = Transpose(layout.team, layout.slab_bounds, layout.column_bounds)
        # What one row of the slab is: a circle's is the whole of it.
        self._row_shape = layout.shape[layout.has_rows :]
        self._height = 0 if self._pencils else layout.points // math.prod(self._row_shape)
        self._phases: dict[bytes, np.ndarray] = {}
        self.release()

    def release(self) -> None:
        """Takes new buffers, which cost no memory until they are used. Local."""
        layout, capacity = self.layout, self.capacity
        self._plans: dict[tuple, Any] = {}
        vars(self).pop("_blocks", None)
        self.spectrum = self._rows = pyfftw.empty_aligned((capacity, *layout.spectral_shape), complex)
        self.values = pyfftw.empty_aligned((capacity, layout.points), float)
        if self._transpose:
            self._rows = pyfftw.empty_aligned((capacity, self._height, math.prod(layout.column_shape)), complex)
        self._halves = self._rows if self._pencils else self._rows.reshape(capacity, self._height, *layout.column_shape)

    def phases(self, shift: np.ndarray) -> np.ndarray:
        """`Layout.phases`, remembered for the last few shifts. Local."""
        key = shift.tobytes()
        phases = self._phases.pop(key, None)
        self._phases[key] = self.layout.phases(shift) if phases is None else phases
        if len(self._phases) > 2:
            del self._phases[next(iter(self._phases))]
        return self._phases[key]

    def inverse(self, count: int) -> np.ndarray:
        """Takes `spectrum`[:count] to `values`[:count], and returns those."""
        with profiling.phase("fft"):
            self._along_columns(count, inverse=True)
            self._along_rows(self._halves[:count], self.values[:count], inverse=True)
        return self.values[:count]

    def forward(self, count: int) -> np.ndarray:
        """Takes `values`[:count] to `spectrum`[:count], and returns that. Times `scale`, it is the coefficients."""
        with profiling.phase("fft"):
            self._along_rows(self._halves[:count], self.values[:count], inverse=False)
            self._along_columns(count, inverse=False)
        return self.spectrum[:count]

    def through_points(self, given: int, wanted: int, work: Pointwise) -> np.ndarray:
        """Takes `given` components of the spectrum to the points, and `wanted` others back.

        `work(values, results, at)` fills the results from the values, for the points `at` of this rank. It gets
        a few rows at a time, so the values never leave the cache.
        """
        if self._pencils:
            work(self.inverse(given).copy(), self.values[:wanted], slice(None))
            return self.forward(wanted)
        with profiling.phase("fft"):
            self._along_columns(given, inverse=True)
        for rows, at, values, results in self._blocks:
            with profiling.phase("fft"):
                self._along_rows(self._halves[:given, rows], values[:given], inverse=True)
            work(values[:given], results[:wanted], at)
            with profiling.phase("fft"):
                self._along_rows(self._halves[:wanted, rows], results[:wanted], inverse=False)
        with profiling.phase("fft"):
            self._along_columns(wanted, inverse=False)
        return self.spectrum[:wanted]

    def to_points(self, coefficients: np.ndarray, factor: np.ndarray | complex = 1.0) -> np.ndarray:
        """The values of the series with these coefficients times `factor`."""
        count = len(coefficients)
        np.multiply(coefficients, factor, out=self.spectrum[:count])
        return self.inverse(count).copy()

    def to_modes(self, values: np.ndarray) -> np.ndarray:
        count = len(values)
        self.values[:count] = values
        return self.forward(count) * self.scale

    @cached_property
    def _blocks(self) -> list[tuple[slice, slice, np.ndarray, np.ndarray]]:
        width = math.prod(self._row_shape)
        aligned = 4 // math.gcd(4, math.prod(self.layout.column_shape))  # rows that fill whole cache lines
        height = aligned * max(1, min(BLOCK, BLOCK_VALUES // self.capacity) // (aligned * width))
        bounds = [(start, min(start + height, self._height)) for start in range(0, self._height, height)]
        buffers = {
            rows: [pyfftw.zeros_aligned((self.capacity, rows * width), float) for _ in range(2)]
            for rows in {stop - start for start, stop in bounds}
        }
        return [(slice(a, b), slice(a * width, b * width), buffers[b - a][0], buffers[b - a][1]) for a, b in bounds]

    def _along_rows(self, halves: np.ndarray, values: np.ndarray, *, inverse: bool) -> None:
        if self._pencils:
            self._pencils.inverse(halves, values) if inverse else self._pencils.forward(values, halves)
        elif not self.layout.axes:  # the one value is the one coefficient
            np.copyto(values, halves.real) if inverse else np.copyto(halves, values)
        elif values.size:
            values = values.reshape(*halves.shape[:2], *self._row_shape)
            source, target = (halves, values) if inverse else (values, halves)
            self._execute(source, target, tuple(range(2, values.ndim)), inverse=inverse)

    def _along_columns(self, count: int, *, inverse: bool) -> None:
        spectrum = self.spectrum[:count]
        if self._transpose and not inverse:
            self._transpose.to_columns(self._rows[:count], spectrum)
        if self.layout.has_rows and spectrum.size:
            self._execute(spectrum, spectrum, (1,), inverse=inverse)
        if self._transpose and inverse:
            self._transpose.to_rows(spectrum, self._rows[:count])

    def _execute(self, source: np.ndarray, target: np.ndarray, axes: tuple[int, ...], *, inverse: bool) -> None:
        key = source.shape, source.strides, target.shape, target.strides, axes, inverse
        if key not in self._plans:
            self._plans[key] = plan(source, target, axes, inverse=inverse, measure=self._measures)
        self._plans[key].update_arrays(source, target)
        self._plans[key].execute()
