"""The standard map, alone and coupled."""

from dataclasses import replace
from typing import Any

import numpy as np

from newtori.checks import real, reals
from newtori.models.definition import defined
from newtori.models.system import System


def _coupled(x: np.ndarray, eps: np.ndarray, coupling: float) -> np.ndarray:
    q = x[: len(eps)]
    p = x[len(eps) :] + eps[:, None] * np.sin(q)
    if coupling:
        p += coupling * np.sin(q.sum(axis=0))
    return np.concatenate([q + p, p])


def _coupled_jacobian(x: np.ndarray, eps: np.ndarray, coupling: float) -> np.ndarray:
    n = len(eps)
    result = np.empty((2 * n, 2 * n, x.shape[1]))
    kick = result[n:, :n]
    kick[...] = coupling * np.cos(x[:n].sum(axis=0)) if coupling else 0.0
    for i in range(n):
        kick[i, i] += eps[i] * np.cos(x[i])
    result[:n, n:] = result[n:, n:] = np.eye(n)[:, :, None]
    np.add(kick, np.eye(n)[:, :, None], out=result[:n, :n])
    return result


def _standard(x: np.ndarray, K: float) -> np.ndarray:
    return _coupled(x, np.array([K]), 0.0)


def _standard_jacobian(x: np.ndarray, K: float) -> np.ndarray:
    return _coupled_jacobian(x, np.array([K]), 0.0)


class StandardMap(System):
    """Chirikov's map of (q, p): p' = p + K sin q, q' = q + p'."""

    name = "standard_map"

    def __init__(self, K: float, *, power: int = 1) -> None:
        options: dict[str, Any] = {"parameters": {"K": real("parameters.K", K)}, "jacobian": _standard_jacobian}
        model = defined(_standard, ("x",), 2, name=self.name, angles=[0], symplectic=True, power=power, **options)
        super().__init__(replace(model, couplings=("K",)))

    def coordinate_names(self) -> list[str]:
        return ["q", "p"]


class CoupledStandardMaps(System):
    """n maps of (q_1..q_n, p_1..p_n): p_i' = p_i + eps_i sin q_i + coupling sin Σq, q_i' = q_i + p_i'."""

    name = "coupled_standard_maps"

    def __init__(self, eps: Any, coupling: float, *, power: int = 1) -> None:
        n = len(kicks := reals("parameters.eps", eps))
        parameters = {"eps": kicks, "coupling": real("parameters.coupling", coupling)}
        options: dict[str, Any] = {"parameters": parameters, "jacobian": _coupled_jacobian, "angles": range(n)}
        model = defined(_coupled, ("x",), 2 * n, name=self.name, symplectic=True, power=power, **options)
        super().__init__(replace(model, couplings=("eps", "coupling")))

    def coordinate_names(self) -> list[str]:
        return [f"{letter}{i + 1}" for letter in "qp" for i in self.angles]
