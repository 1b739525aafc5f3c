"""The p-th iterate of a map, whose tori are the members of chains."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, Self

import numpy as np

from newtori.systems.base import IDLE_SHIFT, System
from newtori.systems.covering import ONCE, Covering
from newtori.systems.linearization import Composed, Linearization, Spread, Stored, locally

_SHARED = (
    *("name", "dimension", "parameters", "angles", "angle_periods", "symplectic", "keeps_form", "section", "power"),
    *("has_energy", "homotopy", "is_integrated", "is_stiff", "has_scale", "scale", "energy_scale", "positions", "memo"),
    "integrable_limit",
)


def solver_form(system: System, is_whole: bool, covering: Covering = ONCE, is_point: bool = False) -> System:
    """The equations that a user's system gives for a whole torus, or for that of its map."""
    if is_whole:
        whole = system.whole()
        return whole.at_rest() if is_point else whole.covered(covering) if covering else whole
    return Iterate(system, covering, is_point) if system.power > 1 or covering or is_point else system


def raised(system: System, power: int, turns: np.ndarray | None = None, laps: np.ndarray | int = 0) -> System:
    """That power of a map in the solver's form, with its forced angles covered so many more `turns`."""
    covering = system.covering.repeated(power)
    covering = covering if turns is None else covering.times(turns, laps)
    given = system.given.replaced(power=system.power * power)
    return solver_form(given, False, covering, system.is_point)


class Iterate(System):
    """`base` applied `base.power` times, for a torus that may close only after several turns of the forcing."""

    def __init__(self, base: System, covering: Covering = ONCE, is_point: bool = False) -> None:
        vars(self).update({name: getattr(base, name) for name in _SHARED})
        self.base, self.covering, self.is_point = base, covering, is_point
        self.period, self.noise = base.period and base.period * base.power, base.noise * base.power
        self.forcing = np.array([IDLE_SHIFT]) if is_point else covering.shifts(base.forcing * base.power) % (2 * np.pi)

    @property
    def given(self) -> System:
        return self.base

    @property
    def jacobian_rank(self) -> int:
        return self.base.jacobian_rank

    @property
    def block(self) -> int:
        return self.base.block

    @property
    def is_ready(self) -> bool:
        return self.base.is_ready

    @property
    def follows_torus(self) -> bool:
        return self.base.follows_torus

    def whole(self) -> System:
        return self.base.whole()

    def in_motion(self) -> System:
        return solver_form(self.base, False)

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        total: Any = 0.0
        for angles in self._angles(theta):
            x, times = self.base.image(x, angles)
            total = None if times is None else total + times
        return x, total

    def continued(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        result: np.ndarray | None = x
        for angles in self._angles(theta):
            result = None if result is None else self.base.continued(result, angles)
        return result

    def linearize(self, x: np.ndarray, theta: np.ndarray, spread: Spread = locally) -> Linearization:
        factors = []
        for count, angles in enumerate(self._angles(theta), 1):
            factors.append(self.base.linearize(x, angles, spread))
            x = spread(self.base.image, x, angles)[0] if count < self.power else x
        if self.is_large:
            return Composed(factors)
        matrices = (factor.assembled() for factor in factors)
        return Stored(self.dimension, reduce(lambda done, last: np.einsum("ijn,jkn->ikn", last, done), matrices))

    def flowed(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray) -> np.ndarray:
        angles = next(self._angles(theta))
        while self.base.period and time.max(initial=0) > self.base.period:
            x, time = self.base.image(x, angles)[0], time - self.base.period
            angles = angles + self.base.forcing[:, None]
        return self.base.flowed(x, angles, time)

    def energy(self, x: np.ndarray) -> np.ndarray:
        return self.base.energy(x)

    def energy_gradient(self, x: np.ndarray) -> np.ndarray:
        return self.base.energy_gradient(x)

    def given_pattern(self) -> Any:
        return self.base.given_pattern() if self.power == 1 else None

    def symplectic_form(self) -> Any:
        return self.base.symplectic_form()

    def rescaled(self, x: np.ndarray, theta: np.ndarray, doubt: np.ndarray | None = None) -> Self:
        return self._of(self.base.rescaled(*self._visited(x, theta), doubt))

    def checked(self, x: np.ndarray, theta: np.ndarray) -> Self:
        return self._of(self.base.checked(*self._visited(x, theta)))

    def calibrated(self, x: np.ndarray, theta: np.ndarray, tolerance: float) -> Self:
        first = self._of(self.base.calibrated(x, next(self._angles(theta)), tolerance / self.power))
        if self.power == 1:
            return first
        return self._of(first.base.calibrated(*first._visited(x, theta), tolerance / self.power))

    def unplanned(self) -> Self:
        return self._of(self.base.unplanned())

    def tightened(self) -> Self:
        return self._of(self.base.tightened())

    def refined(self) -> Self | None:
        return self._of(base) if (base := self.base.refined()) else None

    def mixes_points(self, x: np.ndarray, theta: np.ndarray) -> bool:
        return self.base.mixes_points(x, next(self._angles(theta)))

    def evaluates_as(self, other: Self) -> bool:
        return self.base.evaluates_as(other.base)

    def one_at_a_time(self) -> Self:
        return self._of(self.base.one_at_a_time())

    def increment(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        if self.name or self.is_integrated:
            return self.base.increment(x, next(self._angles(theta)))
        return self.image(x, theta)[0] - x

    def orbit(self, start: np.ndarray, iterates: int, first: int = 0) -> np.ndarray:
        return self.base.orbit(start, iterates * self.power, first * self.power)[:, self.power - 1 :: self.power]

    def momenta(self, shift: np.ndarray) -> np.ndarray:
        return self.base.momenta(shift / self.power)

    def arrival(self, point: np.ndarray) -> np.ndarray:
        return self.base.arrival(point)

    def extent(self, point: np.ndarray) -> np.ndarray | None:
        return self.base.extent(point)

    def adopted(self, array: np.ndarray, what: str) -> np.ndarray:
        return self.base.adopted(array, what)

    def coordinate_names(self) -> list[str]:
        return self.base.coordinate_names()

    def profile(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        return self.base.profile(x)

    def uncompiled(self) -> str:
        return self.base.uncompiled()

    def load(self) -> None:
        self.base.load()

    def with_parameters(self, parameters: Mapping[str, Any]) -> Self:
        return self._of(self.base.with_parameters(parameters))

    def replaced(self, **attributes: Any) -> Self:
        return self._of(self.base.replaced(**attributes))

    def _of(self, base: System) -> Self:
        return self if base is self.base else type(self)(base, self.covering, self.is_point)

    def _angles(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """The base's forced angles at each of its steps."""
        theta = theta[:0] if self.is_point else self.covering.angles(theta)
        return (theta + step * self.base.forcing[:, None] for step in range(self.power))

    def _visited(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points on every member of the chain. A flow has only the first until its steps have been chosen."""
        points, angles = [x], list(self._angles(theta))
        for at in angles[:-1] if self.base.is_ready else ():
            points.append(self.base.image(points[-1], at)[0])
        return np.hstack(points), np.hstack(angles[: len(points)])
