"""The derivative J of a system at some points, as something to apply."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

# Runs `work(*arrays)`, which acts point by point and returns a tuple of arrays, wherever the caller sees fit.
Spread = Callable[..., tuple]


def locally(work: Callable[..., tuple], *arrays: np.ndarray) -> tuple:
    return work(*arrays)


class Linearization:
    """J at `count` points. It acts on vectors that are measured in each coordinate's scale."""

    dimension: int
    count: int

    def apply(self, vectors: np.ndarray, results: np.ndarray, at: slice = slice(None)) -> None:
        """results = J vectors, both (d, n), at the points `at`."""
        raise NotImplementedError

    def times(self, vectors: np.ndarray) -> np.ndarray:
        results = np.empty(vectors.shape)
        self.apply(vectors, results)
        return results

    def assembled(self) -> np.ndarray:
        """The matrices (r, r, n), for small systems. J vanishes outside this leading block; mostly r = d."""
        units = np.eye(self.dimension)[..., None]
        return np.stack([self.times(np.repeat(unit, self.count, axis=1)) for unit in units], axis=1)


class Stored(Linearization):
    """From the matrices that `assembled` gives."""

    def __init__(self, dimension: int, matrices: np.ndarray) -> None:
        self.dimension, self.count = dimension, matrices.shape[-1]
        self._matrices = np.ascontiguousarray(matrices)

    def apply(self, vectors: np.ndarray, results: np.ndarray, at: slice = slice(None)) -> None:
        rank, (varying, constant) = len(self._matrices), self._columns
        np.einsum("ijn,jn->in", self._matrices[:, :varying, at], vectors[:varying], out=results[:rank])
        if varying < rank:
            results[:rank] += constant @ vectors[varying:rank]
        results[rank:] = 0

    def assembled(self) -> np.ndarray:
        return self._matrices

    @cached_property
    def _columns(self) -> tuple[int, np.ndarray]:
        """How many columns vary, and the rest. Reading J is the largest cost after the FFTs, and a kicked map's
        columns for the momenta are constant."""
        varying = len(self._matrices)
        while len(self._matrices) > 2 and varying > 1 and _is_constant(self._matrices[:, varying - 1]):
            varying -= 1
        return varying, self._matrices[:, varying:, :1].sum(axis=-1)


def _is_constant(values: np.ndarray) -> bool:
    return all(bool((part == values[:, :1]).all()) for part in (values[:, :64], values))
