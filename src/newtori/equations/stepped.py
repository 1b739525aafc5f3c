"""The time-T map of a stepper, whose every evaluation is a call of the user's simulator.

Sánchez, Net and Simó, "Computation of invariant tori by Newton–Krylov methods in large-scale dissipative systems",
Physica D 239 (2010).
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from newtori import interruption
from newtori.arrays import largest
from newtori.equations import scales, stepper_invariants, stepper_trials
from newtori.equations.dilation import Dilated
from newtori.equations.equation import Equation
from newtori.equations.linear_invariants import LinearInvariants
from newtori.equations.linearization import Applied, Linearization, Spread, locally
from newtori.equations.maps import MapEquation
from newtori.equations.trials import RESCALING, SIGNIFICANT
from newtori.errors import InputError, Undefined
from newtori.grid import Team
from newtori.models import Arguments, Model

_REMEMBERED = 3  # batches of images, from which a difference may take its base
_CURVATURE = 0.3  # the length, in the scales, over which J is taken to change by itself


class Calls(NamedTuple):
    """Of a stepper, on all ranks together."""

    solver: int  # for the checks, Newton's method and the verdict
    guess: int


class _Image(NamedTuple):
    model: Model
    x: np.ndarray
    value: np.ndarray


@dataclass
class Ledger:
    """This rank's calls since they were last `counted`, and its latest images. All forms of one equation share it."""

    calls: int = 0
    for_guess: int = 0
    images: deque[_Image] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))


class Measurements(NamedTuple):
    """All that a trial finds out about a stepper."""

    scale: np.ndarray
    has_scale: bool
    noise: float  # near one point, in the scales: the root mean square in all coordinates together. 0 until checked
    jump: float  # the largest in any coordinate, along the torus
    linear_invariants: LinearInvariants | None = None
    invariant_scales: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class SteppedMap(MapEquation):
    """f is `model.power` calls, each from t = 0 to T. J is only ever applied, by one difference."""

    ledger: Ledger = field(default_factory=Ledger)
    local_noise: float = 0.0
    jump: float = 0.0  # as in `Measurements`. The calibration's noise and floor allow for both
    is_central: bool = False  # whether differences take two calls, for half as many digits again

    is_expensive = True

    @property
    def is_large(self) -> bool:
        return True

    @property
    def period(self) -> float:
        if self.model.period is None:
            raise InputError("a stepper needs system.period if it is forced, and else guess.period, roughly its T")
        return self.model.period

    @property
    def step(self) -> float:
        """Of a difference, in the scales. It balances the stepper's noise against the curvature of f."""
        noise = max(self.local_noise, 1e-15) / _CURVATURE
        return _CURVATURE * noise ** (1 / 3 if self.is_central else 1 / 2)

    def arguments(self, x: np.ndarray, theta: np.ndarray) -> Arguments:
        return {"x": x, "t": 0.0, "duration": self.period}

    def advanced(self, x: np.ndarray, duration: float, t: float = 0.0) -> np.ndarray:
        """The points (d, n) after one call each. Raises Undefined unless they are finite."""
        self.ledger.calls += x.shape[1]
        with np.errstate(all="ignore"):
            values = self.function.function({"x": x, "t": t, "duration": duration}, self.model.keywords)
        if not np.isfinite(values).all():
            raise Undefined(f"{self.model.label} returns NaN or infinity")
        return values

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, None]:
        value = self._mapped(x, self.period)
        self.ledger.images.append(_Image(self.model, x.copy(), value.copy()))
        return value, None

    def linearize(self, x: np.ndarray, theta: np.ndarray, spread: Spread = locally) -> Linearization:
        # The bases travel in the place of the forced angles, so that each product gets those of its own points.
        bases = x[:0] if self.is_central else spread(lambda x: (self._known_image(x),), x)[0]
        return Applied(self._along, x, bases, self.scale, 1.0, self.block)

    def slides(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The derivative of x(s + ω) − f(x) with respect to log T. It lies along the flow, at f(x)."""
        step = self.step
        ahead = self._mapped(x, self.period * math.exp(step))
        if self.is_central:
            return self.difference(self._mapped(x, self.period * math.exp(-step)), ahead)[None] / (2 * step)
        return self.difference(self._known_image(x), ahead)[None] / step

    def increment(self, x: np.ndarray, theta: np.ndarray) -> None:
        return None  # a scan would take more calls than the solve

    def analytic_extension(self, x: np.ndarray, theta: np.ndarray) -> None:
        return None

    def flowed(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray) -> np.ndarray:
        result = np.array(x)
        for duration in np.unique(time):
            laps, rest = divmod(float(duration), self.period)
            points = x[:, time == duration]
            for _ in range(int(laps)):
                points = self.advanced(points, self.period)
            if rest > 1e-9 * self.period:
                stepper_trials.require_any_duration(self, points[:, :1], "the torus between two periods")
                points = self.advanced(points, rest)
            result[:, time == duration] = points
        return result

    def _image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, None]:
        return self.advanced(x, self.period), None

    def _mapped(self, x: np.ndarray, period: float) -> np.ndarray:
        for _ in range(self.model.power):
            interruption.check()
            x = self.advanced(x, period)
        return x

    def _known_image(self, x: np.ndarray) -> np.ndarray:
        """f(x), without a call if it was among the latest."""
        known = (each.value for each in self.ledger.images if each.model is self.model and np.array_equal(each.x, x))
        return self.image(x, x[:0])[0] if (value := next(known, None)) is None else value

    def _along(self, x: np.ndarray, bases: np.ndarray, v: np.ndarray) -> np.ndarray:
        step = self.step
        try:
            ahead = self._mapped(x + step * v, self.period)
            behind = self._mapped(x - step * v, self.period) if self.is_central else bases
        except Undefined:
            return np.full(x.shape, np.nan)
        return self.difference(ahead, behind) / (2 * step if self.is_central else step)

    # Calibration. Each trial uses only a point or two of the sample

    def rescaled(self, x: np.ndarray, theta: np.ndarray, doubt: np.ndarray | None = None) -> Self:
        model, old, first = self.model, self.calibration, x[:, :1]
        is_angle = np.isin(np.arange(self.dimension), model.angles)
        sizes = np.maximum(largest(x), largest(stepper_trials.first_image(self, first)))
        sizes = np.where(is_angle, model.radians, sizes)
        sizes = scales.driven(lambda x: stepper_trials.first_image(self, x), first, sizes)
        if doubt is not None:
            sizes = np.where(sizes > SIGNIFICANT * doubt, sizes, old.scale if old.has_scale else 0.0)
        scale = np.where(is_angle, model.radians, scales.grouped(sizes))
        if scale.min() < scale.max():  # a small coordinate may be all noise
            noise = scale * stepper_trials.noise(self.recalibrated(scale=scale), first)
            least = np.minimum(scales.ABOVE_NOISE * noise, scale.max())
            scale = np.where(is_angle, model.radians, scales.grouped(np.maximum(scale, least)))
        if old.has_scale and doubt is not None and abs(np.log(scale / old.scale)).max() <= np.log(RESCALING):
            return self
        return self.with_measurements(self.measurements._replace(scale=scale, has_scale=True, noise=0.0, jump=0.0))

    def checked(self, x: np.ndarray, theta: np.ndarray) -> Self:
        equation = self if self.calibration.has_scale else self.rescaled(x, theta)
        noise = float(np.linalg.norm(stepper_trials.checked(equation, x[:, :1])))
        equation = equation.with_measurements(equation.measurements._replace(noise=max(noise, equation.local_noise)))
        conserved = {
            "linear_invariants": stepper_invariants.linear(equation, x[:, :1]),
            "invariant_scales": stepper_invariants.named(equation, x[:, :1]),
        }
        return equation.with_measurements(equation.measurements._replace(**conserved))  # type: ignore[arg-type]

    def calibrated(self, x: np.ndarray, theta: np.ndarray, tolerance: float) -> Self:
        """No tolerance changes a stepper, so it is checked only once in these scales, and again by the verdict."""
        return self if self.local_noise else self.checked(x, theta)

    def for_bundles(self) -> Self:
        return replace(self, is_central=True).with_measurements(self.measurements)

    def for_variations(self, x: np.ndarray, theta: np.ndarray, is_rough: bool = False) -> tuple[Self, Self]:
        found = self.measurements
        longer = self.with_measurements(found._replace(noise=4 * max(found.noise, 1e-15)))
        return longer, replace(self, is_central=not is_rough).with_measurements(found)

    @property
    def measurements(self) -> Measurements:
        found = self.calibration
        conserved = found.linear_invariants, found.invariant_scales
        return Measurements(self.scale, found.has_scale, self.local_noise, self.jump, *conserved)

    def with_measurements(self, found: Measurements) -> Self:
        equation = replace(self, local_noise=found.noise, jump=found.jump)
        floor = max(found.noise / self.dimension**0.25, found.jump / 3)  # between one noisy coordinate and all alike
        return equation.recalibrated(
            scale=found.scale,
            has_scale=found.has_scale,
            noise=max(found.noise, found.jump / 3),
            floor=floor,
            linear_invariants=found.linear_invariants,
            invariant_scales=found.invariant_scales,
            steps=replace(self.calibration.steps, accuracy=floor),
            function=replace(self.function, step=equation.step),
        )


def product_error(equation: Equation) -> float:
    """About the norm of the error in J times a vector with entries of size 1, if a stepper's differences give that."""
    stepper = equation.base if isinstance(equation, Dilated) else equation
    return max(stepper.local_noise, 1e-15) / stepper.step if isinstance(stepper, SteppedMap) else 0.0


def counted(equation: Equation, team: Team) -> Calls | None:
    """A stepper's calls since the last count; None for any other system. Collective."""
    if not isinstance(equation, SteppedMap):
        return None
    ledger = equation.ledger
    calls, for_guess = map(int, team.sum(np.array([ledger.calls, ledger.for_guess])))
    ledger.calls = ledger.for_guess = 0
    return Calls(calls - for_guess, for_guess)
