"""Derivatives of a user's function with respect to x.

The complex step is that of Squire and Trapp, "Using complex variables to estimate derivatives of real functions",
SIAM Review 40 (1998).
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from newtori.arrays import wrap
from newtori.errors import InputError
from newtori.log import log
from newtori.models.function import Arguments, Function, some

_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)  # of differences, in each coordinate's scale
_FIRST_STEP = 1e-4  # which confirms most derivatives at once
_AGREEMENT = 1e-8  # between a derivative and differences, beyond their own doubt. Newton's method needs no more
_BATCH = 2**22  # numbers in one call
_JACOBIAN_PAYS = 64  # dimension up to which a given matrix is applied faster than the function is differentiated
_ALL_DIRECTIONS = 16  # dimension up to which a derivative is checked entry by entry, and not along random directions


def scattered(function: Function, arguments: Arguments, parameters: Mapping[str, Any], scale: np.ndarray) -> Arguments:
    """Points and forced angles near these, in the model's domain.

    A guess often lies on a symmetry, where wrong terms vanish.
    """
    x, random = arguments["x"], np.random.default_rng(0)
    offsets = scale[:, None] * random.uniform(-1, 1, x.shape)
    angles = {name: a + random.uniform(-1, 1, a.shape) for name, a in arguments.items() if name == "theta"}
    for spread in (1e-2, 1e-4, 1e-6):
        moved = {**arguments, **angles, "x": x + spread * offsets}
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            if np.isfinite(function(moved, parameters)).all():
                return moved
    return arguments


@dataclass(frozen=True)
class Differentiable:
    """A function and its derivative: the user's `tangent` or Jacobian, a complex step, or differences of `step`."""

    function: Function
    supplied: Function | None = None
    tangent: Function | None = None
    wrapped: Mapping[int, float] = field(default_factory=dict)  # rows that may jump, and by what
    step: float = 0.0
    order: int = 4  # of the differences, which take that many evaluations. The first needs the function's own values

    def followed_by(self, then: Callable | None) -> Differentiable:
        """With this linear map of its rows, as `Function.then`, in place of any other."""
        own, supplied, tangent = (
            each and replace(each, then=then) for each in (self.function, self.supplied, self.tangent)
        )
        return replace(self, function=own or self.function, supplied=supplied, tangent=tangent, wrapped={})

    def matrices(self, arguments: Arguments, parameters: Mapping[str, Any], scale: np.ndarray) -> np.ndarray:
        """The Jacobians (*shape, d, n) in the user's units, from steps of about the `scale`."""
        if self.supplied:
            return self.supplied(arguments, parameters)
        d, n = arguments["x"].shape
        width = max(1, _BATCH // (d * max(n, 1)))
        if width >= d:
            return self.along_each(arguments, parameters, np.diag(scale)) / scale[:, None]
        directions = (scale[:, None] * np.eye(d, min(width, d - start), -start) for start in range(0, d, width))
        return (
            np.concatenate([self.along_each(arguments, parameters, some) for some in directions], axis=-2)
            / scale[:, None]
        )

    def along(
        self, arguments: Arguments, parameters: Mapping[str, Any], v: np.ndarray, values: np.ndarray | None = None
    ) -> np.ndarray:
        """The derivative in the directions v (d, n), whose entries are at most about their coordinates' scales.

        `values` are those of the function at these arguments, if they are known.
        """
        if self.tangent:
            return self.tangent({**arguments, "v": v}, parameters)
        if self.supplied:
            width = max(1, _BATCH // len(v) ** 2)
            parts = [slice(start, start + width) for start in range(0, v.shape[1], width)]
            return np.hstack(
                [np.einsum("ijn,jn->in", self.supplied(some(arguments, at), parameters), v[:, at]) for at in parts]
            )

        def moved(step: float) -> np.ndarray:
            return self.function({**arguments, "x": arguments["x"] + step * v}, parameters)

        if not self.step:
            x = np.empty(v.shape, complex)
            x.real = arguments["x"]
            np.multiply(v, 1e-100, out=x.imag)
            return self.function({**arguments, "x": x}, parameters, is_spare=True).imag * 1e100
        if self.order == 1:
            return self._jump(moved(self.step) - (moved(0.0) if values is None else values)) / self.step
        if self.order == 2:
            return self._jump(moved(self.step) - moved(-self.step)) / (2 * self.step)
        near, far = (self._jump(moved(h) - moved(-h)) for h in (self.step, 2 * self.step))
        return (8 * near - far) / (12 * self.step)

    def checked(self, arguments: Arguments, parameters: Mapping[str, Any], scale: np.ndarray) -> Differentiable:
        """Tries the functions on sample points, and compares the derivative with differences."""
        function = self.function.checked(arguments, parameters)
        near = scattered(function, arguments, parameters, scale)
        function = function.checked(near, parameters)
        d = len(scale)
        directions = np.eye(d) if d <= _ALL_DIRECTIONS else np.random.default_rng(0).uniform(-1, 1, (d, 2))
        trial = near, parameters, scale[:, None] * directions
        plain = Differentiable(function, wrapped=self.wrapped)
        supplied = self.supplied and self.supplied.checked(some(near, slice(_BATCH // d**2 + 2)), parameters)
        tangent = self.tangent and self.tangent.checked(
            {**near, "v": near["x"] - arguments["x"] + scale[:, None]}, parameters
        )
        with np.errstate(all="ignore"):
            if supplied:
                replace(plain, supplied=supplied)._confirmed(some(near, slice(_BATCH // d**2 + 2)), *trial[1:])
            if tangent:
                replace(plain, tangent=tangent)._confirmed(*trial)
            if tangent or (supplied and d <= _JACOBIAN_PAYS):
                return replace(plain, supplied=supplied, tangent=tangent)
            found = plain._confirmed(*trial)
        if found.step and not self.step and not supplied:
            log.info("%s does not extend to complex numbers, so finite differences give its derivative", function.name)
        return found

    def _confirmed(self, *trial: Any) -> Differentiable:
        """Itself if differences agree with it. Else those differences, or an error if the user gave it."""
        given, plain = self.tangent or self.supplied, Differentiable(self.function, wrapped=self.wrapped)
        found, reference = self._attempt(*trial), replace(plain, step=_FIRST_STEP)._attempt(*trial)
        if np.all(abs(found - reference) <= _allowance(reference)):
            return self
        rough, reference, doubt = plain._best_differences(*trial)
        doubt = np.maximum(doubt, np.nan_to_num(doubt, posinf=0).max(axis=(-2, -1), keepdims=True) / 10)
        excess = np.nan_to_num(abs(found - reference) - 10 * doubt - _allowance(reference))
        if excess.max() <= 0 and (given or np.isfinite(found).all()):
            return self
        if not given:
            return rough
        row, column, point = np.unravel_index(excess.argmax(), excess.shape)
        place, unit = f"row {row}, along a random direction,", 1.0
        if len(found) <= _ALL_DIRECTIONS:
            place, unit = f"entry [{row}, {column}]", trial[2][column, column]
        role = "tangent (system.tangent)" if self.tangent else "Jacobian"
        raise InputError(
            f"{given.name} is not the {role} of {self.function.name}: "
            f"its {place} is {found[row, column, point] / unit:.8g} where differences give "
            f"{reference[row, column, point] / unit:.8g}. Correct it, or leave it out"
        )

    def _attempt(self, arguments: Arguments, parameters: Mapping[str, Any], directions: np.ndarray) -> np.ndarray:
        """NaN where the function refuses complex numbers, or a step leaves its domain."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter(
                    "ignore" if self.step or self.supplied or self.tangent else "error"
                )  # of a dropped imaginary part
                return self.along_each(arguments, parameters, directions)
        except InputError:
            if self.supplied or self.tangent:
                raise
            return np.full((*self.function.shape, directions.shape[1], arguments["x"].shape[1]), np.nan)

    def _best_differences(self, *trial: Any) -> tuple[Differentiable, np.ndarray, np.ndarray]:
        """The most consistent step, the derivative that it gives, and the doubt in each entry."""
        ways = [replace(self, step=step) for step in _STEPS]
        values = [way._attempt(*trial) for way in ways]
        doubts = np.nan_to_num(abs(np.diff(values, axis=0)), nan=np.inf)
        sizes = np.nan_to_num(abs(np.array(values))).max(axis=(-2, -1), keepdims=True)
        relative = doubts / np.maximum(np.median(sizes, axis=0), 1e-300)
        best = int(np.median(relative.max(axis=tuple(range(1, doubts.ndim - 1))), axis=1).argmin())
        return ways[best], values[best], doubts[best]

    def along_each(self, arguments: Arguments, parameters: Mapping[str, Any], directions: np.ndarray) -> np.ndarray:
        """Along each of the directions (d, k) at every point, from one batch: (*shape, k, n)."""
        n, count = arguments["x"].shape[1], directions.shape[1]
        repeated = {name: np.tile(a, count) if np.ndim(a) else a for name, a in arguments.items()}
        return self.along(repeated, parameters, np.repeat(directions, n, axis=1)).reshape(
            *self.function.shape, count, n
        )

    def _jump(self, change: np.ndarray) -> np.ndarray:
        if self.wrapped:
            rows = list(self.wrapped)
            change[rows] = wrap(change[rows], np.array([*self.wrapped.values()])[:, None])
        return change


def _allowance(derivatives: np.ndarray) -> np.ndarray:
    """Each row is held to its own largest entry, whatever its units."""
    return _AGREEMENT * np.nan_to_num(abs(derivatives)).max(axis=(-2, -1), keepdims=True)
