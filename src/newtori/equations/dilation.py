"""A map dilated about its fixed point. With the factor free, it has invariant circles of every small amplitude."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from newtori.equations.linearization import Linearization, Spread, locally, product
from newtori.equations.maps import MapEquation
from newtori.equations.quantities import Quantity
from newtori.equations.state import State
from newtori.models import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class Dilated(MapEquation):
    """x → centre + factor · (f(x) − centre), where f is that of the `base`."""

    base: MapEquation
    centre: np.ndarray  # (d, 1)
    factor: float

    @classmethod
    def of(cls, base: MapEquation, centre: np.ndarray, factor: float) -> Self:
        calibration = replace(base.calibration, has_scale=False, symplectic=False, energy=None)
        return cls(base.model, calibration, base=base, centre=centre.reshape(-1, 1), factor=factor)

    @property
    def is_expensive(self) -> bool:  # type: ignore[override]
        return self.base.is_expensive

    @property
    def is_large(self) -> bool:
        return self.base.is_large

    @property
    def is_trusted(self) -> bool:
        return True  # the base has been checked

    @property
    def follows_torus(self) -> bool:
        return self.is_expensive

    def calibrated(self, x: np.ndarray, theta: np.ndarray, tolerance: float) -> Self:
        return self.of(self.base.calibrated(x, theta, tolerance), self.centre, self.factor)

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, None]:
        return self.centre + self.factor * self.model.difference(self.base.image(x, theta)[0], self.centre), None

    def slides(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.factor * self.base.slides(x, theta)

    def with_model(self, model: Model) -> Self:
        return replace(self, model=model, base=self.base.with_model(model))

    def linearize(self, x: np.ndarray, theta: np.ndarray, spread: Spread = locally) -> Linearization:
        return product([self.base.linearize(x, theta, spread)], self.is_large, self.factor)


@dataclass(frozen=True)
class Dilation(Quantity):
    """The factor of a `Dilated` map, as an unknown."""

    def __str__(self) -> str:
        return "the dilation"

    def value(self, state: State) -> float:
        assert isinstance(state.equation, Dilated)
        return state.equation.factor

    def changed(self, state: State, value: float) -> State:
        assert isinstance(state.equation, Dilated)
        return replace(state, equation=replace(state.equation, factor=float(value)))


DILATION = Dilation()
