"""Choosing grids: the first one, and the next when the modes run out."""

import math
from collections.abc import Sequence

import numpy as np

from newtori.descent.settings import Settings
from newtori.equations import Decay, Equation, State, footprint, idle
from newtori.errors import InputError
from newtori.grid import Team
from newtori.grid.layout import Layout, ladder

FIRST_SIZES = (32, 32, 16, 8)  # along each axis, for m = 1, 2, 3 and more
FEWER_SIZES = (16, 16, 8, 6)  # the same for a large system
CHEAP_SIZE = 128  # for a circle of a planar map, where fewer points save nothing
MAX_AXES = 6


class Grids:
    """The grids that the settings allow for a torus with `axes` angles. Collective."""

    def __init__(self, team: Team, equation: Equation, axes: int, settings: Settings) -> None:
        self.team, self.equation, self.axes = team, equation, axes
        self._is_cheap = (
            axes == 1 and equation.has_frame(1) and bool(equation.model.couplings or not equation.is_expensive)
        )
        if axes > MAX_AXES:
            raise InputError(f"a torus must have 1 to {MAX_AXES} angles, not {axes}")
        self.modes = self._each_axis("torus.modes", settings.modes)
        self.fixed = self._each_axis("torus.grid", settings.grid) or (self.modes and tuple(2 * m for m in self.modes))
        if self.modes and self.fixed and any(2 * m - 1 > n for m, n in zip(self.modes, self.fixed, strict=True)):
            raise InputError("torus.modes must be at most half of torus.grid")
        if self.fixed and (lack := self._shortage(self.fixed)):
            raise InputError(f"torus.grid = {list(self.fixed)} is too large: {lack}")
        self.max_points = settings.max_points or self._default_limit()

    def layout(self, shape: Sequence[int]) -> Layout:
        """A grid of this shape, or the fixed one along the axes where that is coarser."""
        shape = np.minimum(shape, self.fixed).tolist() if self.fixed else shape
        modes = self.modes and [min(m, (n + 1) // 2) for m, n in zip(self.modes, shape, strict=True)]
        return Layout(self.team, shape, modes or None)

    def first(self) -> Layout:
        sizes = FEWER_SIZES if self.equation.is_large else FIRST_SIZES
        size = CHEAP_SIZE if self._is_cheap else sizes[min(self.axes, len(sizes)) - 1]

        while size**self.axes > self.max_points and size > 4:
            size //= 2
        return self.layout([size] * self.axes)

    def widened(self, state: State) -> State:
        """With the usual points along each axis that has those of an idle one, and is not idle."""
        if not (needs_more := idle.seemingly_idle(state.layout) & ~idle.still_idle(state)).any():
            return state
        return state.on(self.layout(np.where(needs_more, self.first().shape, state.layout.shape).tolist()))

    def finer(self, decay: Decay, goal: float) -> Layout | str:
        """The next grid on the way to a tail of `goal`, or why there is none."""
        shape = decay.layout.shape
        room = [not self.fixed or n < self.fixed[axis] for axis, n in enumerate(shape)]
        tails = np.where(idle.seemingly_idle(decay.layout), -1.0, decay.tails)
        worst, tail = np.argsort(-tails).tolist(), tails.max()
        worst = [axis for axis in worst if room[axis] and tails[axis] > tail / 100] if not room[worst[0]] else worst
        if not worst:
            return "torus.grid is fixed"
        wanted = list(shape)
        for axis in worst:
            if axis == worst[0] or tails[axis] > max(goal, tail**1.5, 1e-3 * tail):
                wanted[axis] = self._ladder(np.clip(2.3 * decay.needs(axis, goal), shape[axis] + 1, 2 * shape[axis]))
        if self._is_cheap and shape[0] < 16 * CHEAP_SIZE:  # a change of grid costs more than the points
            wanted = [2 * shape[0] if 2.3 * decay.needs(0, goal) < 1.5 * shape[0] else 4 * shape[0]]
        modest = [self._ladder(n + 1) if axis == worst[0] else n for axis, n in enumerate(shape)]
        reason = f"solver.max_points is {self.max_points}"
        for option in (wanted, modest):
            if self.fixed or math.prod(option) <= self.max_points:
                if not (lack := "" if self.fixed else self._shortage(option)):
                    return self.layout(option)
                reason = f"a finer grid does not fit: {lack}"
        return reason

    def holding(self, old: Layout, modes: Sequence[int]) -> Layout | str:
        """A grid no coarser than the old one with room for these modes, or why there is none."""
        layout = self.layout(
            [n if 2 * count <= n else self._ladder(2 * count) for n, count in zip(old.shape, modes, strict=True)]
        )
        if any(np.less(layout.modes, modes)):
            return "torus.grid is fixed"
        if not self.fixed and layout.size > self.max_points:
            return f"solver.max_points is {self.max_points}"
        return f"a finer grid does not fit: {lack}" if (lack := self._shortage(layout.shape)) else layout

    def fitted(self, decay: Decay, goal: float) -> Layout:
        """The coarsest grid, no finer than the present one, that holds the modes above `goal` with room to spare."""
        shape = decay.layout.shape
        least = np.where(idle.seemingly_idle(decay.layout) & (not self.fixed), shape, self.first().shape).tolist()
        wanted = [self._ladder(min(2.6 * decay.needs(axis, goal), n)) for axis, n in enumerate(shape)]
        return self.layout([max(low, min(size, n)) for low, size, n in zip(least, wanted, shape, strict=True)])

    def _ladder(self, points: float) -> int:
        return ladder(points, fine=self.equation.is_large)

    def _each_axis(self, key: str, sizes: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if sizes is not None and len(sizes) not in (1, self.axes):
            raise InputError(f"{key} has {len(sizes)} entries, but the torus has {self.axes} angle(s)")
        return sizes and sizes * (self.axes // len(sizes))

    def _default_limit(self) -> int:
        if self.axes > 1:
            return 2**20 if self.axes == 2 else 2**21
        if not self.equation.is_expensive:
            return 2**20 if self.equation.calibration.symplectic and self.equation.dimension == 2 else 2**16
        return 2**17 if self.equation.dimension == 2 else 2**11

    def _shortage(self, shape: Sequence[int]) -> str:
        return footprint.shortage(self.equation, self.team, shape)
