"""The cocycle of a whole torus in a few directions, by the exponential of its Jacobian. Collective.

The rule is the commutator-free one of order 4 in Blanes and Moan, Appl. Numer. Math. 56 (2006). It is exact where J is
constant, so neither stiffness nor instability shortens its steps.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial, reduce

import numpy as np

from newtori.equations.state import State
from newtori.grid.layout import Layout
from newtori.linear.preconditioners.two_level import projected_jacobian
from newtori.spectrum.exponents import Action
from newtori.spectrum.normal import finer_for
from newtori.spectrum.propagators import Normal, Sampler

_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6
_CONVERGED = 1e-6  # relative change of an iterate's matrix when the steps are doubled. The error is a fifteenth of it
_MOST_STEPS = 64
_WORK = 2**34  # multiplications for the longest orbit, roughly


class MagnusPropagator(Normal):
    def __init__(self, state: State, basis: np.ndarray) -> None:
        super().__init__(state, basis)
        r, before = self.rank, np.inf
        while True:
            modes = projected_jacobian(state, basis).reshape(r * r, *state.layout.spectral_shape)
            shape, before = finer_for(state, modes, before, 1e-7)
            if shape is None:
                break
            state = state.on(Layout(state.layout.team, shape))
        self._lap: dict[float, np.ndarray] = {}
        self._jacobian = Sampler(state.layout, modes)
        trial = np.outer(self.shift, np.arange(4.0) * 7)
        self.steps, matrices = 1, self._matrices(trial, 1)
        while self.steps < _MOST_STEPS:
            self.steps, matrices, earlier = 2 * self.steps, self._matrices(trial, 2 * self.steps), matrices
            if self.layout.team.max(abs(matrices - earlier).max() / abs(matrices).max()) <= _CONVERGED * max(
                1, r * r / 16
            ):
                break
        self.error = _CONVERGED / 30
        self.longest = int(np.clip(_WORK / (20 * self.steps * (r**3 + 10**4)), 2**9, 2**13))

    def motions(self, s: np.ndarray) -> Iterator[Action]:
        if len(s) != 1:
            return (partial(np.matmul, matrix) for matrix in self._matrices(s, self.steps))
        quarters, rests = np.divmod(s[0] + 1e-9, np.pi / 2)  # a periodic orbit repeats after four iterates
        if (start := round(float(rests[0]), 8)) not in self._lap:
            self._lap = {start: self._matrices((rests[0] - 1e-9 + np.pi / 2 * np.arange(4))[None], self.steps)}
        return (partial(np.matmul, self._lap[start][int(quarter) % 4]) for quarter in quarters)

    def constant(self) -> np.ndarray | None:
        if self.layout.axes or self.trivial:
            return None
        jacobian = self._jacobian(np.zeros((0, 1))).reshape(self.rank, self.rank)
        return self.layout.team.broadcast(
            np.sort(np.linalg.eigvals(jacobian).real)[::-1] * self.state.calibration.frequency_scale
        )

    def _matrices(self, s: np.ndarray, steps: int) -> np.ndarray:
        offsets = self.shift[:, None, None, None] * (np.arange(steps)[:, None, None] + _NODES[:, None]) / steps
        jacobians = np.moveaxis(self._jacobian(s[:, None, None] + offsets), 0, -1)
        exponents = np.einsum(
            "ab,sbni->sani", _WEIGHTS * (self.time * self.state.calibration.frequency_scale / steps), jacobians
        )
        factors = _exponentials(exponents.reshape(2 * steps, s.shape[1], self.rank, self.rank))
        return reduce(lambda product, factor: factor @ product, factors)


def _exponentials(matrices: np.ndarray) -> np.ndarray:
    """SciPy's takes one matrix at a time, which for small ones costs ten times the arithmetic."""
    if matrices.shape[-1] > 12:
        from scipy.linalg import expm

        return expm(matrices)
    squarings = max(int(np.ceil(np.log2(abs(np.nan_to_num(matrices)).sum(axis=-1).max() + 1e-300))) + 2, 0)
    small, result = matrices / 2.0**squarings, np.eye(matrices.shape[-1])
    for order in range(10, 0, -1):
        result = np.eye(matrices.shape[-1]) + small @ result / order
    for _ in range(squarings):
        result = result @ result
    return result
