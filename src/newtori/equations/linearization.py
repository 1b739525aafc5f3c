"""The derivative J of a system at some points, as something to apply."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import reduce
from typing import Any

import numpy as np

from newtori.errors import InputError
from newtori.grid import Layout
from newtori.interruption import Interrupted

STORED_UP_TO = 16  # dimension; beyond it a matrix at each point would outweigh all else

# Runs `work(*arrays)`, which acts point by point and returns a tuple of arrays, wherever the caller sees fit.
Spread = Callable[..., tuple]


def locally(work: Callable[..., tuple], *arrays: np.ndarray) -> tuple:
    return work(*arrays)


class Linearization:
    """J at `count` points, without units: vectors are in the scales, and a field is over its frequency scale."""

    dimension: int
    count: int
    is_matrix_free = False  # whether applying it runs the user's code, which may then raise

    def apply(self, vectors: np.ndarray, results: np.ndarray, at: slice = slice(None)) -> None:
        """results = J vectors, both (d, n), at the points `at`."""
        raise NotImplementedError

    def raise_failure(self) -> None:
        """Raises what the user's code raised in an application, if it did."""

    def around(self, plain: Linearization) -> Linearization:
        """`plain`, which is the system's J at other points, with the same damping or shift as this one."""
        return plain

    def times(self, vectors: np.ndarray) -> np.ndarray:
        results = np.empty(vectors.shape)
        self.apply(vectors, results)
        return results

    def assembled(self) -> np.ndarray:
        """The matrices (r, r, n), for small systems. J vanishes outside this leading block; mostly r = d."""
        units = np.eye(self.dimension)[..., None]
        return np.stack([self.times(np.repeat(unit, self.count, axis=1)) for unit in units], axis=1)


class Stored(Linearization):
    """J as matrices (r, r, n), as `assembled` gives them.

    Last columns that are constant, as a kicked map's are for the momenta, are kept once: reading J is the largest cost
    after the FFTs.
    """

    def __init__(self, dimension: int, matrices: np.ndarray) -> None:
        self.dimension, self.count, varying = dimension, matrices.shape[-1], len(matrices)
        while len(matrices) > 2 and varying > 1 and _is_constant(matrices[:, varying - 1]):
            varying -= 1
        self._varying, self._constant = (
            np.ascontiguousarray(matrices[:, :varying]),
            matrices[:, varying:, :1].sum(axis=-1),
        )

    def apply(self, vectors: np.ndarray, results: np.ndarray, at: slice = slice(None)) -> None:
        rank, varying = self._varying.shape[:2]
        np.einsum("ijn,jn->in", self._varying[..., at], vectors[:varying], out=results[:rank])
        if varying < rank:
            results[:rank] += self._constant @ vectors[varying:rank]
        results[rank:] = 0

    def assembled(self) -> np.ndarray:
        if not self._constant.size:
            return self._varying
        return np.concatenate([self._varying, np.repeat(self._constant[..., None], self.count, axis=-1)], axis=1)


def _is_constant(values: np.ndarray) -> bool:
    return all(bool((part == values[:, :1]).all()) for part in (values[:, :64], values))


def product(factors: list[Linearization], is_large: bool, scalar: float = 1.0) -> Linearization:
    """The `factors` applied in turn, times a number. It is stored, unless it `is_large`."""
    if is_large:
        return _Composed(factors, scalar)
    matrices = reduce(lambda done, last: np.einsum("ijn,jkn->ikn", last, done), (each.assembled() for each in factors))
    return Stored(factors[0].dimension, scalar * matrices)


class _Composed(Linearization):
    is_matrix_free = True

    def __init__(self, factors: list[Linearization], scalar: float) -> None:
        self.dimension, self.count, self._factors, self._scalar = (
            factors[0].dimension,
            factors[0].count,
            factors,
            scalar,
        )

    def apply(self, vectors: np.ndarray, results: np.ndarray, at: slice = slice(None)) -> None:
        for count, factor in enumerate(self._factors):
            factor.apply(results.copy() if count else vectors, results, at)
        results *= self._scalar

    def raise_failure(self) -> None:
        for factor in self._factors:
            factor.raise_failure()


class Shifted(Linearization):
    """factor · J + offset · M, for complex numbers `factor` and `offset`, and a sparse `mass` M or the identity.

    If it `is_complex`, it acts on 2d real rows: each coordinate's real part, and then its imaginary part.
    """

    def __init__(
        self, inner: Linearization, factor: complex, offset: complex, is_complex: bool, mass: Any = None
    ) -> None:
        self.mass = mass
        self.inner, self.parts, self.is_matrix_free = inner, 1 + is_complex, inner.is_matrix_free
        self.dimension, self.count = inner.dimension * self.parts, inner.count
        self.factor, self.offset = (
            np.array([[z.real, -z.imag], [z.imag, z.real]])[: self.parts, : self.parts] for z in (factor, offset)
        )

    def apply(self, vectors: np.ndarray, results: np.ndarray, at: slice = slice(None)) -> None:
        parts = vectors.reshape(self.inner.dimension, self.parts, vectors.shape[1])
        images = np.empty((self.parts, len(parts), vectors.shape[1]))
        for index, image in enumerate(images):
            self.inner.apply(parts[:, index], image, at)
        if self.mass is not None:
            parts = (self.mass @ parts.reshape(len(parts), parts[0].size)).reshape(parts.shape)
        results[...] = (self.factor @ images.swapaxes(0, 1) + self.offset @ parts).reshape(results.shape)

    def raise_failure(self) -> None:
        self.inner.raise_failure()

    def around(self, plain: Linearization) -> Linearization:
        other = copy(self)
        other.inner, other.count = self.inner.around(plain), plain.count
        return other

    def assembled(self) -> np.ndarray:
        return self.of(self.inner.assembled(), None if self.mass is None else self.mass.toarray())

    def of(self, matrices: np.ndarray, mass: np.ndarray | None = None) -> np.ndarray:
        """factor · A + offset · mass in the same real form, for other matrices A (r, r, n). The mass defaults to I."""
        return self._scaled(matrices) + np.kron(np.eye(len(matrices)) if mass is None else mass, self.offset)[..., None]

    def of_series(self, coefficients: np.ndarray, layout: Layout) -> np.ndarray:
        """The same for the Fourier coefficients (r, r, rows, columns) of A, with no mass."""
        return layout.add_constant(self._scaled(coefficients), np.kron(np.eye(len(coefficients)), self.offset))

    def _scaled(self, matrices: np.ndarray) -> np.ndarray:
        size = self.parts * len(matrices)
        return np.einsum("ij...,ab->iajb...", matrices, self.factor).reshape(size, size, *matrices.shape[2:])


class Applied(Linearization):
    """Never stored: `along(x, theta, v)` gives Df v in the user's units, for `block` points at a time.

    Unless that `is_linear` in v, as differences are not, it gets directions of about the coordinates' own size.
    It may run inside a collective operation, which an exception would strand. So it gives NaN, and keeps the exception.
    """

    is_matrix_free = True

    def __init__(
        self,
        along: Callable[..., np.ndarray],
        x: np.ndarray,
        theta: np.ndarray,
        scale: np.ndarray,
        rate: float,
        block: int,
        is_linear: bool = False,
    ) -> None:
        self.dimension, self.count = x.shape
        self._is_linear = is_linear
        self._along, self._x, self._theta, self._block = along, x, theta, block
        self._scale, self._rate = None if (scale == 1).all() else scale[:, None], rate
        self._failure: Exception | None = None

    def apply(self, vectors: np.ndarray, results: np.ndarray, at: slice = slice(None)) -> None:
        x, theta = self._x[:, at], self._theta[:, at]
        try:
            for start in range(0, x.shape[1], self._block):
                some = slice(start, start + self._block)
                lengths = 1.0 if self._is_linear else np.maximum(abs(vectors[:, some]).max(axis=0), 1e-300)
                v = vectors[:, some] / lengths
                with np.errstate(all="ignore"):
                    image = self._along(x[:, some], theta[:, some], v if self._scale is None else v * self._scale)
                np.multiply(
                    image if self._scale is None else image / self._scale, lengths / self._rate, out=results[:, some]
                )
        except (InputError, Interrupted) as error:
            self._failure, results[...] = error, np.nan

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure
