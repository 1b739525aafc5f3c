"""The linearised dynamics normal to a torus.

The tangent directions have the multiplier 1, as have the actions and the energy that are conjugate to them, and
the direction across a section has 0. Projecting them out of J leaves the multipliers that tell of stability.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from newtori.arrays import in_blocks
from newtori.equations import footprint
from newtori.equations.neutral import trivial_series
from newtori.equations.state import State
from newtori.grid import series
from newtori.grid.layout import Layout, ladder
from newtori.grid.routing import resample
from newtori.spectrum.exponents import Tabulated

FAINTEST = 1e-8  # multiplier, relative to the largest entry of J, that stands clear of J's errors
RESOLVED = 1e-9, 1e-3  # tail of J's modes, relative to its size; the second where J is dear. Errors go as its square
_MOST_VALUES = 2**24  # numbers in J on a finer grid than the torus's


def finer_for(state: State, modes: np.ndarray, before: float, accuracy: float) -> tuple[list[int] | None, float]:
    """The next grid for these modes of J, or None if they are resolved as far as can be; and their tail. Collective."""
    layout = state.layout
    tails = np.array([rest[-max(2, len(rest) // 8)] for rest in _beyond(layout, modes)])
    shape = [ladder(1.5 * n) if tail > accuracy else n for n, tail in zip(layout.shape, tails, strict=True)]
    tail = tails.max(initial=0)
    is_noise = before / 2 < tail < 1e-5
    is_full = np.prod(shape) * len(modes) > _MOST_VALUES or footprint.shortage(state.equation, layout.team, shape)
    return None if tail <= accuracy or is_noise or is_full else shape, tail


def _beyond(layout: Layout, modes: np.ndarray) -> list[np.ndarray]:
    """For each axis and k, the share of the size that lies in the modes from k on."""
    sums = [np.cumsum(part[::-1])[::-1] for part in series.profiles(layout, series.power(modes))]
    return [np.sqrt(rest / max(rest[0], 1e-300)) for rest in sums]


class NormalDynamics:
    """`full` is J and `matrices` the projected J, at this rank's points; `count` directions remain. Collective.

    If it `is_quick`, J has only the digits that Newton's method needs.
    """

    def __init__(self, state: State, is_quick: bool = False) -> None:
        self.state, self.transform = state, state.transform()
        careful = state if is_quick else replace(state, equation=state.equation.tightened())
        self.full = careful.linearize(state.points(self.transform)).assembled()
        self.rank = len(self.full)
        self.is_dear = state.equation.is_expensive and self.rank > 8
        here, ahead = self._trivial(None), self._trivial(state.shift)
        self.count = self.rank - here.shape[1]
        self.matrices = in_blocks(_project, 2**12, self.full, here, ahead) if here.size else self.full
        self._floor = np.log(FAINTEST * state.layout.team.max(abs(self.matrices).max(initial=1e-300)))
        self.faintest = self._floor

    def cocycle(self) -> Tabulated:
        """The projected J, on a grid that resolves it. That may be finer or coarser than the torus's."""
        *_, last = self.cocycles(0.0)
        return last

    def cocycles(self, early: float) -> Iterator[Tabulated]:
        """The resolved one. With `early`, those with a tail below it come first, and finer grids get the quick J."""
        dynamics, before = self, np.inf
        while True:
            layout = dynamics.state.layout
            modes = np.concatenate([dynamics.transform.to_modes(row) for row in dynamics.matrices])
            shape, before = finer_for(dynamics.state, modes, before, RESOLVED[self.is_dear])
            if shape is None or before < early:
                self.faintest = self._floor + np.log(max(30 * before / FAINTEST, 1))
                kept = [max(np.count_nonzero(rest > 1e-3 * RESOLVED[0]), 2) for rest in _beyond(layout, modes)]
                small = Layout(layout.team, [2 * count for count in kept])
                coefficients = resample(modes, layout, small).reshape(self.rank, self.rank, *small.spectral_shape)
                yield Tabulated(small, coefficients, self.state.shift)
            if shape is None:
                return
            dynamics = NormalDynamics(self.state.on(Layout(layout.team, shape)), is_quick=early > 0)

    def tangents(self, offset: np.ndarray | None) -> np.ndarray:
        """v(s + offset): (r, n, points)."""
        state, factor = self.state, 1.0 if offset is None else self.transform.phases(offset)
        result = np.empty((self.rank, state.internal_angles, state.layout.points))
        for axis in range(state.internal_angles):
            result[:, axis] = self.transform.to_points(state.tangent(axis)[: self.rank], factor)
        return result

    def _trivial(self, offset: np.ndarray | None) -> np.ndarray:
        """(r, count, points)."""
        factor = 1.0 if offset is None else self.transform.phases(offset)
        parts = [self.transform.to_points(part[: self.rank], factor) for part in trivial_series(self.state)]
        return np.stack(parts, axis=1) if parts else np.empty((self.rank, 0, self.state.layout.points))

    def lifted(self, bundle: np.ndarray, multiplier: complex) -> np.ndarray:
        """The invariant bundle (r, points) that has this normal part: it needs a tangent part too."""
        transform, n = self.transform, self.state.internal_angles
        if n == 0:
            return bundle
        phases = transform.phases(self.state.shift)
        ahead = np.moveaxis(self.tangents(self.state.shift), -1, 0)
        spill = np.einsum("ijn,jn->ni", self.full - self.matrices, bundle)[..., None]
        source = np.linalg.solve(ahead.swapaxes(1, 2) @ ahead, ahead.swapaxes(1, 2) @ spill)[..., 0].T
        # μ a(s + ω) − a(s) = source. Times the conjugate operator, the left side has real coefficients.
        behind = self._filtered(source, phases)
        source = np.conj(multiplier) * behind - source
        divisors = (multiplier * phases - 1) * (np.conj(multiplier) * phases - 1)
        amounts = self._filtered(source, 1 / np.where(abs(divisors) > 1e-24, divisors, np.inf))
        return bundle + np.einsum("ian,an->in", self.tangents(None), amounts)

    def completed(self, bundle: np.ndarray, multiplier: float) -> np.ndarray:
        """The invariant bundle (r, points), of unit size, that differs from this real one by a constant tangent."""
        average, ahead = self.state.layout.average, self.tangents(self.state.shift)
        shifted = self._filtered(bundle, self.transform.phases(self.state.shift)).real
        spill = np.einsum("ijn,jn->in", self.full, bundle) - multiplier * shifted
        parts = ahead.swapaxes(0, 1)
        products = np.array([[average((a * b).sum(axis=0)) for b in (*parts, spill)] for a in parts])
        amounts = np.linalg.solve(products[:, :-1], products[:, -1])
        if abs(multiplier - 1) < 1e-12 and abs(amounts).max() < 1e-12:  # any tangent part would do
            return bundle
        whole = (multiplier - 1) * bundle + np.einsum("ian,a->in", self.tangents(None), amounts)
        return whole / np.sqrt(average((whole**2).sum(axis=0)))

    def _filtered(self, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
        real, imaginary = (
            self.transform.to_points(self.transform.to_modes(part), factor) for part in (values.real, values.imag)
        )
        return real + 1j * imaginary


def _project(jacobian: np.ndarray, here: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    matrices = np.moveaxis(jacobian, -1, 0)
    right, left = (np.linalg.qr(np.moveaxis(part, -1, 0))[0] for part in (here, ahead))
    matrices = matrices - matrices @ right @ right.swapaxes(1, 2)
    return np.moveaxis(matrices - left @ (left.swapaxes(1, 2) @ matrices), 0, -1)
