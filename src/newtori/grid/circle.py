"""The FFT of a circle that is spread over the ranks."""

from __future__ import annotations

import numpy as np
import scipy.fft

from newtori.grid.layout import Layout
from newtori.grid.team import split
from newtori.grid.transpose import Transpose


class SpreadCircle:
    """Ranks own some points and some modes of every component. In between they own some components whole.
    Collective."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._routes: dict[int, tuple[int, Transpose, Transpose]] = {}

    def inverse(self, spectrum: np.ndarray, values: np.ndarray) -> None:
        """Unnormalised, from (count, 1, columns) into (count, points)."""
        mine, by_modes, by_points = self._route(len(values))
        modes = np.empty((1, mine, self.layout.column_shape[0]), complex)
        by_modes.to_rows(spectrum.reshape(1, len(values), spectrum.shape[-1]), modes)
        by_points.to_columns(scipy.fft.irfft(modes, self.layout.size, norm="forward"), values[None])

    def forward(self, values: np.ndarray, spectrum: np.ndarray) -> None:
        mine, by_modes, by_points = self._route(len(values))
        whole = np.empty((1, mine, self.layout.size))
        by_points.to_rows(values[None], whole)
        by_modes.to_columns(scipy.fft.rfft(whole), spectrum.reshape(1, len(values), spectrum.shape[-1]))

    def _route(self, count: int) -> tuple[int, Transpose, Transpose]:
        if count not in self._routes:
            team, bounds = self.layout.team, split(count, self.layout.team.size)
            transposes = (
                Transpose(team, bounds, self.layout.column_bounds),
                Transpose(team, bounds, self.layout.slab_bounds),
            )
            self._routes[count] = int(np.diff(bounds)[team.rank]), *transposes
        return self._routes[count]
