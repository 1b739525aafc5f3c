"""The linearised dynamics normal to a torus.

The tangent directions have the multiplier 1, as have the actions and the energy that are conjugate to them, and
the direction across a section has 0. Projecting them out of J leaves the multipliers that tell of stability.
"""

from collections.abc import Sequence

import numpy as np

from newtori.arrays import in_blocks
from newtori.equations import Linearization, State
from newtori.equations.neutral import sliding, trivial_series

FAINTEST = 1e-8  # multiplier, relative to the largest entry of J, that stands clear of J's errors


class NormalDynamics:
    """`full` is the scaled J (r, r, points) and `matrices` the projected J; `count` directions remain. Collective.

    `jacobian` is J at the points of the state's grid, if that is known.
    """

    def __init__(self, state: State, jacobian: Linearization | None = None) -> None:
        self.state, self.transform = state, state.transform()
        self.full = (jacobian or state.linearize(state.points(self.transform))).assembled()
        self.rank = len(self.full)
        self.tangents = [each[: self.rank] for each in sliding(state)]
        self._phases, trivial = self.transform.phases(state.shift), trivial_series(state)
        self.count, self.matrices = self.rank - len(trivial), self.full
        if trivial:
            here, ahead = self._frame(trivial), self._frame(trivial, self._phases)
            self.matrices = in_blocks(_project, 2**12, self.full, here, ahead) if here.size else self.full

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
