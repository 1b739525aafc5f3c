"""The torus of a map: x(s + ω) = f(x(s)), where f may be a power of the model's map."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from newtori import interruption
from newtori.arrays import largest
from newtori.equations import trials
from newtori.equations.equation import Equation
from newtori.equations.left_side import TRANSLATION, LeftSide
from newtori.equations.linearization import Linearization, Spread, locally, product
from newtori.errors import InputError
from newtori.models import Arguments, Section

if TYPE_CHECKING:
    from newtori.equations.semilinear import SemilinearMap

_FEW_COLUMNS = 64  # of J, or groups of them, that may be taken one call at a time


class MapEquation(Equation):
    """f is `model.power` steps. Here a step is a call of the model's function; subclasses integrate for it."""

    is_whole = False

    @property
    def left_side(self) -> LeftSide:
        return TRANSLATION

    @cached_property
    def forcing(self) -> np.ndarray:
        model = self.model
        if model.function is None or not (self.covering or model.power > 1):  # an outline has them as they were stored
            return model.forcing
        return self.covering.shifts(model.forcing * model.power) % (2 * np.pi)

    @property
    def noise(self) -> float:
        return self.calibration.noise * self.model.power

    @property
    def section(self) -> Section | None:
        return self.model.section

    @property
    def is_trusted(self) -> bool:
        return bool(self.model.name)

    @property
    def is_black_box(self) -> bool:
        """Also true of a large map that is called one point at a time, unless its J is known to be sparse."""
        own, pattern = self.calibration.function, self.calibration.pattern
        is_slow = bool(own and own.function.pointwise and pattern and pattern.colours.max() >= _FEW_COLUMNS)
        return super().is_black_box or (is_slow and not self.is_expensive)

    def has_frame(self, angles: int) -> bool:
        return self.dimension == 2 * angles and not self.section

    def arguments(self, x: np.ndarray, theta: np.ndarray) -> Arguments:
        return {"x": x, "theta": theta}

    def sized(self, x: np.ndarray, theta: np.ndarray) -> tuple[Self, np.ndarray]:
        return self, np.maximum(largest(x), largest(trials.moves(self, x, theta)))

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        total: Any = 0.0
        for angles in self._angles(theta):
            x, times = self._image(x, angles)
            total = None if times is None else total + times
        return x, total

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.model.difference(a, b)

    def linearize(self, x: np.ndarray, theta: np.ndarray, spread: Spread = locally) -> Linearization:
        factors = []
        for count, angles in enumerate(self._angles(theta), 1):
            factors.append(self._linearized(x, angles, spread))
            x = spread(self._image, x, angles)[0] if count < self.model.power else x
        return factors[0] if len(factors) == 1 else product(factors, self.is_large)

    def increment(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        return self.image(x, theta)[0] - x

    def raised(self, power: int, turns: np.ndarray | None = None, laps: np.ndarray | int = 0) -> Self:
        """That power of this f, with its forced angles covered so many more `turns`, as in `Covering.times`."""
        covering = self.covering.repeated(power)
        covering = covering if turns is None else covering.times(turns, laps)
        return replace(self, model=replace(self.model, power=self.model.power * power), covering=covering)

    # Orbits

    def orbit(self, start: np.ndarray, iterates: int, first: int = 0) -> np.ndarray:
        """The next `iterates` images (d, iterates) of one point (d,), which is iterate number `first` since θ = 0."""
        power = self.model.power
        return self._orbit(start, iterates * power, first * power)[:, power - 1 :: power]

    def for_search(self) -> SemilinearMap | None:
        """A cheaper twin whose orbits from random starts may settle on the torus, if it needs no guess."""
        return None

    def arrival(self, point: np.ndarray) -> np.ndarray:
        """Where the orbit of one point (d,) first crosses the section, if there is one."""
        return point

    def extent(self, point: np.ndarray) -> np.ndarray | None:
        """For a flow, the range of each coordinate over one step from the point (d,)."""
        return None

    def flowed(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray) -> np.ndarray:
        """For a flow, the points after a time for each, which under forcing must be the same for all."""
        raise InputError("only a flow, with its model loaded, has a torus between its iterates")

    def _orbit(self, start: np.ndarray, steps: int, first: int) -> np.ndarray:
        result, x = np.empty((self.dimension, steps)), start[:, None]
        for j in range(steps):
            interruption.check()
            x = self._image(x, self.model.forcing[:, None] * (first + j) % (2 * np.pi))[0]
            result[:, j] = x[:, 0]
        return result

    def _angles(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """The model's forced angles at each step, from the torus's."""
        yield (theta := self.covering.angles(theta))
        yield from (theta + step * self.model.forcing[:, None] for step in range(1, self.model.power))

    def _visited(self, x: np.ndarray, theta: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """Those on every member of a chain. A flow has only the first until its steps have been chosen."""
        equation, points, angles = self, [x], list(self._angles(theta))
        if len(angles) > 1 and (self.calibration.steps.count or not self.is_expensive):
            equation = self if self.is_trusted else trials.callable_at(self, x, angles[0])
            for at in angles[:-1]:
                points.append(equation._image(points[-1], at)[0])
        return equation, np.hstack(points), np.hstack(angles[: len(points)])
