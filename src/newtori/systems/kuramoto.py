"""The Kuramoto–Sivashinsky equation, for antisymmetric solutions."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from newtori import native
from newtori.checks import real, whole
from newtori.errors import InputError
from newtori.integrators.exponential import Exponential
from newtori.integrators.scouting import Survey
from newtori.integrators.section import Section
from newtori.systems.base import checked_power
from newtori.systems.flows import Flow, as_section
from newtori.systems.integrated import Integrated
from newtori.systems.kuramoto_terms import Terms
from newtori.systems.whole import WholeFlow

MAX_MODES = 1024
ROUGH_STEP = 0.1  # gives four digits: enough to find the section, and an orbit for the guess
LONGEST_STEP = 0.08  # at which the Adams steps are stable
TANGENT_ORDER = 4
TANGENT_STEP = 0.11  # Newton's method needs the Jacobian to three digits only
TANGENT_CUT = 5.5  # wavenumber beyond which modes are so damped that they hardly feed back
ROUGH_CUT = 3.65  # the same for those three digits
LIVE_CUT = 14.0  # wavenumber up to which modes are integrated, unless the last of them exceed
_DEAD = 1e-17  # this share of the largest
_DAMPED = 1e-6  # the most that is left of a mode beyond them after the shortest step
SEARCH_CUT = 4.5  # wavenumber up to which modes are kept in the search for a torus
LONGEST_RETURN = 1000.0
_PLACES = 257  # at which u(x) is drawn


def _field(t: Any, x: np.ndarray, L: float) -> np.ndarray:
    terms = Terms(L, len(x))
    return terms.rates[:, None] * x + terms.nonlinear(x)


def _tangent(t: Any, x: np.ndarray, v: np.ndarray, L: float) -> np.ndarray:
    terms = Terms(L, len(x))
    return terms.rates[:, None] * v + terms.tangent(x, v)


class KuramotoSivashinsky(Integrated):
    """u_t = (u²)_x − u_xx − u_xxxx on [0, L], with u = −2 Σ a_k sin(2πkx/L) and the state (a_1..a_modes).

    The section is a_1 = 0.06, upward, by default.
    """

    name = label = "kuramoto_sivashinsky"
    order = 8
    is_stiff = True
    last_share = 0.0
    symplectic = False
    section: Section

    def __init__(
        self, L: float, modes: int = 32, *, section: Section | Mapping[str, Any] | None = None, power: int = 1
    ) -> None:
        self.power = checked_power(power)
        self.dimension = whole("parameters.modes", modes, 3, MAX_MODES)
        self.parameters = {"L": real("parameters.L", L), "modes": self.dimension}
        if self.parameters["L"] <= 0:
            raise InputError("parameters.L must be positive")
        self.section = as_section(section or Section(0, 0.06), self.dimension)

    @property
    def _q(self) -> float:
        return 2 * np.pi / self.parameters["L"]

    @property
    def jacobian_rank(self) -> int:
        return self.leading_modes()

    def uncompiled(self) -> str:
        return "" if self._integrator(3).is_cached() else native.processor()

    def load(self) -> None:
        self._integrator(3).compile()

    def leading_modes(self, cut: float = TANGENT_CUT) -> int:
        """How many modes have a wavenumber up to `cut`."""
        return min(self.dimension, max(math.ceil(cut / self._q), self.section.coordinate + 3))

    def whole(self) -> WholeFlow:
        equations = Flow(
            _field, self.dimension, parameters={"L": self.parameters["L"]}, tangent=_tangent, symplectic=False
        )
        return WholeFlow(self, equations).replaced(parameters=self.parameters, label=self.label)

    def field(self, t: np.ndarray | float, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return _field(t, x, self.parameters["L"])

    def variational(self, t: np.ndarray | float, block: np.ndarray, theta: np.ndarray) -> np.ndarray:
        x, vectors = block[:, 0], block[:, 1:].swapaxes(0, 1)
        slopes = _tangent(t, x, vectors, self.parameters["L"]).swapaxes(0, 1)
        return np.concatenate([self.field(t, x, theta)[:, None], slopes], axis=1)

    def advance(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float, steps: int) -> np.ndarray:
        """The cost goes as the square of the modes, so those that stay below the rounding errors are left at zero."""
        substeps = max(2, math.ceil(self.steps / 45))  # the first steps are of order 4, and must keep up
        live = self.leading_modes(LIVE_CUT)
        while True:
            result = self._integrator(live).advance(x[:live], time, steps, self.order, substeps)
            rest = max(abs(result[-3:]).max(initial=0), abs(x[live:]).max(initial=0) * _DAMPED)
            if live == self.dimension or not rest > _DEAD * abs(result).max(initial=0):
                return self.adopted(result, "")
            live = min(2 * live, self.dimension)

    def propagator(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float) -> np.ndarray:
        cut, order, finer = (TANGENT_CUT, 6, 5) if self.is_tight else (ROUGH_CUT, TANGENT_ORDER, 1)
        modes, steps = self.leading_modes(cut), math.ceil(self.typical_time / TANGENT_STEP * finer)
        rest = 0, self.jacobian_rank - modes
        return np.pad(self._integrator(modes).propagator(x[:modes], time, steps, order), (rest, rest, (0, 0)))

    def evolved(self, x: np.ndarray, theta: np.ndarray, times: np.ndarray, accuracy: float) -> np.ndarray:
        if np.min(times) < 0:
            raise InputError(f"{self.name} cannot be followed backward in time")
        result = []
        for span in np.diff(times, axis=0, prepend=0):
            result.append(
                x := self.advance(x, theta, span, 1 + int(np.max(span) / LONGEST_STEP * (1e-6 / accuracy) ** 0.125))
            )
        return np.array(result)

    def random_starts(self, count: int) -> tuple[KuramotoSivashinsky, np.ndarray]:
        """A translation by L/2, a_k → (−1)^k a_k, maps tori to tori. Near L = 41 the torus is its own twin, so all
        starts give the same circle. Distinct twins would compete like any two tori."""
        small = KuramotoSivashinsky(self.parameters["L"], self.leading_modes(SEARCH_CUT), section=self.section)
        return small, 0.1 * np.random.default_rng(0).standard_normal((count, small.dimension)).T

    def adopted(self, array: np.ndarray, what: str) -> np.ndarray:
        """Modes may be added or dropped."""
        result = np.zeros((self.dimension, *array.shape[1:]), array.dtype)
        result[: len(array)] = array[: self.dimension]
        return result

    def coordinate_names(self) -> list[str]:
        return [f"a{k + 1}" for k in range(self.dimension)]

    def profile(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = np.linspace(0, self.parameters["L"], _PLACES)
        return places, -2 * np.sin(self._q * np.outer(places, np.arange(1, len(x) + 1))) @ x

    def orbits(self, starts: np.ndarray, iterates: int) -> list[np.ndarray | None]:
        states, times = self._crossings(starts, ROUGH_STEP, iterates)
        result: list[np.ndarray | None] = [None] * starts.shape[1]
        for j in np.flatnonzero(~np.isnan(times[:, -1])):
            with contextlib.suppress(ArithmeticError):
                result[j] = self.crossing.land(states[:, j], np.full(iterates, ROUGH_STEP / 2), 1, 10.0)[0]
        return result

    def orbit(self, start: np.ndarray, iterates: int, first: int = 0) -> np.ndarray:
        orbit = self.orbits(start[:, None], iterates)[0]
        if orbit is None:
            raise self.crossing.no_return()
        return orbit

    def _integrator(self, modes: int) -> Exponential:
        return Exponential(Terms(self.parameters["L"], modes))

    def _crossings(self, x: np.ndarray, step: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        live = self.leading_modes(LIVE_CUT)
        states, times = self._integrator(live).crossings(x[:live], self.section, step, count, LONGEST_RETURN)
        return self.adopted(states, ""), times

    def _search(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = ROUGH_STEP * 1.5
        before, time = self._crossings(x, step, 1)
        if np.isnan(time).any():
            raise self.crossing.no_return()
        y, rest = self.crossing.land(before[..., 0], np.full(len(time), step / 2), 1, self.return_time or 1.0)
        return y, time[:, 0] + rest

    def _survey(self, x: np.ndarray, theta: np.ndarray) -> Survey:
        image, (time,) = self._search(x[:, :1])
        return Survey(float(time), math.ceil(time / LONGEST_STEP), image, np.outer([0, 1], self.scale), is_stiff=True)
