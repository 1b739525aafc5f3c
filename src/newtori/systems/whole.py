"""A flow as the solver sees it for its whole torus, ν·∂X/∂θ = f(X). Nothing is integrated."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from newtori.arrays import largest
from newtori.integrators.trajectory import Velocity
from newtori.systems.base import IDLE_SHIFT, System
from newtori.systems.covering import Covering
from newtori.systems.fields import VectorField
from newtori.systems.model import Arguments

_SHARED = ("dimension", "angles", "angle_periods", "parameters", "has_energy", "label", "positions")
_SHARED += ("_function", "_energy", "_declared", "_sparsity", "_leading", "_clock")  # type: ignore[assignment]


class WholeFlow(VectorField):
    """Its `image` is the field, and its `forcing` holds the frequencies of the forced angles, which are 0 at t = 0.

    `source` is the system that the user gave, and `equations` has its functions.
    """

    is_whole = True
    source: System

    def __init__(self, source: System, equations: VectorField) -> None:
        vars(self).update({name: getattr(equations, name) for name in _SHARED})
        self.source, self.symplectic = source, self._declared
        if source.power > 1 and source.period:  # its orbits repeat only after that many periods
            self.covering = Covering((source.power, *[1] * len(source.forcing)))
        self._set_clock()

    @property
    def given(self) -> System:
        return self.source

    def whole(self) -> Self:
        return self

    def covered(self, covering: Covering) -> Self:
        return self.replaced(covering=covering, forcing=covering.shifts(self._rates))

    def at_rest(self) -> Equilibrium:
        return Equilibrium(self.source, self)

    def load(self) -> None:
        importlib.import_module("scipy.sparse.linalg")

    def with_parameters(self, parameters: Mapping[str, Any]) -> Self:
        return super().with_parameters(parameters).replaced(source=self.source.with_parameters(parameters))

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, None]:
        return self._evaluate(self._function.model, x, theta), None

    def velocity(self, start: np.ndarray) -> Velocity:
        """For an integrator of one orbit."""
        phases = 0 * self._rates if "theta" in self._leading else None
        return self._function.model.velocity(start, self.parameters, self._rates, phases)

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a - b

    def increment(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.image(x, theta)[0] / self.rate

    def symplectic_form(self) -> Any:
        return self.source.symplectic_form()

    def adopted(self, array: np.ndarray, what: str) -> np.ndarray:
        return self.source.adopted(array, what)

    def coordinate_names(self) -> list[str]:
        return self.source.coordinate_names()

    def profile(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        return self.source.profile(x)

    def _set_clock(self) -> None:
        super()._set_clock()
        self.forcing = self.covering.shifts(self._rates)

    def _duration(self) -> float:
        return 1 / self.rate

    def _sizes(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """A coordinate that vanishes on the guess gets its size from how fast it leaves."""
        sizes = largest(x)
        return np.where(sizes > 0, sizes, largest(self._moves(x, theta)) * (not sizes.any()))

    def _arguments_at(self, x: np.ndarray, theta: np.ndarray) -> Arguments:
        theta = self.covering.angles(theta)
        arguments = {"t": theta[0] / self._rates[0] if len(theta) else np.zeros(x.shape[1]), "x": x}
        return arguments | {"theta": theta} if "theta" in self._leading else arguments


class Equilibrium(WholeFlow):
    """An autonomous field, whose idle angle turns at about its own rate."""

    is_point = True

    @property
    def forcing(self) -> np.ndarray:  # type: ignore[override]
        return np.array([self.rate * IDLE_SHIFT / 3.5])

    def in_motion(self) -> WholeFlow:
        learnt = {name: getattr(self, name) for name in ("scale", "has_scale", "symplectic", "memo")}
        return WholeFlow(self.source, self).replaced(**learnt)

    def _set_clock(self) -> None:
        pass

    def _arguments_at(self, x: np.ndarray, theta: np.ndarray) -> Arguments:
        return {"t": np.zeros(x.shape[1]), "x": x}
