"""The map of any vector field, by Runge–Kutta steps: explicit ones, or implicit ones if it is stiff."""

import importlib
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from newtori.arrays import largest
from newtori.equations import scales, trials
from newtori.equations.equation import Equation
from newtori.equations.field import arguments_at
from newtori.equations.integrated import IntegratedMap
from newtori.equations.steps import MAX_STEPS
from newtori.errors import Undefined
from newtori.integrators import radau, scouting, time_mesh
from newtori.integrators.runge_kutta import ends_of, integrate
from newtori.integrators.trajectory import TIGHT, StepControl, Trajectory, interpolated
from newtori.models import Arguments

# Instants of a period at which the forcing is scanned, and the same if each needs a call of its own. The tails of a
# Gaussian pulse show at a tenth of their spacing.
SCAN, SLOW_SCAN = 2**15, 2**12
_SCAN_VALUES = 2**23  # numbers that a scan may hold
_RECORDED = 2**22  # numbers that the steps of many orbits may hold
_LAPS = 50  # periods after which an orbit's clock starts again. The rounding of a large t would pass for an error


_SETTLED, _ROUGHLY_SETTLED = 1e-9, 1e-7  # relative change of J with more steps


class FlowMap(IntegratedMap):
    @property
    def order(self) -> int:
        return radau.ORDER if self.is_stiff else 8

    @property
    def duration(self) -> float:
        return (self.typical_time or 2 * np.pi) / (2 * np.pi)

    def load(self) -> None:
        importlib.import_module("scipy.integrate")
        if self.model.has_map and self.calibration.function and self.field.compiled:
            _ = self.field.compiled.variational

    def arguments(self, x: np.ndarray, theta: np.ndarray) -> Arguments:
        """At times spread over a period."""
        period = self.model.period
        return arguments_at(
            self.model, (0.13 + 0.29 * (np.arange(x.shape[1]) % 8)) % 1 * period if period else 0.0, x, theta
        )

    def sized(self, x: np.ndarray, theta: np.ndarray) -> tuple[Self, np.ndarray]:
        model, sizes, rough = self.model, largest(x), self
        if not self.calibration.has_scale:
            scale = np.where(np.isin(range(model.dimension), model.angles), model.radians, scales.grouped(sizes))
            function = self.function.checked(self.arguments(x, theta), model.keywords, scale)
            rough = self.recalibrated(scale=scale, function=function)
        start = x[:, -1:]
        start = rough.crossing.projected(start) if self.section and rough.crossing.holds(start) else start
        survey = rough._survey(start, theta[:, -1:])
        timed = self.with_steps(
            return_time=self.steps.return_time or survey.time,
            is_stiff=self.is_stiff if self.steps.count else survey.is_stiff,
        )
        return timed, np.maximum(sizes, abs(survey.extent).max(axis=0))

    def increment(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        if self.is_stiff:  # its fast rates magnify the torus's own errors beyond any feature
            return None
        with np.errstate(all="ignore"):
            return self.duration * self.field(0.37 * (self.model.period or 0.0), x, next(self._angles(theta)))

    def advance(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float, steps: Any) -> np.ndarray:
        steps = self._steps_over(time, steps)
        if self.is_stiff:
            return self._implicit(x[:, None], theta, time, steps)[:, 0]
        if self.field.compiled and not np.iscomplexobj(x):
            return self.field.compiled.integrate(x, theta, time, steps)
        return integrate(partial(self.field, theta=theta), x, time, steps)

    def propagator(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float) -> np.ndarray:
        (d, n), scale, own = x.shape, self.scale, self.steps
        start = np.concatenate([x[:, None], np.broadcast_to(np.diag(scale)[:, :, None], (d, d, n))], axis=1)
        steps = self._steps_over(time, own.first(own.count if own.is_tight else own.rough(0.55)))
        if self.is_stiff:
            return self._implicit(start, theta, time, steps)[:, 1:] / scale[:, None]
        if code := self.field.compiled and self.field.compiled.variational:
            rows = np.vstack([x, start[:, 1:].reshape(d * d, n)])
            return code.integrate(rows, theta, time, steps)[d:].reshape(d, d, n) / scale[:, None]
        return integrate(partial(self.field.variational, theta=theta), start, time, steps)[:, 1:] / scale[:, None]

    def evolved(self, x: np.ndarray, theta: np.ndarray, times: np.ndarray, control: StepControl) -> np.ndarray:
        (since, theta), result = self.clock(theta), np.empty((len(times), *x.shape))
        clock = since + times.reshape(len(times), -1)
        if code := self._adaptive_code:
            most = int(control.most_steps(abs(np.diff(times, axis=0, prepend=0)).max(initial=0)))
            return code.sampled(x, theta, since, clock, self._bounds(control), most, control.longest_step)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for j, start in enumerate(x.T):
                steps = self._own_steps(start, theta[:, j : j + 1], since[j], clock[-1, j], control)
                result[..., j] = interpolated(steps, start, since[j], clock[:, j]).T
        return result

    def stepped(
        self, x: np.ndarray, theta: np.ndarray, spans: np.ndarray, control: StepControl
    ) -> tuple[np.ndarray, np.ndarray]:
        since, theta = self.clock(theta)
        if code := self._adaptive_code:
            clock = since, control.period / 100, since + spans
            times, points = code.stepped(x, theta, clock, self._bounds(control), control.longest_step)
            return times - since, points
        count = min(max(_RECORDED // x.size, 32), 256)
        times, points = np.tile(spans, (count, 1)), np.full((count, *x.shape), np.nan)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for j, start in enumerate(x.T):
                steps = self._own_steps(start, theta[:, j : j + 1], since[j], since[j] + spans[j], control)
                for k, stepper in zip(range(count), steps, strict=False):
                    times[k, j], points[k, :, j] = stepper.t - since[j], stepper.y
        return times, points

    @property
    def _adaptive_code(self) -> Any:
        """The machine code, if its explicit steps suit this field."""
        return None if self.is_stiff or self.steps.mesh else self.field.compiled

    def _bounds(self, control: StepControl) -> np.ndarray:
        return control.accuracy * np.append(1, self.scale)

    def _own_steps(
        self, start: np.ndarray, theta: np.ndarray, since: float, until: float, control: StepControl
    ) -> Iterator[Any]:
        """Those of one orbit, as `Trajectory.steps` gives them. None passes over a pulse of the forcing."""
        mesh, period = self.steps.mesh, self.typical_time
        stops = period * mesh.stops(since / period, until / period) if mesh else np.array([since, until])
        return self._trajectory(start, theta, control.accuracy).steps(start, stops, control)

    def for_variations(self, x: np.ndarray, theta: np.ndarray, is_rough: bool = False) -> tuple[Self, Self]:
        """The steps suit the torus, which may not excite every direction. So they are shortened until J has settled."""
        x, theta = x[:, :: -(-x.shape[1] // 4)], theta[:, :: -(-x.shape[1] // 4)]
        fine = self.tightened()
        fine = fine._longer(max(min(fine._following(x, theta), MAX_STEPS) / fine.steps.count, 1))
        coarse, miss, matrices = fine, np.inf, fine._jacobian_or_nan(x, theta)
        while fine.steps.count < MAX_STEPS:
            coarse, fine = fine, fine._longer(1.25 if miss == np.inf and np.isfinite(matrices).all() else 2)
            before, earlier, matrices = miss, matrices, fine._jacobian_or_nan(x, theta)
            with np.errstate(all="ignore"):
                miss = np.nan_to_num(abs(matrices - earlier).max() / (abs(matrices).max() + 1e-300), nan=1e300)
            if miss <= (_ROUGHLY_SETTLED if is_rough else _SETTLED) or before / 4 < miss < 1e-6:
                break
        return Equation.for_variations(coarse, x, theta)[0], fine

    def _following(self, x: np.ndarray, theta: np.ndarray) -> float:
        """How many steps follow every rate of the field at these points, but those that leave nothing after an iterate.

        Longer steps may damp such a direction, even if it grows, and two counts of them would then agree.
        """
        equation, x, theta = self._visited(x, theta)
        with np.errstate(all="ignore"):
            matrices = np.nan_to_num(self.field.jacobian(equation.arguments(x, theta)["t"], x, theta))
        rates = np.linalg.eigvals(np.moveaxis(matrices, -1, 0)) * self.typical_time
        lasting = np.where(rates.real > -30, abs(rates), 0).max(axis=1)
        return float(np.median(lasting)) / 2

    def _jacobian_or_nan(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        try:
            return self.linearize(x, theta).assembled()
        except Undefined:  # the steps are unstable
            return np.full(1, np.nan)

    def _orbit(self, start: np.ndarray, steps: int, first: int) -> np.ndarray:
        own = self.steps
        if own.mesh:  # adaptive steps might miss the pulse
            return super()._orbit(start, steps, first)
        if self.model.period and steps > _LAPS:
            parts = [start[:, None]]
            for done in range(0, steps, _LAPS):
                parts.append(self._orbit(parts[-1][:, -1], min(_LAPS, steps - done), first + done))
            return np.hstack(parts[1:])
        theta = self.model.forcing[:, None] * first % (2 * np.pi)
        path = self._trajectory(start, theta, own.accuracy / 10 if own.accuracy < TIGHT else own.accuracy)
        if not self.section:
            return path.sampled(start, 0.0, self.typical_time * np.arange(1, steps + 1))
        spacing = own.return_time * min(np.diff(own.ends(own.count))[[0, -1]].min(), 1 / 32)
        with np.errstate(all="ignore"):
            return self.crossing.successive(path, start, steps, own.return_time, spacing)

    def _trajectory(self, start: np.ndarray, theta: np.ndarray, accuracy: float) -> Trajectory:
        field = self.field
        velocity, jacobian = field.at_one_point(start, theta)
        return Trajectory(
            velocity, jacobian, self.scale, self.is_stiff, accuracy, self.model.label, field.compiled, theta
        )

    def _implicit(self, y: np.ndarray, theta: np.ndarray, time: np.ndarray | float, steps: Any) -> np.ndarray:
        angles, field = np.tile(theta, radau.STAGES), self.field

        def rates(t: np.ndarray, y: np.ndarray) -> np.ndarray:
            if y.shape[1] > 1:
                return field.variational(t, y, angles)
            return (field.compiled.rates if field.compiled else field)(t, y[:, 0], angles)[:, None]

        return radau.Radau(rates, partial(field.jacobian, theta=theta), self.scale).integrate(y, time, ends_of(steps))

    def _steps_over(self, time: Any, steps: Any) -> int | np.ndarray:
        """The steps as given, unless pulses of the forcing dictate others."""
        if self.steps.mesh is None or not time > 0:
            return steps
        return self.steps.mesh.ends(self.steps.count, time / self.typical_time)

    def _checked(self, x: np.ndarray, theta: np.ndarray) -> Self:
        if self.is_trusted:
            return self
        equation = trials.checked(self, x, theta)
        field = equation.field.verified(equation.arguments(x, theta)["t"], x, theta, equation.duration)
        equation = replace(equation, calibration=field.calibration)
        if not self.model.period or self.steps.scanned_at is self.model.parameters:
            return equation
        mesh, old = equation._scan(x, theta), self.steps.mesh
        is_same = mesh and old and np.array_equal(mesh.bounds, old.bounds)
        return equation.with_steps(mesh=old if is_same else mesh, scanned_at=self.model.parameters)

    def _scan(self, x: np.ndarray, theta: np.ndarray) -> time_mesh.TimeMesh | None:
        """Looks for pulses in the field as a function of time, at a point in general position."""
        offset = 1e-6 * self.scale[:, None] * np.random.default_rng(0).uniform(-1, 1, (self.dimension, 1))
        point, angles, function = x[:, -1:] + offset, theta[:, -1:], self.function.function

        def forcing(shares: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return self.field(shares * self.typical_time, *(a.repeat(len(shares), 1) for a in (point, angles)))

        wanted = SLOW_SCAN if function.pointwise or function.single_time else SCAN
        try:
            return time_mesh.scan(forcing, min(wanted, 2 ** int(np.log2(_SCAN_VALUES / self.dimension))))
        except ArithmeticError:
            raise Undefined(f"{self.model.label} is too rough in t to integrate") from None

    def _survey(self, x: np.ndarray, theta: np.ndarray) -> scouting.Survey:
        field, jacobian = (partial(function, theta=theta) for function in (self.field, self.field.jacobian))
        code, end = self.field.compiled, self.model.period or self.crossing
        recorder = (lambda start, *others: code.visited(start, theta, *others)) if code else None
        scout = scouting.Scout(field, jacobian, self.scale, end, self.model.label, recorder)
        found = scout.survey(x, self.is_stiff and not self.steps.count)
        if not self.steps.mesh or not found.grading:
            return found
        return found._replace(grading=None, steps=min(found.steps * 4, scouting.MOST_STEPS))  # the mesh has the pulses
