"""The return map of a PDE with a diagonal linear part, by exponential Adams steps on the modes that matter."""

import contextlib
import math
from dataclasses import replace
from typing import Self

import numpy as np

from newtori import native
from newtori.equations.calibration import Calibration
from newtori.equations.integrated import IntegratedMap
from newtori.errors import InputError
from newtori.integrators.exponential import Exponential
from newtori.integrators.scouting import Survey
from newtori.integrators.trajectory import StepControl
from newtori.models.model import Semilinear

_DEAD = 1e-17  # share of the largest mode, below which the last live ones must stay
_DAMPED = 1e-6  # the most that is left of a mode beyond them after the shortest step


class SemilinearMap(IntegratedMap):
    last_share = 0.0

    @property
    def is_stiff(self) -> bool:
        return True

    @property
    def jacobian_rank(self) -> int:
        return self._modes(self._pde.tangent_cut * self.steps.tangent_factor**0.25)

    def uncompiled(self) -> str:
        return "" if self._integrator(3).is_cached() else native.processor()

    def load(self) -> None:
        self._integrator(3).compile()

    def advance(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float, steps: int) -> np.ndarray:
        """The cost goes as the square of the modes, so those that stay below the rounding errors are left at zero."""
        substeps = max(2, math.ceil(self.steps.count / 45))  # the first steps are of order 4, and must keep up
        live = self._modes(self._pde.live_cut)
        while True:
            result = self._integrator(live).advance(x[:live], time, steps, self.order, substeps)
            rest = max(abs(result[-3:]).max(initial=0), abs(x[live:]).max(initial=0) * _DAMPED)
            if live == self.dimension or not rest > _DEAD * abs(result).max(initial=0):
                return self.model.adopted(result, "")
            live = min(2 * live, self.dimension)

    def propagator(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float) -> np.ndarray:
        pde = self._pde
        modes, order, finer = self._modes(pde.rough_cut), 4, 1.0
        if self.steps.is_tight:
            modes, order, finer = self.jacobian_rank, 6, 5 * self.steps.tangent_factor
        steps = math.ceil(self.typical_time / pde.tangent_step * finer)
        rest = 0, self.jacobian_rank - modes
        return np.pad(self._integrator(modes).propagator(x[:modes], time, steps, order), (rest, rest, (0, 0)))

    def for_variations(self, x: np.ndarray, theta: np.ndarray, is_rough: bool = False) -> tuple[Self, Self]:
        """The tangent vectors have fixed steps and modes of their own, so those are what differs."""
        tight = self.tightened()
        return (self, tight) if is_rough else (tight, tight.with_steps(tangent_factor=1.5))

    def evolved(self, x: np.ndarray, theta: np.ndarray, times: np.ndarray, control: StepControl) -> np.ndarray:
        if np.min(times, initial=0) < 0:
            raise InputError(f"{self.model.label} cannot be followed backward in time")
        result = []
        for span in np.diff(times, axis=0, prepend=0):
            result.append(x := self.advance(x, theta, span, 1 + int(np.max(span, initial=0) / self._step(control))))
        return np.array(result)

    def stepped(
        self, x: np.ndarray, theta: np.ndarray, spans: np.ndarray, control: StepControl
    ) -> tuple[np.ndarray, np.ndarray]:
        times = np.minimum(0.99 * self._step(control) * np.arange(1, 17)[:, None], spans)
        return times, self.evolved(x, theta, times, control)

    def _step(self, control: StepControl) -> float:
        return self._pde.longest_step * (control.accuracy / 1e-6) ** 0.125

    def for_search(self) -> Self:
        """With only the modes that a search for a torus needs."""
        modes = self._modes(self._pde.search_cut)
        model = replace(self.model, dimension=modes, parameters=self.model.parameters | {"modes": modes})
        return replace(self, model=model, calibration=Calibration.untried(model))

    def rough_orbits(self, starts: np.ndarray, iterates: int) -> list[np.ndarray | None]:
        """The next iterates (d, iterates) of each of the starts (d, n), to four digits; None for one that ends."""
        power = self.model.power
        return [
            each if each is None else each[:, power - 1 :: power] for each in self._orbits(starts, iterates * power)
        ]

    @property
    def _pde(self) -> Semilinear:
        assert self.model.semilinear
        return self.model.semilinear

    def _modes(self, cut: float) -> int:
        """How many have a wavenumber up to `cut`."""
        assert self.section
        count = math.ceil(cut / self._pde.spacing(**self.model.parameters))
        return min(self.dimension, max(count, self.section.coordinate + 3))

    def _integrator(self, modes: int) -> Exponential:
        return Exponential(self._pde.terms(modes, **self.model.parameters))

    def _crossings(self, x: np.ndarray, step: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The states (d, n, count) one step before each of the next crossings of the section, and their times."""
        assert self.section
        live = self._modes(self._pde.live_cut)
        states, times = self._integrator(live).crossings(x[:live], self.section, step, count, self._pde.longest_return)
        return self.model.adopted(states, ""), times

    def _orbits(self, starts: np.ndarray, steps: int) -> list[np.ndarray | None]:
        states, times = self._crossings(starts, self._pde.rough_step, steps)
        result: list[np.ndarray | None] = [None] * starts.shape[1]
        for j in np.flatnonzero(~np.isnan(times[:, -1])):
            with contextlib.suppress(ArithmeticError):
                result[j] = self.crossing.land(states[:, j], np.full(steps, self._pde.rough_step / 2), 1, 10.0)[0]
        return result

    def _orbit(self, start: np.ndarray, steps: int, first: int) -> np.ndarray:
        if (orbit := self._orbits(start[:, None], steps)[0]) is None:
            raise self.crossing.no_return()
        return orbit

    def _search(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = self._pde.rough_step * 1.5
        before, time = self._crossings(x, step, 1)
        if np.isnan(time).any():
            raise self.crossing.no_return()
        y, rest = self.crossing.land(before[..., 0], np.full(len(time), step / 2), 1, self.steps.return_time or 1.0)
        return y, time[:, 0] + rest

    def _survey(self, x: np.ndarray, theta: np.ndarray) -> Survey:
        image, (time,) = self._search(x[:, :1])
        steps = math.ceil(time / self._pde.longest_step)
        return Survey(float(time), steps, image, np.outer([0, 1], self.scale), is_stiff=True)
