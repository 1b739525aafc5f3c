"""The Kuramoto–Sivashinsky equation, for antisymmetric solutions or on the whole ring."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from newtori.checks import real, whole
from newtori.errors import InputError
from newtori.models import kuramoto_ring
from newtori.models.definition import defined
from newtori.models.kuramoto_terms import Terms
from newtori.models.model import Model, Semilinear
from newtori.models.section import Section
from newtori.models.system import System

MAX_MODES = 1024
_PLACES = 257  # at which u(x) is drawn


def _field(t: Any, x: np.ndarray, L: float) -> np.ndarray:
    terms = Terms(L, len(x))
    return terms.rates[:, None] * x + terms.nonlinear(x)


def _tangent(t: Any, x: np.ndarray, v: np.ndarray, L: float) -> np.ndarray:
    terms = Terms(L, len(x))
    return terms.rates[:, None] * v + terms.tangent(x, v)


def _terms(count: int, L: float, **_: Any) -> Terms:
    return Terms(L, count)


def _spacing(L: float, **_: Any) -> float:
    return 2 * np.pi / L


_SEMILINEAR = Semilinear(
    _terms,
    _spacing,
    live_cut=14.0,
    tangent_cut=5.5,
    rough_cut=3.65,
    search_cut=4.5,
    longest_step=0.08,
    tangent_step=0.11,
    rough_step=0.1,
    longest_return=1000.0,
)


class KuramotoSivashinsky(System):
    """u_t = (u²)_x − u_xx − u_xxxx on [0, L], with u = −2 Σ a_k sin(2πkx/L) and the state (a_1..a_modes).

    The section is a_1 = 0.06, upward, by default. A translation by L/2, a_k → (−1)^k a_k, maps tori to tori. Near
    L = 41 the torus is its own twin, so all random starts give the same circle.

    On the whole `ring`, u = Σ a_k exp(2πikx/L) with a_0 = 0, and the state is the complex (a_1..a_modes). It has no
    section. Its tori are whole, and their drift is their speed to the right.
    """

    name = "kuramoto_sivashinsky"

    def __init__(
        self,
        L: float,
        modes: int = 32,
        *,
        ring: bool = False,
        section: Section | Mapping[str, Any] | None = None,
        power: int = 1,
    ) -> None:
        modes = whole("parameters.modes", modes, 3, MAX_MODES)
        if (L := real("parameters.L", L)) <= 0:
            raise InputError("parameters.L must be positive")
        if not isinstance(ring, bool | np.bool_):
            raise InputError("parameters.ring must be true or false")
        if ring:
            super().__init__(self._on_ring(L, modes, section, power))
            return
        options: dict[str, Any] = {"section": section or Section(0, 0.06), "power": power, "tangent": _tangent}
        model = defined(_field, ("t", "x"), modes, name=self.name, parameters={"L": L}, symplectic=False, **options)
        super().__init__(replace(model, parameters={"L": L, "modes": modes}, semilinear=_SEMILINEAR))

    def _on_ring(self, L: float, modes: int, section: Any, power: int) -> Model:
        options: dict[str, Any] = {"tangent": kuramoto_ring.tangent, "symmetries": [kuramoto_ring.translation]}
        options |= {"name": self.name, "parameters": {"L": L}, "symplectic": False, "section": section, "power": power}
        model = defined(kuramoto_ring.field, ("t", "x"), 2 * modes, **options)
        return replace(model, parameters={"L": L, "modes": modes, "ring": True}, is_complex=True)

    def state_names(self) -> list[str]:
        return [f"a{k + 1}" for k in range(self.dimension)]

    def profile(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = np.linspace(0, self.parameters["L"], _PLACES)
        if self.complex:
            return places, kuramoto_ring.profile(x, _spacing(**self.parameters) * places)
        return places, -2 * np.sin(_spacing(**self.parameters) * np.outer(places, np.arange(1, len(x) + 1))) @ x
