"""A pendulum in a travelling wave."""

from dataclasses import replace
from typing import Any

import numpy as np

from newtori.checks import real
from newtori.models.definition import defined
from newtori.models.forcing import Numbers
from newtori.models.system import Flow, System


def forced_pendulum(t: Any, x: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    return x[1], -2 * eps * np.cos(t / 2) * np.sin(x[0] - t / 2)


class ForcedPendulum(Flow):
    """H = p²/2 − eps (cos x + cos(x − t)), for (x, p) at t = 0 mod 2π."""

    name = "forced_pendulum"

    def __init__(self, eps: float, *, power: int = 1) -> None:
        options: dict[str, Any] = {"parameters": {"eps": real("parameters.eps", eps)}, "angles": [0], "power": power}
        clock = Numbers("system.period", 2 * np.pi)
        model = defined(forced_pendulum, ("t", "x"), 2, name=self.name, clock=clock, symplectic=True, **options)
        System.__init__(self, replace(model, couplings=("eps",)))

    def coordinate_names(self) -> list[str]:
        return ["x", "p"]
