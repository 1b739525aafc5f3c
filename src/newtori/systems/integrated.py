"""A flow as a map: its stroboscopic map, or its return map to a section.

Every point takes the same shares of its own time of flight as steps. An adaptive or a last partial step would make the
map rough at the level of the integration error, and Newton's method would stop there.
"""

from __future__ import annotations

import contextlib
import math
from typing import Any, Self

import numpy as np

from newtori.arrays import in_blocks, largest
from newtori.errors import Undefined
from newtori.integrators.grading import Grading
from newtori.integrators.runge_kutta import ends_of
from newtori.integrators.scouting import Survey
from newtori.integrators.section import Crossing, finite
from newtori.systems import scales
from newtori.systems.base import System

MAX_STEPS = 200_000
REPLAN = 2  # times as many steps as were planned, from which they are planned anew
FEW_STEPS = 50  # that are never worth a plan
SHARE = 0.05  # of the tolerance that the integration may use
ROUGHEST = 1e-5  # tolerance to which a flow is ever integrated; beyond it the error estimate is unreliable
_ROUNDING = 1e-9  # an error below this that more steps do not halve is rounding


class Integrated(System):
    """Subclasses supply the field and a fixed-step method of this `order`."""

    is_integrated = True
    order: int
    steps = 0  # for one iterate; set by `calibrated`
    return_time = 0.0  # a typical one; set by `calibrated`
    grading: Grading | None = None  # unless the steps are equal
    accuracy = ROUGHEST  # that it was last calibrated to
    is_tight = False
    last_share = 0.01  # of the steps, within which the rough search places a return
    _fewest = MAX_STEPS  # steps that are stable, and give a few digits
    _mesh: Any = None  # of a forcing with pulses
    _planned = 0  # the steps, when the method and the grading were chosen
    label = "the field"

    def field(self, t: np.ndarray | float, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def variational(self, t: np.ndarray | float, block: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The rate of change of (d, 1 + k, n): at each point the state, and then k tangent vectors."""
        raise NotImplementedError

    def advance(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float, steps: Any) -> np.ndarray:
        """The points after `time`, one value or one for each, from t = 0. Under a grading, `steps` holds their ends."""
        raise NotImplementedError

    def propagator(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float) -> np.ndarray:
        """The derivative of the flow over `time`, from the variational equations."""
        raise NotImplementedError

    def _survey(self, x: np.ndarray, theta: np.ndarray) -> Survey:
        raise NotImplementedError

    @property
    def block(self) -> int:
        return int(np.clip(2**19 // self.jacobian_rank**2, 8, 2**11))

    @property
    def is_ready(self) -> bool:
        return self.steps > 0

    @property
    def follows_torus(self) -> bool:
        return self.grading is not None

    @property
    def typical_time(self) -> float:
        return self.period or self.return_time

    @property
    def crossing(self) -> Crossing:
        assert self.section

        def advance(x: np.ndarray, time: np.ndarray | float, steps: int) -> np.ndarray:
            return self.advance(x, np.empty((0, x.shape[1])), time, steps)

        def field(x: np.ndarray) -> np.ndarray:
            return self.field(0.0, x, np.empty((0, x.shape[1])))

        turn = dict(zip(self.angles, self.turns[:, 0], strict=True)).get(self.section.coordinate)
        return Crossing(self.section, turn, self.scale, field, advance, self.label)

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        with np.errstate(all="ignore"):
            result = in_blocks(self._image, self.block, x, theta)
        return (result[:-1], result[-1]) if self.section else (result, None)

    def tightened(self) -> Self:
        """It takes more care over the Jacobian as well."""
        return self._longer(10 ** (1 / self.order)).replaced(is_tight=True)

    def refined(self) -> Self | None:
        return self._longer(10 ** (1 / self.order)) if self.steps < MAX_STEPS else None

    def calibrated(self, x: np.ndarray, theta: np.ndarray, tolerance: float) -> Self:
        system = self.checked(x, theta)
        if self.section and not system.crossing.leaves(x):
            start = system.crossing.projected(x[:, :1]) if system.crossing.holds(x) else x[:, :1]
            x, theta = system._survey(start, theta[:, :1]).image, theta[:, :1]
        goal, kept = SHARE * min(tolerance, ROUGHEST), None
        with contextlib.suppress(Undefined):  # the steps that served other parameters may be unstable here
            kept = system._accurate(x, theta, goal, REPLAN * system._planned) if system.steps else None
        if kept:
            return kept
        plan = system._survey(system.crossing.projected(x) if self.section else x, theta)
        system = system.replaced(return_time=plan.time, steps=plan.steps, grading=plan.grading, is_stiff=plan.is_stiff)
        system = system.replaced(_fewest=MAX_STEPS)._stable(x, theta)
        system = system.replaced(_fewest=system.steps)._accurate(x, theta, goal, MAX_STEPS)
        return system.replaced(_planned=max(system.steps, FEW_STEPS))

    def flowed(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray) -> np.ndarray:
        longest = float(time.max(initial=0))
        shortest = self.typical_time * np.diff(self._ends(self.steps)).min()
        # A forced field has only ever been given one t for all points, and may not take more.
        return self.advance(x, theta, time if self.section else longest, 1 + int(longest / shortest))

    def extent(self, point: np.ndarray) -> np.ndarray | None:
        x = self.crossing.projected(point[:, None]) if self.section else point[:, None]
        return np.ptp(self._survey(x, np.zeros((len(self.forcing), 1))).extent, axis=0)

    def arrival(self, point: np.ndarray) -> np.ndarray:
        if self.section is None:
            return point
        return point if self.crossing.leaves(point[:, None]) else self.orbit(point, 1)[:, 0]

    def _ends(self, steps: int) -> np.ndarray:
        return self.grading.ends(steps) if self.grading else ends_of(steps)

    def _steps(self, count: int, leaving: int = 0) -> Any:
        """For `advance`: so many steps for an iterate, without the last few."""
        if not self.grading:
            return count - leaving
        ends = self.grading.ends(count)[: count + 1 - leaving]
        return ends / ends[-1]

    def _rough(self, share: float) -> int:
        """Steps for what needs fewer digits than the image."""
        return min(self.steps, max(self._fewest, math.ceil(share * self.steps)))

    def _stable(self, x: np.ndarray, theta: np.ndarray) -> Self:
        """With steps enough to have an image at all. Adaptive ones run at the very edge of stability."""
        for factor in (1.25, 2):
            with contextlib.suppress(Undefined):
                (system := self._longer(factor)).image(x, theta)
                return system
        return self._longer(4)

    def _longer(self, factor: float) -> Self:
        """With `factor` times the steps."""
        return self.replaced(steps=math.ceil(self.steps * factor))

    def _accurate(self, x: np.ndarray, theta: np.ndarray, goal: float, most: float) -> Self:
        """With steps enough for this error at these points, and its rounding errors measured."""
        system, before, n = self, math.inf, x.shape[1]
        few = min(n, 4)
        both = np.hstack([x, scales.trembling(x[:, :few], self.scale)]), np.hstack([theta, *[theta[:, :few]] * 2])
        while True:
            images, times = system.image(*both)
            noise = float(np.linalg.norm(scales.noise(images[:, :few], images[:, n:]) / self.scale))
            system = system.replaced(noise=noise, return_time=0.0 if times is None else float(times.max()))
            error = (largest(self.difference(images[:, :n], system.tightened().image(x, theta)[0])) / self.scale).max()
            growth = (error / goal) ** (1 / self.order)
            if (
                before == math.inf
                and (fewer := system._rough(max(1.15 * growth, 0.5))) < 0.8 * system.steps
                and not system._mesh
            ):
                system, before = system.replaced(steps=fewer), 1e300  # they suited a rougher guess, or a harder torus
                continue
            if growth <= 1 or before / 2 < error < _ROUNDING:
                return system.replaced(accuracy=goal)
            if system.steps * min(growth, 10) > min(most, MAX_STEPS):
                raise Undefined(f"{self.label} is too rough to integrate in {MAX_STEPS} steps")
            system, before = system._longer(min(1.15 * growth, 10)), error

    def _search(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Roughly where and when each point returns. A few digits do."""
        return self.crossing.search(x, self.return_time, self._ends(self._rough(0.6 if self.grading else 0.4)))

    def _image(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if not self.section:
            return finite(self.advance(x, theta, self.typical_time, self._steps(self.steps)), self.label)
        crossing = self.crossing
        x = crossing.projected(x)
        time = self._search(np.ascontiguousarray(x.real))[1]
        last = 1 + int(self.steps * self.last_share)  # steps of the final stretch, whose length Newton's method finds
        share = 1 - self._ends(self.steps)[-1 - last]
        near = self.advance(x, theta, time * (1 - share), self._steps(self.steps, last))
        y, rest = crossing.land(near, time * share, last, self.return_time)
        return np.vstack([y, time * (1 - share) + rest])

    def _jacobian(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return finite(in_blocks(self._block_of_jacobians, self.block, x, theta), self.label)

    def _block_of_jacobians(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if not self.section:
            return self.propagator(x, theta, self.typical_time)
        c = self.section.coordinate
        x = self.crossing.projected(x)
        if self.is_tight:
            arrival = self._image(x, theta)
            y, time = arrival[:-1], arrival[-1]
        else:
            y, time = self._search(x)
        result = self.propagator(x, theta, time)
        result[:, c] = 0
        velocity = self.field(0.0, y, theta)[: len(result)]
        # A neighbour arrives earlier or later, which removes its displacement along the field.
        return result - (velocity / velocity[c])[:, None] * result[c]
