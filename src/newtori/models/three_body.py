"""The circular restricted three-body problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from newtori.checks import real
from newtori.errors import InputError
from newtori.models.definition import defined
from newtori.models.section import Section
from newtori.models.system import Flow, System

_CORIOLIS = np.array([[0.0, 2.0, 0.0], [-2.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
# The canonical form, pulled back from the momenta (vx − y, vy + x, vz) to the velocities.
_FORM = np.block([[_CORIOLIS, -np.eye(3)], [np.eye(3), np.zeros((3, 3))]])


def three_body(t: Any, state: np.ndarray, mu: float) -> tuple[np.ndarray, ...]:
    x, y, z, vx, vy, vz = state
    across = y * y + z * z
    large, small = (x + mu) ** 2 + across, (x - 1 + mu) ** 2 + across
    large, small = (1 - mu) / (large * np.sqrt(large)), mu / (small * np.sqrt(small))
    pull = large + small
    return vx, vy, vz, 2 * vy + x - large * (x + mu) - small * (x - 1 + mu), y - 2 * vx - pull * y, -pull * z


def jacobi_constant(state: np.ndarray, mu: float) -> np.ndarray:
    x, y, z, vx, vy, vz = state
    potential = (1 - mu) / np.sqrt((x + mu) ** 2 + y**2 + z**2) + mu / np.sqrt((x - 1 + mu) ** 2 + y**2 + z**2)
    return x**2 + y**2 + 2 * potential - vx**2 - vy**2 - vz**2


class RestrictedThreeBody(Flow):
    """(x, y, z, vx, vy, vz) in the rotating frame, with the masses 1 − mu at x = −mu and mu at x = 1 − mu.

    The section is y = 0, upward, by default. The energy is the Jacobi constant.
    """

    name = "restricted_three_body"
    positions = 3

    def __init__(self, mu: float, *, section: Section | Mapping[str, Any] | None = None, power: int = 1) -> None:
        if not 0 < (mu := real("parameters.mu", mu)) < 1:
            raise InputError("parameters.mu must lie between 0 and 1")
        options: dict[str, Any] = {
            "section": section or Section(1),
            "parameters": {"mu": mu},
            "energy": jacobi_constant,
        }
        model = defined(three_body, ("t", "x"), 6, name=self.name, symplectic=True, power=power, **options)
        System.__init__(self, replace(model, form=_FORM))

    def coordinate_names(self) -> list[str]:
        return ["x", "y", "z", "vx", "vy", "vz"]
