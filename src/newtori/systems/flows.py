"""Flows given by a user's vector field."""

from __future__ import annotations

import contextlib
import importlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from newtori.arrays import largest
from newtori.checks import real, whole
from newtori.errors import InputError, Undefined, unknown_name
from newtori.integrators import radau, scouting, time_mesh
from newtori.integrators.runge_kutta import ends_of, integrate
from newtori.integrators.section import Section
from newtori.integrators.trajectory import TIGHT, Trajectory, Velocity
from newtori.systems import scales
from newtori.systems.base import checked_power
from newtori.systems.equations import Coordinates, Equations, Functions
from newtori.systems.fields import VectorField
from newtori.systems.forcing import Numbers
from newtori.systems.integrated import Integrated
from newtori.systems.model import Arguments
from newtori.systems.whole import WholeFlow

if TYPE_CHECKING:
    from newtori.compiler.compiled import Compiled

# Instants of a period at which the forcing is scanned, and the same if each needs a call of its own. The tails of a
# Gaussian pulse show at a tenth of their spacing.
SCAN, SLOW_SCAN = 2**15, 2**12
_SCAN_VALUES = 2**23  # numbers that a scan may hold


_MOST_STEPS = 20_000  # between two samples of one of many orbits, which may fall into a singularity
_LAPS = 50  # periods after which an orbit's clock starts again. The rounding of a large t would pass for an error
_COMPILED_UP_TO = 64  # dimension
_FAITHFUL = 1e-11  # miss of the compiled field, relative to the largest value in its row


class Flow(VectorField, Integrated):
    """dx/dt = field(t, x, **parameters), for x of shape (d, n).

    Give the `period` of its forcing, for the stroboscopic map from t = 0, or a `section`, for the return map
    of an autonomous field. With neither it is autonomous, and has only whole tori. The period may be an expression in
    the parameters, such as "2*pi/w". The other arguments are those of `Map`, for the field.
    """

    _mesh: time_mesh.TimeMesh | None = None
    _scanned: dict[str, Any] | None = None  # the parameters for which the mesh was made
    _traced: tuple[Any, float, Compiled | None] = None, 1.0, None  # the parameters and the homotopy, and their code

    def __init__(
        self,
        field: Callable,
        dimension: int,
        *,
        period: float | str | None = None,
        section: Section | Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        angles: Sequence[int] = (),
        angle_periods: Sequence[float] | None = None,
        power: int = 1,
        jacobian: Callable | None = None,
        tangent: Callable | None = None,
        sparsity: Any = None,
        energy: Callable | None = None,
        symplectic: bool | None = None,
    ) -> None:
        if period is not None:
            self._clock = Numbers("system.period", period if isinstance(period, str) else real("system.period", period))
        also = self._clock.names() if self._clock else ()
        functions = Functions(field, jacobian, tangent, energy, sparsity)
        self._define(
            functions, self._leading, Coordinates(dimension, angles, angle_periods, symplectic), parameters, also
        )
        self.power = checked_power(power)
        self.label = self._function.model.name
        if self._clock and section is not None:
            raise InputError("a field takes either system.period or system.section, and not both")
        if section is not None:
            self.section = as_section(section, self.dimension)
        self._set_clock()

    def load(self) -> None:
        importlib.import_module("scipy.integrate")
        if self.has_map and self.compiled:
            _ = self.compiled.variational

    @property
    def compiled(self) -> Compiled | None:
        """The field as machine code, if it can be traced at these parameters."""
        if self._traced[0] is not self.parameters or self._traced[1] != self.homotopy:
            self._traced = self.parameters, self.homotopy, self._trace()
        return self._traced[2]

    @property
    def has_map(self) -> bool:
        return bool(self.period or self.section)

    @property
    def block(self) -> int:
        return super(Equations, self).block

    def whole(self) -> WholeFlow:
        return WholeFlow(self, self)

    def _jacobian(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return Integrated._jacobian(self, x, theta)

    def field(self, t: np.ndarray | float, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._function.model(self._arguments(t, x, theta), self.parameters)

    def variational(self, t: np.ndarray | float, block: np.ndarray, theta: np.ndarray) -> np.ndarray:
        rate, arguments = np.empty_like(block), self._arguments(t, block[:, 0], theta)
        rate[:, 0] = self._function.model(arguments, self.parameters)
        derivative = self._function.matrices(arguments, self.parameters, self.scale)
        np.einsum("ijn,jkn->ikn", derivative, block[:, 1:], out=rate[:, 1:])
        return rate

    @property
    def order(self) -> int:  # type: ignore[override]
        return radau.ORDER if self.is_stiff else 8

    def advance(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float, steps: Any) -> np.ndarray:
        if self.is_stiff:
            return self._implicit(x[:, None], theta, time, self._steps_over(time, steps))[:, 0]
        if self.compiled and not np.iscomplexobj(x):
            return self.compiled.integrate(x, theta, time, self._steps_over(time, steps))
        return integrate(lambda t, y: self.field(t, y, theta), x, time, self._steps_over(time, steps))

    def propagator(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray | float) -> np.ndarray:
        d, n = x.shape
        start = np.concatenate([x[:, None], np.broadcast_to(np.diag(self.scale)[:, :, None], (d, d, n))], axis=1)
        steps = self._steps_over(time, self._steps(self.steps if self.is_tight else self._rough(0.55)))
        if self.is_stiff:
            return self._implicit(start, theta, time, steps)[:, 1:] / self.scale[:, None]
        if code := self.compiled and self.compiled.variational:
            rows = np.vstack([x, start[:, 1:].reshape(d * d, n)])
            return code.integrate(rows, theta, time, steps)[d:].reshape(d, d, n) / self.scale[:, None]
        return integrate(lambda t, y: self.variational(t, y, theta), start, time, steps)[:, 1:] / self.scale[:, None]

    def orbit(self, start: np.ndarray, iterates: int, first: int = 0) -> np.ndarray:
        if self._mesh:  # adaptive steps might miss the pulse
            return super().orbit(start, iterates, first)
        if self.period and iterates > _LAPS:
            parts = [start[:, None]]
            for done in range(0, iterates, _LAPS):
                parts.append(self.orbit(parts[-1][:, -1], min(_LAPS, iterates - done), first + done))
            return np.hstack(parts[1:])
        theta = self.forcing[:, None] * first % (2 * np.pi)
        jacobian = partial(self._at_point, theta)
        accuracy = self.accuracy / 10 if self.accuracy < TIGHT else self.accuracy
        path = Trajectory(
            self._velocity(start, theta),
            jacobian,
            self.scale,
            self.is_stiff,
            accuracy,
            self.label,
            self.compiled,
            theta,
        )
        if not self.section:
            return path.sampled(start, 0.0, self.typical_time * np.arange(1, iterates + 1))
        spacing = self.return_time * min(np.diff(self._ends(self.steps))[[0, -1]].min(), 1 / 32)
        with np.errstate(all="ignore"):
            return self.crossing.successive(path, start, iterates, self.return_time, spacing)

    def continued(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        return None if self.is_stiff else super().continued(x, theta)

    def evolved(self, x: np.ndarray, theta: np.ndarray, times: np.ndarray, accuracy: float) -> np.ndarray:
        if self.compiled and not (self.is_stiff or self._mesh):
            return self.compiled.sampled(x, theta, 0.0, times, accuracy * np.append(1, self.scale), _MOST_STEPS)
        result = np.full((len(times), *x.shape), np.nan)
        for j, start in enumerate(x.T):
            at = theta[:, j : j + 1]
            path = Trajectory(
                self._velocity(start, at), partial(self._at_point, at), self.scale, self.is_stiff, accuracy, self.label
            )
            with contextlib.suppress(Undefined):
                result[..., j] = path.sampled(start, 0.0, times[:, j] if times.ndim > 1 else times).T
        return result

    def _at_point(self, theta: np.ndarray, t: float, y: np.ndarray) -> np.ndarray:
        return self._matrices(t, y[:, None], theta)[..., 0]

    def increment(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        if self.name:
            return None
        with np.errstate(all="ignore"):
            return self._duration() * self.field(0.37 * (self.period or 0.0), x, theta)

    def checked(self, x: np.ndarray, theta: np.ndarray) -> Self:
        system = super().checked(x, theta)
        if not self.name and system.compiled and not system._is_faithful(x, theta):
            system._traced = system.parameters, system.homotopy, None
        if self.name or not self.period or system._scanned is self.parameters:
            return system
        mesh = system._scan(x, theta)
        if mesh and self._mesh and np.array_equal(mesh.bounds, self._mesh.bounds):
            mesh = self._mesh
        return system.replaced(_mesh=mesh, _scanned=self.parameters)

    def evaluates_as(self, other: Self) -> bool:
        return super().evaluates_as(other) and self._mesh is other._mesh and bool(self.compiled) == bool(other.compiled)

    def _trace(self) -> Compiled | None:
        if self.dimension > _COMPILED_UP_TO or os.environ.get("NEWTORI_COMPILE") == "0":
            return None
        try:
            from newtori.compiler.compiled import Compiled

            with warnings.catch_warnings(action="ignore"):
                return Compiled.of(self._symbolic, self.dimension, len(self.forcing))
        except (Exception, SystemExit):  # NumPy serves, and reports any fault of the function itself
            return None

    def _symbolic(self, t: Any, x: np.ndarray, theta: np.ndarray) -> Any:
        return self._function.model.traced(self._arguments(t, x, theta), self.parameters)

    def _is_faithful(self, x: np.ndarray, theta: np.ndarray) -> bool:
        """Whether the machine code gives what the function does."""
        assert self.compiled
        arguments = self._arguments_at(x, theta)
        with np.errstate(all="ignore"):
            values = self._function.model(arguments, self.parameters)
            allowed = _FAITHFUL * (largest(np.nan_to_num(values)) + self.scale / self._duration())[:, None]
            return bool(np.isclose(self.compiled.rates(arguments["t"], x, theta), values, 0, allowed, True).all())

    def _set_clock(self) -> None:
        super()._set_clock()
        self.period, self.forcing = self._repeat, 2 * np.pi * (self._rates[1:] / self._rates[:1] % 1)

    def _velocity(self, start: np.ndarray, theta: np.ndarray) -> Velocity:
        phases = np.append(0, theta) if len(self._rates) > 1 else None
        return self._function.model.velocity(start, self.parameters, self._rates, phases, not self.period)

    def _matrices(self, t: np.ndarray | float, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._function.matrices(self._arguments(t, x, theta), self.parameters, self.scale)

    def _implicit(self, y: np.ndarray, theta: np.ndarray, time: np.ndarray | float, steps: Any) -> np.ndarray:
        angles = np.tile(theta, radau.STAGES)

        code = self.compiled

        def field(t: np.ndarray, y: np.ndarray) -> np.ndarray:
            if code and y.shape[1] == 1:
                return code.rates(t, y[:, 0], angles)[:, None]
            return self.variational(t, y, angles) if y.shape[1] > 1 else self.field(t, y[:, 0], angles)[:, None]

        return radau.Radau(field, partial(self._matrices, theta=theta), self.scale).integrate(y, time, ends_of(steps))

    def _steps_over(self, time: Any, steps: Any) -> int | np.ndarray:
        if self._mesh is None or not time > 0:
            return steps
        return self._mesh.ends(self.steps, time / self.typical_time)

    def _longer(self, factor: float) -> Self:
        return super()._longer(factor).replaced(_mesh=self._mesh and self._mesh.refined(factor))

    def _scan(self, x: np.ndarray, theta: np.ndarray) -> time_mesh.TimeMesh | None:
        """The field against time, at a point in general position."""
        offset = 1e-6 * self.scale[:, None] * np.random.default_rng(0).uniform(-1, 1, (self.dimension, 1))
        point, angles, model = x[:, -1:] + offset, theta[:, -1:], self._function.model

        def forcing(shares: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return self.field(shares * self.typical_time, *(a.repeat(len(shares), 1) for a in (point, angles)))

        affordable = 2 ** int(np.log2(_SCAN_VALUES / self.dimension))
        try:
            return time_mesh.scan(forcing, min(SLOW_SCAN if model.pointwise or model.single_time else SCAN, affordable))
        except ArithmeticError:
            raise Undefined(f"{self.label} is too rough in t to integrate") from None

    def _survey(self, x: np.ndarray, theta: np.ndarray) -> scouting.Survey:
        field, jacobian = (partial(function, theta=theta) for function in (self.field, self._matrices))
        code = self.compiled
        recorder = (lambda start, *others: code.visited(start, theta, *others)) if code else None
        scout = scouting.Scout(field, jacobian, self.scale, self.period or self.crossing, self.label, recorder)
        found = scout.survey(x, self.is_stiff and not self.steps)
        if not self._mesh or not found.grading:
            return found
        return found._replace(grading=None, steps=min(found.steps * 4, scouting.MOST_STEPS))  # the mesh has the pulses

    def _sizes(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        sizes = largest(x)
        rough = self
        if not self.has_scale:
            scale = np.where(np.isin(range(self.dimension), self.angles), self.radians, scales.grouped(sizes))
            function = self._function.checked(self._arguments_at(x, theta), self.parameters, scale)
            rough = self.replaced(scale=scale, _function=function)
        start = x[:, -1:]
        start = rough.crossing.projected(start) if self.section and rough.crossing.holds(start) else start
        survey = rough._survey(start, theta[:, -1:])
        self.return_time = self.return_time or survey.time
        self.is_stiff = self.is_stiff if self.steps else survey.is_stiff
        return np.maximum(sizes, abs(survey.extent).max(axis=0))

    def _duration(self) -> float:
        return (self.typical_time or 2 * np.pi) / (2 * np.pi)

    def _least_noise(self) -> float:
        return self.noise  # that of the whole iterate, which `calibrated` measures

    def _arguments_at(self, x: np.ndarray, theta: np.ndarray) -> Arguments:
        times = (0.13 + 0.29 * (np.arange(x.shape[1]) % 8)) % 1 * self.period if self.period else 0.0
        return self._arguments(times, x, theta)

    def _arguments(self, t: np.ndarray | float, x: np.ndarray, theta: np.ndarray) -> Arguments:
        if len(self._rates) < 2:
            return {"t": 0.0 if self.section and np.ndim(t) else t, "x": x}
        phases = np.vstack([np.zeros(x.shape[1]), theta]) + self._rates[:, None] * t
        return {"t": t, "x": x, "theta": phases}


class ForcedFlow(Flow):
    """dx/dt = field(t, x, theta, **parameters), where the angles theta (m + 1, n) turn at `frequencies`.

    The map is taken each time theta[0] completes a turn, and the other m angles are those of the torus.
    A frequency may be an expression in the parameters. The other arguments are those of `Flow`.
    """

    _leading = ("t", "x", "theta")
    _clock: Numbers

    def __init__(self, field: Callable, dimension: int, *, frequencies: Any, **options: Any) -> None:
        if options.keys() & {"period", "section"}:
            raise InputError("system.frequencies sets the period: leave out system.period and system.section")
        self._clock = Numbers("system.frequencies", frequencies)
        super().__init__(field, dimension, **options)


def as_section(section: Section | Mapping[str, Any], dimension: int) -> Section:
    if not isinstance(section, Section | Mapping):
        raise InputError('system.section must be a table, as in { coordinate = 0, value = 0, direction = "up" }')
    given = vars(section) if isinstance(section, Section) else section
    for key in given.keys() - Section.__dataclass_fields__:
        raise unknown_name("key of system.section", key, Section.__dataclass_fields__)
    return Section(
        whole("system.section.coordinate", given.get("coordinate"), 0, dimension - 1),
        real("system.section.value", given.get("value", 0.0)),
        str(given.get("direction", "up")).lower(),
    )
