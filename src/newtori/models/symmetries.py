"""Continuous symmetries of a field, and the frame that drifts along them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from newtori.arrays import largest
from newtori.models.function import DRIFTS, Arguments, Function
from newtori.models.mass import Mass

_STEP = 1e-3  # of the differences of a generator, relative to the state. They are exact for a linear one
_AFFINE = 1e-13  # relative second difference, up to which a generator counts as linear or affine


class Generator:
    """A vector field g(x), whose flow takes orbits to orbits."""

    def __init__(self, function: Function) -> None:
        self.function, self._is_tried, self._is_affine = function, False, False

    def __call__(self, x: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        """At points (d, n). Complex ones are taken as a complex step, which the user's function need not survive."""
        if np.iscomplexobj(x):
            return self(x.real, parameters) + 1j * self.along(x.real, x.imag, parameters)
        self._try(x, parameters)
        return self.function({"x": x}, parameters)

    def along(self, x: np.ndarray, v: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        """Its derivative in the directions v (d, n)."""
        self._try(x, parameters)
        lengths = (abs(x).max(initial=0) or 1.0) / np.maximum(abs(v).max(axis=0), 1e-200)
        if self._is_affine:
            return (self(lengths * v, parameters) - self(np.zeros((len(x), 1)), parameters)) / lengths
        near, far = (
            self(x + h * lengths * v, parameters) - self(x - h * lengths * v, parameters) for h in (_STEP, 2 * _STEP)
        )
        return (8 * near - far) / (12 * _STEP * lengths)

    def is_affine(self, x: np.ndarray, parameters: Mapping[str, Any]) -> bool:
        """Whether it is linear, but for a constant. The points (d, n) are some at which it may be tried."""
        self._try(x, parameters)
        return self._is_affine

    def _try(self, x: np.ndarray, parameters: Mapping[str, Any]) -> None:
        """Finds out, once, how it can be called and whether it is affine."""
        if self._is_tried or not x.size:
            return
        sizes = np.where(largest(x) > 0, largest(x), abs(x).max() or 1.0)[:, None]
        near = x[:, :1] + 0.01 * sizes * np.random.default_rng(0).uniform(-1, 1, (len(x), 8))
        self.function = self.function.checked({"x": near}, parameters)
        with np.errstate(all="ignore"):
            a, b = np.split(near, 2, axis=1)
            values = [self.function({"x": each}, parameters) for each in (a, b, a - b, 0 * a)]
            bend = abs(values[0] - values[1] - values[2] + values[3]).max()
        self._is_tried, self._is_affine = True, bool(bend <= _AFFINE * abs(values[0]).max())


class Drifting:
    """M Σ c_j g_j(x), which is taken from the field in a frame that has the drifts c; or its derivatives."""

    def __init__(self, generators: Sequence[Generator], mass: Mass | None) -> None:
        self._generators, self._mass = generators, mass

    def values(self, arguments: Arguments, parameters: Mapping[str, Any]) -> np.ndarray | float:
        return self._sum([drift * g(arguments["x"], parameters) for drift, g in self._terms(parameters)], parameters)

    def along(self, arguments: Arguments, parameters: Mapping[str, Any]) -> np.ndarray | float:
        x, v = arguments["x"], arguments["v"]
        return self._sum([drift * g.along(x, v, parameters) for drift, g in self._terms(parameters)], parameters)

    def matrices(self, arguments: Arguments, parameters: Mapping[str, Any]) -> np.ndarray | float:
        d, n = arguments["x"].shape
        columns = self.along({"x": np.tile(arguments["x"], d), "v": np.repeat(np.eye(d), n, axis=1)}, parameters)
        return np.reshape(columns, (d, d, n)) if np.ndim(columns) else 0.0

    def _terms(self, parameters: Mapping[str, Any]) -> list[tuple[float, Generator]]:
        return [(drift, g) for drift, g in zip(parameters[DRIFTS], self._generators, strict=True) if drift]

    def _sum(self, terms: list[np.ndarray], parameters: Mapping[str, Any]) -> np.ndarray | float:
        total = sum(terms, 0.0)
        return self._mass.at(parameters).matrix @ total if self._mass and terms else total
