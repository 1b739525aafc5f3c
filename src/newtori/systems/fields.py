"""What the two forms of a user's vector field have in common: its map, and its whole torus."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from newtori.errors import InputError
from newtori.systems.equations import Equations
from newtori.systems.forcing import Numbers
from newtori.systems.model import Arguments


class VectorField(Equations):
    label = "the field"
    _leading: tuple[str, ...] = ("t", "x")
    _clock: Numbers | None = None  # the period or the frequencies, as given
    _repeat: float | None = None  # the period of the first forced angle
    _rates = np.empty(0)  # of all the forced angles

    def with_parameters(self, parameters: Mapping[str, Any]) -> Self:
        system = super().with_parameters(parameters)
        system._set_clock()
        return system

    def _set_clock(self) -> None:
        if not self._clock:
            return
        values = self._clock.at(self.parameters)
        if "theta" in self._leading:
            if len(values) < 2 or values[0] <= 0:
                raise InputError("system.frequencies needs two or more numbers, the first of them positive")
            self._repeat, self._rates = 2 * np.pi / values[0], values
        elif values[0] <= 0:
            raise InputError("system.period must be positive")
        else:
            self._repeat, self._rates = float(values[0]), 2 * np.pi / values

    def _symplectic_defect(self, images: np.ndarray, directions: np.ndarray, form: Any) -> np.ndarray:
        half, terms = images.swapaxes(1, 2) @ (form @ directions), abs(images).swapaxes(1, 2) @ abs(form @ directions)
        least = (abs(form) @ abs(directions)).max(axis=0) / self._duration()
        return abs(half - half.swapaxes(1, 2)) / (terms + terms.swapaxes(1, 2) + least)

    def _energy_defect(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        gradient, values = self.energy_gradient(x) * self.scale[:, None], values / self.scale[:, None]
        return (gradient * values).sum(axis=0) / np.linalg.norm(gradient, axis=0) / np.linalg.norm(values, axis=0)

    def _require_periods(self, arguments: Arguments, values: np.ndarray) -> None:
        super()._require_periods(arguments, values)
        if self._repeat is None:
            if any(
                self._differs({**arguments, "t": arguments["t"] + t * self._duration()}, values) for t in (0.37, 29)
            ):
                raise InputError(f"{self.label} depends on t, so it has no return map: give system.period instead")
        elif self._differs({**arguments, "t": arguments["t"] + self._repeat}, values):
            advice = 'give system.period in full, and in terms of any parameter that changes it, as in "2*pi/w"'
            advice = "write its forcing in terms of theta" if "theta" in self._leading else advice
            raise InputError(f"{self.label} does not repeat after t = {self._repeat:.12g}: {advice}")
