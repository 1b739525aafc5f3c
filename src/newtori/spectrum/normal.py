"""The linearised dynamics normal to a torus.

The tangent directions have the multiplier 1, as have the actions and the energy that are conjugate to them, and
the direction across a section has 0. Projecting them out of J leaves the multipliers that tell of stability.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from newtori.arrays import in_blocks
from newtori.equations import State, footprint
from newtori.equations.neutral import trivial_series
from newtori.grid import resample, series
from newtori.grid.layout import Layout, ladder
from newtori.spectrum.exponents import Tabulated

FAINTEST = 1e-8  # multiplier, relative to the largest entry of J, that stands clear of J's errors
RESOLVED, ROUGHLY_RESOLVED = 1e-9, 1e-3  # relative tail of J; the second where J is expensive. Errors go as its square
_MOST_VALUES = 2**24  # numbers in J on a finer grid than the torus's


def finer_shape(layout: Layout, tails: Sequence[float], accuracy: float) -> list[int]:
    """Half as many points again along each axis whose tail exceeds the accuracy."""
    return [ladder(1.5 * n) if tail > accuracy else n for n, tail in zip(layout.shape, tails, strict=True)]


def refinements(
    state: State, modes_on: Callable[[State], np.ndarray], accuracy: float
) -> Iterator[tuple[Layout, np.ndarray, float]]:
    """Ever finer grids, each with the coefficients of a function of the torus and their relative tail. Collective.

    The last is that on which the tail meets the accuracy or is only noise, or that which fills the memory.
    """
    before = np.inf
    while True:
        layout, modes = state.layout, modes_on(state)
        tails = [rest[-max(2, len(rest) // 8)] for rest in _beyond(layout, modes)]
        shape, tail = finer_shape(layout, tails, accuracy), max(tails, default=0.0)
        yield layout, modes, tail
        if tail <= accuracy or before / 2 < tail < 1e-5:
            return
        if np.prod(shape) * len(modes) > _MOST_VALUES or footprint.shortage(state.equation, layout.team, shape):
            return
        state, before = state.on(Layout(layout.team, shape)), tail


def _beyond(layout: Layout, modes: np.ndarray) -> list[np.ndarray]:
    """For each axis and k, the share of the size that lies in the modes from k on."""
    sums = [np.cumsum(part[::-1])[::-1] for part in series.profiles(layout, series.power(modes))]
    return [np.sqrt(rest / max(rest[0], 1e-300)) for rest in sums]


class NormalDynamics:
    """`full` is the scaled J (r, r, points) and `matrices` the projected J; `count` directions remain. Collective.

    If it `is_quick`, J has only the digits that Newton's method needs.
    """

    def __init__(self, state: State, *, is_quick: bool = False) -> None:
        self.state, self.transform = state, state.transform()
        careful = state if is_quick else replace(state, equation=state.equation.tightened())
        self.full = careful.linearize(state.points(self.transform)).assembled()
        self.rank = len(self.full)
        self.is_expensive = state.equation.is_expensive and self.rank > 8
        self.tangents = [state.tangent(axis)[: self.rank] for axis in range(state.internal_angles)]
        self._phases, trivial = self.transform.phases(state.shift), trivial_series(state)
        self.count, self.matrices = self.rank - len(trivial), self.full
        if trivial:
            here, ahead = self._frame(trivial), self._frame(trivial, self._phases)
            self.matrices = in_blocks(_project, 2**12, self.full, here, ahead) if here.size else self.full

    def cocycles(self, *, is_quick: bool = False) -> Iterator[tuple[Tabulated, float]]:
        """The projected J, with its tail, from ever finer grids until it is resolved. `is_quick` is for those grids."""

        def modes_on(state: State) -> np.ndarray:
            dynamics = self if state is self.state else NormalDynamics(state, is_quick=is_quick)
            return np.concatenate([dynamics.transform.to_modes(row) for row in dynamics.matrices])

        size = self.state.layout.team.max(abs(self.matrices).max(initial=1e-300))
        accuracy = ROUGHLY_RESOLVED if self.is_expensive else RESOLVED
        for layout, modes, tail in refinements(self.state, modes_on, accuracy):
            kept = [max(np.count_nonzero(rest > 1e-3 * RESOLVED), 2) for rest in _beyond(layout, modes)]
            small, faintest = Layout(layout.team, [2 * n for n in kept]), np.log(size * max(30 * tail, FAINTEST))
            yield Tabulated(small, resample(modes, layout, small), self.state.shift, faintest), tail

    def cocycle(self) -> Tabulated:
        """The projected J, on a grid that resolves it. That may be finer or coarser than the torus's."""
        return list(self.cocycles())[-1][0]

    def _frame(self, vectors: Sequence[np.ndarray], phases: np.ndarray | float = 1.0) -> np.ndarray:
        """The values (r, count, points) of these series, shifted by the phases."""
        return np.stack([self.transform.to_points(each[: self.rank], phases) for each in vectors], axis=1)

    def lifted(self, bundle: np.ndarray, multiplier: complex) -> np.ndarray:
        """The invariant bundle (r, points) that has this normal part: it needs a tangent part too."""
        if not self.tangents:
            return bundle
        phases = self._phases
        ahead = np.moveaxis(self._frame(self.tangents, phases), -1, 0)
        spill = np.einsum("ijn,jn->ni", self.full - self.matrices, bundle)[..., None]
        source = np.linalg.solve(ahead.swapaxes(1, 2) @ ahead, ahead.swapaxes(1, 2) @ spill)[..., 0].T
        # μ a(s + ω) − a(s) = source. Times the conjugate operator, the left side has real coefficients.
        source = np.conj(multiplier) * self._filtered(source, phases) - source
        divisors = (multiplier * phases - 1) * (np.conj(multiplier) * phases - 1)
        amounts = self._filtered(source, 1 / np.where(abs(divisors) > 1e-24, divisors, np.inf))
        return bundle + np.einsum("ian,an->in", self._frame(self.tangents), amounts)

    def completed(self, bundle: np.ndarray, multiplier: float) -> np.ndarray:
        """The invariant bundle (r, points), of unit size, that differs from this real one by a constant tangent."""
        average, ahead = self.state.layout.average, self._frame(self.tangents, self._phases)
        shifted = self._filtered(bundle, self._phases).real
        spill = np.einsum("ijn,jn->in", self.full, bundle) - multiplier * shifted
        parts = ahead.swapaxes(0, 1)
        products = np.array([[average((a * b).sum(axis=0)) for b in (*parts, spill)] for a in parts])
        amounts = np.linalg.solve(products[:, :-1], products[:, -1])
        if abs(multiplier - 1) < 1e-12 and abs(amounts).max() < 1e-12:  # any tangent part would do
            return bundle
        whole = (multiplier - 1) * bundle + np.einsum("ian,a->in", self._frame(self.tangents), amounts)
        return whole / np.sqrt(average((whole**2).sum(axis=0)))

    def _filtered(self, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Complex values at the points, with each Fourier mode multiplied by its factor."""
        transform = self.transform
        real, imaginary = (transform.to_points(transform.to_modes(x), factor) for x in (values.real, values.imag))
        return real + 1j * imaginary


def _project(jacobian: np.ndarray, here: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """J between the orthogonal complements of the frames `here` and `ahead`."""
    matrices = np.moveaxis(jacobian, -1, 0)
    right, left = (np.linalg.qr(np.moveaxis(part, -1, 0))[0] for part in (here, ahead))
    matrices = matrices - matrices @ right @ right.swapaxes(1, 2)
    return np.moveaxis(matrices - left @ (left.swapaxes(1, 2) @ matrices), 0, -1)
