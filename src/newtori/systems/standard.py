"""The standard map, alone and coupled."""

from __future__ import annotations

from typing import Any

import numpy as np

from newtori.arrays import in_blocks
from newtori.checks import real, reals
from newtori.systems.base import System, checked_power

_BLOCK = 2**13


class _Kicked(System):
    """p_i' = p_i + eps_i sin q_i + coupling · sin Σq, then q' = q + p'."""

    symplectic = True
    integrable_limit = True

    def _kicks(self) -> tuple[np.ndarray, float]:
        raise NotImplementedError

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, None]:
        return in_blocks(self._image, _BLOCK, x), None

    def continued(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.image(x, theta)[0]

    def _jacobian(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        eps, coupling = self._kicks()
        n = len(eps)
        result = np.empty((2 * n, 2 * n, x.shape[1]))
        kick = result[n:, :n]
        kick[...] = self.homotopy * coupling * np.cos(x[:n].sum(axis=0)) if coupling else 0.0
        for i in range(n):
            kick[i, i] += self.homotopy * eps[i] * np.cos(x[i])
        result[:n, n:] = result[n:, n:] = np.eye(n)[:, :, None]
        np.add(kick, np.eye(n)[:, :, None], out=result[:n, :n])
        return result

    def _image(self, x: np.ndarray) -> np.ndarray:
        eps, coupling = self._kicks()
        q = x[: len(eps)]
        p = x[len(eps) :] + self.homotopy * eps[:, None] * np.sin(q)
        if coupling:
            p += self.homotopy * coupling * np.sin(q.sum(axis=0))
        return np.concatenate([q + p, p])


class StandardMap(_Kicked):
    """Chirikov's map of (q, p): p' = p + K sin q, q' = q + p'."""

    name = "standard_map"
    dimension = 2
    angles = (0,)

    def __init__(self, K: float, *, power: int = 1) -> None:
        self.power = checked_power(power)
        self.parameters = {"K": real("parameters.K", K)}

    def _kicks(self) -> tuple[np.ndarray, float]:
        return np.array([self.parameters["K"]]), 0.0

    def coordinate_names(self) -> list[str]:
        return ["q", "p"]


class CoupledStandardMaps(_Kicked):
    """n maps of (q_1..q_n, p_1..p_n): p_i' = p_i + eps_i sin q_i + coupling sin Σq, q_i' = q_i + p_i'."""

    name = "coupled_standard_maps"

    def __init__(self, eps: Any, coupling: float, *, power: int = 1) -> None:
        self.power = checked_power(power)
        self.parameters = {"eps": reals("parameters.eps", eps), "coupling": real("parameters.coupling", coupling)}
        self.angles = tuple(range(len(self.parameters["eps"])))
        self.dimension = 2 * len(self.angles)

    def _kicks(self) -> tuple[np.ndarray, float]:
        return self.parameters["eps"], self.parameters["coupling"]

    def coordinate_names(self) -> list[str]:
        return [f"{letter}{i + 1}" for letter in "qp" for i in self.angles]
