"""Cocycles that carry vectors along a torus by applying J alone. Everything here is collective."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from newtori.equations.neutral import trivial_series
from newtori.equations.state import State
from newtori.grid import series
from newtori.grid.layout import Layout
from newtori.linear.preconditioners.directions import leading_vectors
from newtori.linear.preconditioners.two_level import mean_jacobian
from newtori.linear.resolvent import Resolvent
from newtori.spectrum.exponents import Action, Cocycle

# The implicit-explicit rule (4, 4, 3) of Ascher, Ruuth and Spiteri, Appl. Numer. Math. 25 (1997). It is L-stable.
_IMPLICIT = ((), (1 / 6,), (-1 / 2, 1 / 2), (3 / 2, -3 / 2, 1 / 2))  # below a diagonal of 1/2
_EXPLICIT = ((1 / 2,), (11 / 18, 1 / 18), (5 / 6, -5 / 6, 1 / 2), (1 / 4, 7 / 4, 3 / 4, -7 / 4))
_NODES, _NODE_OF_STAGE = np.array([0, 1 / 2, 2 / 3]), (0, 1, 2, 1)
_RANK = 96  # up to which a series is kept as a few shapes


class Sampler:
    """A series with many components, kept as the few shapes that it is made of if there are few."""

    def __init__(self, layout: Layout, coefficients: np.ndarray) -> None:
        self.layout, self.coefficients, self.shapes = layout, coefficients, None
        if len(coefficients) > 2 * _RANK:
            s = np.random.default_rng(0).uniform(0, 2 * np.pi, (layout.axes, _RANK + 32))
            sample = series.evaluate(layout, coefficients, s)
            shapes = layout.team.lead(lambda: leading_vectors(sample, 1e-9, _RANK))
            if shapes.shape[1] < _RANK:
                self.shapes, self.coefficients = (
                    shapes,
                    np.tensordot(shapes.T, coefficients.view(float), 1).view(complex),
                )

    def __call__(self, s: np.ndarray) -> np.ndarray:
        """At the angles (m, ...): (count, ...)."""
        values = series.evaluate(self.layout, self.coefficients, s.reshape(len(s), math.prod(s.shape[1:])))
        return (values if self.shapes is None else self.shapes @ values).reshape(-1, *s.shape[1:])


class Normal(Cocycle):
    """Subclasses give the whole linearized motion, of which this keeps the part normal to the trivial directions."""

    error = 0.0  # of an exponent, an iterate, from the steps in time
    faintest = -18.0  # the same, below which it is not resolved

    def __init__(self, state: State, basis: np.ndarray | None = None) -> None:
        self.state, self.layout, self.shift, self.basis = state, state.layout, state.shift, basis
        self.rank = state.model.dimension if basis is None else basis.shape[1]
        parts = trivial_series(state)
        self.trivial = [
            Sampler(self.layout, part if basis is None else np.tensordot(basis.T, part, 1)) for part in parts
        ]
        self.time = state.left_side.sampling_time(state.shift)
        self.shift = self.time * state.shift

    def motions(self, s: np.ndarray) -> Iterator[Action]:
        """For the angles (m, iterates) of one orbit, on vectors (rank, count)."""
        raise NotImplementedError

    def actions(self, s: np.ndarray) -> Iterator[Action]:
        ahead = np.array([part(s[..., 0] + self.shift[:, None]) for part in self.trivial])
        frames = np.linalg.qr(ahead.T)[0] if self.trivial else np.empty((s.shape[1], self.rank, 0))

        def act(motion: Action, frame: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            moved = motion(vectors[0])
            return (moved - frame @ (frame.T @ moved))[None]

        return (partial(act, motion, frame) for motion, frame in zip(self.motions(s[..., 0]), frames, strict=True))


class MatrixFreePropagator(Normal):
    """Of a large map."""

    longest = 2**10

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._points = Sampler(state.layout, state.coefficients)

    def motions(self, s: np.ndarray) -> Iterator[Action]:
        return (partial(self._times, x, at) for x, at in zip(self._points(s).T, s.T, strict=True))

    def _times(self, periodic: np.ndarray, s: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        state, count = self.state, vectors.shape[1]
        x, theta = (
            np.repeat(part[:, None], count, 1) for part in (periodic + state.slope @ s, s[state.internal_angles :])
        )
        jacobian = state.equation.linearize(x, theta)
        result = jacobian.times(vectors)
        jacobian.raise_failure()
        return result


class ImexPropagator(MatrixFreePropagator):
    """Of a large flow, in `steps` an iterate. The sparse mean of J is implicit, and what varies explicit."""

    longest = 2**9

    def __init__(self, state: State, steps: int) -> None:
        super().__init__(state)
        self.mean = mean_jacobian(state)
        self.set_steps(steps)

    def set_steps(self, steps: int) -> None:

        self.steps, self._h = steps, self.time * self.state.calibration.frequency_scale / steps
        self.faintest = -steps / 2
        self._solve = Resolvent(self.mean).at(2 / self._h).solve

    def motions(self, s: np.ndarray) -> Iterator[Action]:
        offsets = self.shift[:, None, None] * (np.arange(self.steps)[:, None] + _NODES) / self.steps
        for start in s.T:
            at = start[:, None, None] + offsets
            yield partial(self._advance, self._points(at), at)

    def _advance(self, x: np.ndarray, s: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        for step in range(self.steps):
            stage, explicit, implicit = vectors, list[np.ndarray](), list[np.ndarray]()
            for node, a, b in zip(_NODE_OF_STAGE, _IMPLICIT, _EXPLICIT, strict=True):
                linear = self.mean @ stage
                implicit += [linear] if explicit else []
                explicit.append(self._times(x[:, step, node], s[:, step, node], stage) - linear)
                terms = (weight * term for weight, term in zip((*a, *b), (*implicit, *explicit), strict=True))
                stage = np.ascontiguousarray(self._solve(2 / self._h * vectors + 2 * sum(terms)))
            vectors = stage
        return vectors
