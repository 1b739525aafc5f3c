"""A pendulum in a travelling wave."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from newtori.checks import real
from newtori.integrators.trajectory import Velocity
from newtori.systems.flows import Flow


def forced_pendulum(t: Any, x: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    return x[1], -2 * eps * np.cos(t / 2) * np.sin(x[0] - t / 2)


class ForcedPendulum(Flow):
    """H = p²/2 − eps (cos x + cos(x − t)), for (x, p) at t = 0 mod 2π."""

    name = "forced_pendulum"
    integrable_limit = True

    def __init__(self, eps: float, *, power: int = 1) -> None:
        parameters = {"eps": real("parameters.eps", eps)}
        super().__init__(
            forced_pendulum, 2, period=2 * np.pi, parameters=parameters, angles=[0], symplectic=True, power=power
        )

    def momenta(self, shift: np.ndarray) -> np.ndarray:
        return shift / (2 * np.pi)

    def field(self, t: np.ndarray | float, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.array(forced_pendulum(t, x, self.homotopy * self.parameters["eps"]))

    def _symbolic(self, t: Any, x: np.ndarray, theta: np.ndarray) -> Any:
        return forced_pendulum(t, x, self.homotopy * self.parameters["eps"])

    def _velocity(self, start: np.ndarray, theta: np.ndarray) -> Velocity:
        return partial(forced_pendulum, eps=self.homotopy * self.parameters["eps"])

    def variational(self, t: np.ndarray | float, block: np.ndarray, theta: np.ndarray) -> np.ndarray:
        rate = np.empty_like(block)
        rate[0] = block[1]
        force, phase = -2 * self.homotopy * self.parameters["eps"] * np.cos(t / 2), block[0, 0] - t / 2
        np.multiply(force, np.sin(phase), out=rate[1, 0])
        np.multiply(force * np.cos(phase), block[0, 1:], out=rate[1, 1:])
        return rate

    def coordinate_names(self) -> list[str]:
        return ["x", "p"]
