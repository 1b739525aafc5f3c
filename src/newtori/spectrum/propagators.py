"""Cocycles that carry vectors along a torus without storing J at every point. Everything here is collective."""

import math
from collections.abc import Iterator
from functools import partial, reduce

import numpy as np

from newtori.equations import State
from newtori.equations.neutral import trivial_series
from newtori.grid import Layout, series
from newtori.linear.preconditioners.directions import leading_vectors
from newtori.linear.preconditioners.two_level import mean_jacobian, projected_jacobian
from newtori.linear.resolvent import Resolvent
from newtori.spectrum.exponents import Action, Cocycle
from newtori.spectrum.normal import refinements

# The implicit-explicit rule (4, 4, 3) of Ascher, Ruuth and Spiteri, Appl. Numer. Math. 25 (1997). It is L-stable.
_IMPLICIT = ((), (1 / 6,), (-1 / 2, 1 / 2), (3 / 2, -3 / 2, 1 / 2))  # below a diagonal of 1/2
_EXPLICIT = ((1 / 2,), (11 / 18, 1 / 18), (5 / 6, -5 / 6, 1 / 2), (1 / 4, 7 / 4, 3 / 4, -7 / 4))
_NODES, _NODE_OF_STAGE = np.array([0, 1 / 2, 2 / 3]), (0, 1, 2, 1)
# The commutator-free Magnus rule of order 4 in Blanes and Moan, Appl. Numer. Math. 56 (2006).
_GAUSS_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_GAUSS_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6
_CONVERGED = 1e-6  # relative change of an iterate's matrix when the steps are doubled. The error is a fifteenth of it
_WORK = 2**34  # multiplications for the longest orbit, roughly
_RANK = 96  # up to which a series is kept in low-rank form


class Interpolant:
    """A Fourier series to be evaluated anywhere. One with many components is kept in low-rank form if it has one."""

    def __init__(self, layout: Layout, coefficients: np.ndarray) -> None:
        self._layout, self._coefficients, self._basis = layout, coefficients, None
        if len(coefficients) > 2 * _RANK:
            sample = self(np.random.default_rng(0).uniform(0, 2 * np.pi, (layout.axes, _RANK + 32)))
            basis = layout.team.lead(lambda: leading_vectors(sample, 1e-9, _RANK))
            if basis.shape[1] < _RANK:
                self._basis = basis
                self._coefficients = np.tensordot(basis.T, coefficients.view(float), 1).view(complex)

    def __call__(self, s: np.ndarray) -> np.ndarray:
        """The values (components, ...) at the angles (m, ...)."""
        values = series.evaluate(self._layout, self._coefficients, s.reshape(len(s), math.prod(s.shape[1:])))
        return (values if self._basis is None else self._basis @ values).reshape(-1, *s.shape[1:])


class Propagator(Cocycle):
    """Subclasses give the whole linearized motion, of which this keeps the part normal to the trivial directions."""

    def __init__(self, state: State, basis: np.ndarray | None = None) -> None:
        self.state, self.layout, self.basis = state, state.layout, basis
        self.rank = state.model.dimension if basis is None else basis.shape[1]
        parts = [part if basis is None else np.tensordot(basis.T, part, 1) for part in trivial_series(state)]
        self.trivial = [Interpolant(self.layout, part) for part in parts]
        self.time = state.left_side.sampling_time(state.shift)
        self.shift, self.scaled_time = self.time * state.shift, self.time * state.calibration.frequency_scale

    def motions(self, s: np.ndarray) -> Iterator[Action]:
        """The maps of vectors (rank, count) over one iterate, from each of the angles (m, iterates) of one orbit."""
        raise NotImplementedError

    def actions(self, s: np.ndarray) -> Iterator[Action]:
        ahead = np.array([part(s[..., 0] + self.shift[:, None]) for part in self.trivial])
        frames = np.linalg.qr(ahead.T)[0] if self.trivial else np.empty((s.shape[1], self.rank, 0))

        def act(motion: Action, frame: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            moved = motion(vectors[0])
            return (moved - frame @ (frame.T @ moved))[None]

        return (partial(act, motion, frame) for motion, frame in zip(self.motions(s[..., 0]), frames, strict=True))


class MatrixFreePropagator(Propagator):
    """For a large map: each iterate is one product with J."""

    longest = 2**10

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._points = Interpolant(state.layout, state.coefficients)

    def motions(self, s: np.ndarray) -> Iterator[Action]:
        return (partial(self._times, x, at) for x, at in zip(self._points(s).T, s.T, strict=True))

    def _times(self, periodic: np.ndarray, s: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """J times the vectors (d, count), at the angles s (m,), where the torus has this periodic part (d,)."""
        state, count = self.state, vectors.shape[1]
        x, theta = periodic + state.slope @ s, s[state.internal_angles :]
        jacobian = state.equation.linearize(x[:, None].repeat(count, 1), theta[:, None].repeat(count, 1))
        result = jacobian.times(vectors)
        jacobian.raise_failure()
        return result


class ImexPropagator(MatrixFreePropagator):
    """For a large flow, in `steps` an iterate. The sparse mean of J is implicit, and what varies explicit."""

    longest = 2**9

    def __init__(self, state: State, steps: int) -> None:
        super().__init__(state)
        self.mean = mean_jacobian(state)
        self.set_steps(steps)

    def set_steps(self, steps: int) -> None:
        self.steps, self._h, self.faintest = steps, self.scaled_time / steps, -steps / 2
        self._solve = Resolvent(self.mean).at(2 / self._h).solve

    def motions(self, s: np.ndarray) -> Iterator[Action]:
        offsets = self.shift[:, None, None] * (np.arange(self.steps)[:, None] + _NODES) / self.steps
        for start in s.T:
            at = start[:, None, None] + offsets
            yield partial(self._advance, self._points(at), at)

    def _advance(self, x: np.ndarray, s: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Over one iterate, given the torus (d, steps, 3) and its angles (m, steps, 3) at the nodes of each step."""
        for step in range(self.steps):
            stage, explicit, implicit = vectors, list[np.ndarray](), list[np.ndarray]()
            for node, a, b in zip(_NODE_OF_STAGE, _IMPLICIT, _EXPLICIT, strict=True):
                linear = self.mean @ stage
                implicit.append(linear)
                explicit.append(self._times(x[:, step, node], s[:, step, node], stage) - linear)
                terms = (weight * term for weight, term in zip((*a, *b), (*implicit[1:], *explicit), strict=True))
                stage = np.ascontiguousarray(self._solve(2 / self._h * vectors + 2 * sum(terms)))
            vectors = stage
        return vectors


class MagnusPropagator(Propagator):
    """For a flow, projected on the orthonormal `basis` (d, r), by exponentials of J.

    The rule is exact where J is constant, so neither stiffness nor instability shortens its steps. Along a family, the
    directions that were `scouted` among all d serve again; `age` counts the tori since.
    """

    error = _CONVERGED / 30

    def __init__(self, state: State, basis: np.ndarray, scouted: np.ndarray, age: int = 0) -> None:
        super().__init__(state, basis)
        r, self.scouted, self.age = self.rank, scouted, age
        *_, (layout, modes, _) = refinements(state, lambda each: np.concatenate(projected_jacobian(each, basis)), 1e-7)
        self._jacobian, self._lap = Interpolant(layout, modes), dict[float, np.ndarray]()
        trial = np.outer(self.shift, np.arange(4.0) * 7)
        matrices = self._matrices(trial, 1)
        for steps in (2, 4, 8, 16, 32, 64):
            matrices, before = self._matrices(trial, steps), matrices
            if layout.team.max(abs(matrices - before).max() / abs(matrices).max()) <= _CONVERGED * max(1, r * r / 16):
                break
        self.steps, self.longest = steps, int(np.clip(_WORK / (20 * steps * (r**3 + 10**4)), 2**9, 2**13))

    def motions(self, s: np.ndarray) -> Iterator[Action]:
        if len(s) != 1:
            return (partial(np.matmul, matrix) for matrix in self._matrices(s, self.steps))
        quarters, rests = np.divmod(s[0] + 1e-9, np.pi / 2)  # a periodic orbit repeats after four iterates
        start = round(float(rests[0]), 8)
        if start not in self._lap:
            self._lap = {start: self._matrices((rests[0] - 1e-9 + np.pi / 2 * np.arange(4))[None], self.steps)}
        return (partial(np.matmul, self._lap[start][int(quarter) % 4]) for quarter in quarters)

    def constant(self) -> np.ndarray | None:
        if self.layout.axes or self.trivial:
            return None
        values = np.linalg.eigvals(self._jacobian(np.zeros((0, 1))).reshape(self.rank, self.rank))
        return self.layout.team.broadcast(np.sort(values.real)[::-1] * self.state.calibration.frequency_scale)

    def _matrices(self, s: np.ndarray, steps: int) -> np.ndarray:
        """The propagators (n, r, r) over one iterate, from the angles (m, n)."""
        offsets = self.shift[:, None, None, None] * (np.arange(steps)[:, None, None] + _GAUSS_NODES[:, None]) / steps
        jacobians = np.moveaxis(self._jacobian(s[:, None, None] + offsets), 0, -1)
        exponents = np.einsum("ab,sbni->sani", _GAUSS_WEIGHTS * (self.scaled_time / steps), jacobians)
        factors = _exponentials(exponents.reshape(2 * steps, s.shape[1], self.rank, self.rank))
        return reduce(lambda product, factor: factor @ product, factors)


def _exponentials(matrices: np.ndarray) -> np.ndarray:
    """exp of each. SciPy's takes one matrix at a time, which for small ones costs ten times the arithmetic."""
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
