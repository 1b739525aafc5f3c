"""The Kuramoto–Sivashinsky equation, for antisymmetric solutions."""

from __future__ import annotations

import contextlib
import importlib
import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from newtori.checks import real, whole
from newtori.errors import InputError
from newtori.integrators import caching
from newtori.integrators.scouting import Survey
from newtori.integrators.section import Section
from newtori.systems.base import checked_power
from newtori.systems.flows import Flow, as_section
from newtori.systems.integrated import Integrated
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


def _kernels() -> ModuleType:
    """numba is slow to import, and some machines have none."""
    return importlib.import_module(f"newtori.systems.kuramoto_{'kernels' if caching.has_numba() else 'plain'}")


def _field(t: Any, x: np.ndarray, L: float) -> np.ndarray:
    return _terms(x, _in_space(x) ** 2, L)


def _tangent(t: Any, x: np.ndarray, v: np.ndarray, L: float) -> np.ndarray:
    return _terms(v, 2 * _in_space(x) * _in_space(v), L)


def _in_space(x: np.ndarray) -> np.ndarray:
    """On points enough that a product of two has no aliases among the modes."""
    return np.fft.irfft(np.vstack([np.zeros_like(x[:1]), 1j * x]), 4 * len(x), axis=0, norm="forward")


def _terms(x: np.ndarray, square: np.ndarray, L: float) -> np.ndarray:
    kappa = 2 * np.pi / L * np.arange(1, len(x) + 1)[:, None]
    return (kappa**2 - kappa**4) * x + kappa * np.fft.rfft(square, axis=0, norm="forward")[1 : len(x) + 1].real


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
        return "" if _kernels().is_cached() else caching.processor()

    def load(self) -> None:
        _kernels().compile_all()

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
        d, _, n = block.shape
        k = np.arange(1, d + 1)
        kappa = self._q * k[:, None, None]
        odd = np.concatenate([-block[::-1, 0], np.zeros((1, n)), block[:, 0], np.zeros((d, n))])
        products = odd[d + k[:, None] + k] - odd[d + k[:, None] - k]
        quadratic = 2 * kappa * (products.transpose(2, 0, 1) @ block.transpose(2, 0, 1)).transpose(1, 2, 0)
        quadratic[:, 0] /= 2
        return (kappa**2 - kappa**4) * block + quadratic

    def advance(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float, steps: int) -> np.ndarray:
        lengths = np.zeros(x.shape[1]) + time / steps
        parts = max(2, math.ceil(self.steps / 45))  # the first steps are of order 4, and must keep up
        return self._on_live_modes(
            lambda a: _kernels().advance(a, self._q, lengths, steps, _kernels().exponential.adams(8), parts), x
        )

    def propagator(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float) -> np.ndarray:
        steps = math.ceil(self.typical_time / TANGENT_STEP * (5 if self.is_tight else 1))
        leading = np.array(x[: self.leading_modes(TANGENT_CUT if self.is_tight else ROUGH_CUT)], order="C")
        table = _kernels().exponential.adams(6 if self.is_tight else TANGENT_ORDER)
        result = _kernels().propagator(leading, self._q, np.zeros(x.shape[1]) + time / steps, steps, table)
        rest = 0, self.jacobian_rank - len(leading)
        return np.pad(result, (rest, rest, (0, 0)))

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

    def _crossings(self, x: np.ndarray, step: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        plane = self.section.coordinate, self.section.value, self.section.sign
        live = self.leading_modes(LIVE_CUT)
        patience = int(LONGEST_RETURN / step)
        states, times = _kernels().crossings(np.array(x[:live], order="C"), self._q, step, count, patience, *plane)
        return self.adopted(states, ""), times

    def _on_live_modes(self, work: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """The cost goes as the square of the modes, so those that stay below the rounding errors are left at zero."""
        live = self.leading_modes(LIVE_CUT)
        while True:
            result = work(np.array(x[:live], order="C"))
            rest = max(abs(result[-3:]).max(initial=0), abs(x[live:]).max(initial=0) * _DAMPED)
            if live == self.dimension or not rest > _DEAD * abs(result).max(initial=0):
                return self.adopted(result, "")
            live = min(2 * live, self.dimension)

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
