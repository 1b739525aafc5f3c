"""Maps given by a user's function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from newtori.arrays import largest
from newtori.systems.base import checked_power
from newtori.systems.equations import Coordinates, Equations, Functions
from newtori.systems.forcing import Numbers
from newtori.systems.model import Arguments


class Map(Equations):
    """x → function(x, **parameters), for x of shape (d, n).

    `angles` lists the periodic coordinates, and `angle_periods` their periods, 2π by default. `jacobian` returns
    (d, d, n); `tangent` takes v after x, and returns the derivative along it; `sparsity` gives the pattern of the
    derivative; `energy` is a first integral (n,). All are optional. `symplectic` refers to the order (q, p), and is
    found out if left as None. With `power` p, the torus is one of a chain of p, and its shift that of the p-th iterate.
    """

    _leading: tuple[str, ...] = ("x",)
    _frequencies: Numbers | None = None

    def __init__(
        self,
        function: Callable,
        dimension: int,
        *,
        parameters: Mapping[str, Any] | None = None,
        angles: Sequence[int] = (),
        angle_periods: Sequence[float] | None = None,
        power: int = 1,
        jacobian: Callable | None = None,
        tangent: Callable | None = None,
        sparsity: Any = None,
        energy: Callable | None = None,
        symplectic: bool | None = None,
    ) -> None:
        also = self._frequencies.names() if self._frequencies else ()
        functions = Functions(function, jacobian, tangent, energy, sparsity)
        self._define(
            functions, self._leading, Coordinates(dimension, angles, angle_periods, symplectic), parameters, also
        )
        self.power = checked_power(power)

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, None]:
        return self._evaluate(self._function.model, x, theta), None

    def increment(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.image(x, theta)[0] - x

    def _arguments_at(self, x: np.ndarray, theta: np.ndarray) -> Arguments:
        return {"x": x, "theta": theta}

    def _sizes(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.maximum(largest(x), largest(self._function.model({"x": x, "theta": theta}, self.parameters)))

    def _symplectic_defect(self, images: np.ndarray, directions: np.ndarray, form: Any) -> np.ndarray:
        turned = np.array([form @ image for image in images])
        terms = abs(images).swapaxes(1, 2) @ abs(turned) + (abs(form) @ abs(directions)).max(axis=0)
        return abs(images.swapaxes(1, 2) @ turned - directions.T @ (form @ directions)) / terms

    def _energy_defect(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        level, slope = self.energy(x), np.linalg.norm(self.energy_gradient(x) * self.scale[:, None], axis=0)
        return (self.energy(values) - level) / (abs(level) + slope)

    def _change(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return self.difference(after, before)


class ForcedMap(Map):
    """x → function(x, theta, **parameters), while the angles theta (m, n) advance by `frequencies`, in radians.

    A frequency may be an expression in the parameters, such as "2*pi*w". The other arguments are those of `Map`.
    """

    _leading = ("x", "theta")
    _frequencies: Numbers

    def __init__(self, function: Callable, dimension: int, *, frequencies: Any, **options: Any) -> None:
        self._frequencies = Numbers("system.frequencies", frequencies)
        super().__init__(function, dimension, **options)
        self.forcing = self._frequencies.at(self.parameters)

    def with_parameters(self, parameters: Mapping[str, Any]) -> Self:
        system = super().with_parameters(parameters)
        return system.replaced(forcing=self._frequencies.at(system.parameters))
