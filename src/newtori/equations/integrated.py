"""A flow as a map: its stroboscopic map, or its return map to a section, by steps that are chosen for a tolerance."""

import contextlib
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from newtori.arrays import in_blocks, largest, wrap
from newtori.equations.field import Field
from newtori.equations.maps import MapEquation
from newtori.equations.steps import MAX_STEPS, ROUGHEST, Steps
from newtori.errors import Undefined
from newtori.integrators.scouting import Survey
from newtori.integrators.section import Crossing, finite
from newtori.integrators.trajectory import StepControl
from newtori.models import noise

REPLAN = 2  # times as many steps as were planned, from which they are planned anew
FEW_STEPS = 50  # that are never worth a plan
SHARE = 0.05  # of the tolerance that the integration may use
_ONLY_ROUNDING = 1e-9  # an error below this that more steps do not halve is put down to rounding


class IntegratedMap(MapEquation):
    """Subclasses supply a method with fixed steps. Their `theta` holds the model's forced angles at t = 0."""

    is_expensive = True
    last_share = 0.01  # of the steps, within which the rough search places a return

    @property
    def order(self) -> int:
        """Of the method."""
        return 8

    def advance(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float, steps: Any) -> np.ndarray:
        """The points after `time`, one value or one for each, from t = 0, by `steps` as `Steps.first` gives them."""
        raise NotImplementedError

    def propagator(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float) -> np.ndarray:
        """The derivative (r, r, n) of the flow over `time`, from the variational equations."""
        raise NotImplementedError

    def evolved(self, x: np.ndarray, theta: np.ndarray, times: np.ndarray, control: StepControl) -> np.ndarray:
        """The orbits (k, d, n) at `times` (k,) or (k, n) since their starts. One is NaN from where it is lost.

        Here, in `stepped` and in `velocity`, `theta` holds all the forced angles at the points x, the first one too.
        """
        raise NotImplementedError

    def stepped(
        self, x: np.ndarray, theta: np.ndarray, spans: np.ndarray, control: StepControl
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times (k, n) and the points (k, d, n) after each of the first k steps that `evolved` would take.

        k is the integrator's choice. No orbit goes beyond its time in `spans` (n,), and any may repeat a point.
        Once it has got there, or is lost, its points may be NaN.
        """
        raise NotImplementedError

    def velocity(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The field (d, n) at these points."""
        time, others = self.clock(theta)
        with np.errstate(all="ignore"):
            return (self.field.compiled.rates if self.field.compiled else self.field)(time, x, others)

    def clock(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times (n,) nearest 0 at which the first forced angle is theta[0]; and the other angles at t = 0."""
        frequencies = self.model.frequencies
        time = wrap(theta[0]) / frequencies[0] if len(theta) else np.zeros(theta.shape[1])
        return time, theta[1:] - np.outer(frequencies[1:], time)

    def _survey(self, x: np.ndarray, theta: np.ndarray) -> Survey:
        """A first look at one iterate of these points."""
        raise NotImplementedError

    @cached_property
    def field(self) -> Field:
        return Field(self.model, self.function, self.calibration)

    @property
    def steps(self) -> Steps:
        return self.calibration.steps

    @property
    def typical_time(self) -> float:
        return self.model.period or self.steps.return_time

    @property
    def is_large(self) -> bool:
        return False

    @property
    def block(self) -> int:
        return min(max(2**19 // self.jacobian_rank**2, 8), 2**11)

    @property
    def crossing(self) -> Crossing:
        assert self.section

        def advance(x: np.ndarray, time: np.ndarray | float, steps: int) -> np.ndarray:
            return self.advance(x, np.empty((0, x.shape[1])), time, steps)

        def field(x: np.ndarray) -> np.ndarray:
            return self.field(0.0, x, np.empty((0, x.shape[1])))

        turn = dict(zip(self.model.angles, self.model.turns[:, 0], strict=True)).get(self.section.coordinate)
        return Crossing(self.section, turn, self.scale, field, advance, self.model.label)

    def flowed(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray) -> np.ndarray:
        theta, period = next(self._angles(theta)), self.model.period
        while period and time.max(initial=0) > period and self.model.power > 1:
            x, time, theta = self._image(x, theta)[0], time - period, theta + self.model.forcing[:, None]
        longest = float(time.max(initial=0))
        shortest = self.typical_time * np.diff(self.steps.ends(self.steps.count)).min()
        # A forced field has only ever been given one t for all points, and may not take more.
        return self.advance(x, theta, time if self.section else longest, 1 + int(longest / shortest))

    def extent(self, point: np.ndarray) -> np.ndarray | None:
        x = self.crossing.projected(point[:, None]) if self.section else point[:, None]
        return np.ptp(self._survey(x, np.zeros((len(self.forcing), 1))).extent, axis=0)

    def arrival(self, point: np.ndarray) -> np.ndarray:
        return point if not self.section or self.crossing.leaves(point[:, None]) else self._orbit(point, 1, 0)[:, 0]

    # Choosing the steps

    def with_steps(self, **changes: Any) -> Self:
        """With these fields of its `Steps` changed."""
        return self.recalibrated(steps=replace(self.steps, **changes))

    def tightened(self) -> Self:
        return self.recalibrated(steps=replace(self.steps.times(10 ** (1 / self.order)), is_tight=True))

    def refined(self) -> Self | None:
        return self._longer(10 ** (1 / self.order)) if self.steps.count < MAX_STEPS else None

    def calibrated(self, x: np.ndarray, theta: np.ndarray, tolerance: float) -> Self:
        goal = SHARE * min(tolerance / self.model.power, ROUGHEST)
        equation = self._checked(x, angles := next(self._angles(theta)))._planned(x, angles, goal)
        if self.model.power == 1:
            return equation
        equation, x, angles = equation._visited(x, theta)
        return equation._checked(x, angles)._planned(x, angles, goal)

    def checked(self, x: np.ndarray, theta: np.ndarray) -> Self:
        equation, x, theta = self._visited(x, theta)
        return equation._checked(x, theta)

    def _checked(self, x: np.ndarray, theta: np.ndarray) -> Self:
        return self

    def _planned(self, x: np.ndarray, theta: np.ndarray, goal: float) -> Self:
        """With steps for this error at these points: the old kind if a few more will do, and else planned anew."""
        if self.section and not self.crossing.leaves(x):
            start = self.crossing.projected(x[:, :1]) if self.crossing.holds(x) else x[:, :1]
            x, theta = self._survey(start, theta[:, :1]).image, theta[:, :1]
        if self.steps.count:
            with contextlib.suppress(Undefined):  # the steps that served other parameters may be unstable here
                return self._accurate(x, theta, goal, REPLAN * self.steps.planned)
        plan = self._survey(self.crossing.projected(x) if self.section else x, theta)
        equation = self.with_steps(
            count=plan.steps, fewest=MAX_STEPS, return_time=plan.time, grading=plan.grading, is_stiff=plan.is_stiff
        )._stable(x, theta)
        equation = equation.with_steps(fewest=equation.steps.count)._accurate(x, theta, goal, MAX_STEPS)
        return equation.with_steps(planned=max(equation.steps.count, FEW_STEPS))

    def _stable(self, x: np.ndarray, theta: np.ndarray) -> Self:
        """With steps enough to have an image at all. Adaptive ones run at the very edge of stability."""
        for factor in (1.25, 2):
            with contextlib.suppress(Undefined):
                (equation := self._longer(factor))._image(x, theta)
                return equation
        return self._longer(4)

    def _longer(self, factor: float) -> Self:
        return self.recalibrated(steps=self.steps.times(factor))

    def _accurate(self, x: np.ndarray, theta: np.ndarray, goal: float, most: float) -> Self:
        """With up to `most` steps, enough for this error at these points, and its rounding errors measured."""
        equation, before, n = self, math.inf, x.shape[1]
        few = min(n, 4)
        both = np.hstack([x, noise.either_side(x[:, :few], self.scale)]), np.hstack([theta, *[theta[:, :few]] * 2])
        while True:
            images, times = equation._image(*both)
            steps = replace(equation.steps, return_time=0.0 if times is None else float(times.max()))
            rounding = float(np.linalg.norm(noise.of_rows(images[:, :few], images[:, n:]) / self.scale))
            equation = equation.recalibrated(noise=rounding, steps=steps)
            miss = self.model.difference(images[:, :n], equation.tightened()._image(x, theta)[0])
            error = (largest(miss) / self.scale).max()
            growth = (error / goal) ** (1 / self.order)
            fewer = steps.rough(max(1.15 * growth, 0.5))
            if before == math.inf and fewer < 0.8 * steps.count and not steps.mesh:
                equation, before = equation.with_steps(count=fewer), 1e300  # they suited a harder torus
                continue
            if growth <= 1 or before / 2 < error < _ONLY_ROUNDING:
                return equation.with_steps(accuracy=goal)
            if steps.count * min(growth, 10) > min(most, MAX_STEPS):
                raise Undefined(f"{self.model.label} is too rough to integrate in {MAX_STEPS} steps")
            equation, before = equation._longer(min(1.15 * growth, 10)), error

    # One step of the map

    def _image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        with np.errstate(all="ignore"):
            result = in_blocks(self._block_of_images, self.block, x, theta)
        return (result[:-1], result[-1]) if self.section else (result, None)

    def _jacobian(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return finite(in_blocks(self._block_of_jacobians, self.block, x, theta), self.model.label)

    def _search(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where and when each point returns, to a few digits."""
        steps = self.steps
        return self.crossing.search(x, steps.return_time, steps.ends(steps.rough(0.6 if steps.grading else 0.4)))

    def _block_of_images(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """For a return map, the return times are a last row."""
        steps = self.steps
        if not self.section:
            return finite(self.advance(x, theta, self.typical_time, steps.first(steps.count)), self.model.label)
        crossing = self.crossing
        x = crossing.projected(x)
        time = self._search(np.ascontiguousarray(x.real))[1]
        last = 1 + int(steps.count * self.last_share)  # steps of the final stretch, whose length Newton's method finds
        share = 1 - steps.ends(steps.count)[-1 - last]
        near = self.advance(x, theta, time * (1 - share), steps.first(steps.count, last))
        y, rest = crossing.land(near, time * share, last, steps.return_time)
        return np.vstack([y, time * (1 - share) + rest])

    def _block_of_jacobians(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if not self.section:
            return self.propagator(x, theta, self.typical_time)
        c = self.section.coordinate
        x = self.crossing.projected(x)
        if self.steps.is_tight:
            arrival = self._block_of_images(x, theta)
            y, time = arrival[:-1], arrival[-1]
        else:
            y, time = self._search(x)
        result = self.propagator(x, theta, time)
        result[:, c] = 0
        velocity = self.field(0.0, y, theta)[: len(result)]
        # A neighbour arrives earlier or later, which removes its displacement along the field.
        return result - (velocity / velocity[c])[:, None] * result[c]
