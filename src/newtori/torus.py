"""The result of a solve."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from newtori import views
from newtori.checks import real, whole
from newtori.descent import neutral
from newtori.descent.run import Step, load_code, quiet_threads
from newtori.equations import State, Tolerance, sampling, slicing, suspension
from newtori.equations.forms import single_step
from newtori.equations.quantities import ENERGY
from newtori.equations.residual import units
from newtori.errors import FOUND, InputError, NoTorus, Undefined
from newtori.files import result
from newtori.files.record import Record
from newtori.grid import gather, series
from newtori.linear.factory import Solvers
from newtori.log import activity
from newtori.models import System
from newtori.verdict import accuracy
from newtori.verdict.doubt import Doubt
from newtori.verdict.judge import Verdict, judge

if TYPE_CHECKING:
    from newtori.manifold import Manifold

MAX_ORDER = 60


@dataclass(frozen=True, eq=False)
class Stability:
    """The Lyapunov `exponents` are normal to the torus, largest first, and the true ones lie within `exponent_errors`.
    `multipliers` are those that exist and resolve, largest modulus first, and `errors` are their residuals.

    `type` comes from the exponents: attracting, repelling, elliptic, hyperbolic, partially hyperbolic, or neutral if
    no direction is normal. If one is too near zero to tell, it is undetermined, or unstable if another is positive.
    Then `advice` says what would settle it.
    """

    multipliers: np.ndarray
    errors: np.ndarray
    type: str
    exponents: np.ndarray
    _bundles: np.ndarray
    _torus: Torus
    exponent_errors: np.ndarray = field(default_factory=lambda: np.empty(0))
    advice: str = ""

    @property
    def bundles(self) -> np.ndarray:
        """ψ with J(s) ψ(s) = μ ψ(s + shift), for each multiplier μ: (count, d, *grid). Collective."""
        return self._torus._gathered(self._bundles)


@dataclass(frozen=True, eq=False)
class Event:
    """A bifurcation of a family: a "fold", a "doubling", a "hopf" or a "branch" point.

    It lies at the parameter `value`, and surely within the `interval`. If that is wider than 1e-8 each way, `detail`
    says why. At a Hopf point, `angle` is the new shift or frequency. `torus` is the one at the event, or the nearest
    that exists; a result that has been loaded does not have it.
    """

    kind: str
    value: float
    interval: tuple[float, float]
    detail: str
    angle: float | None
    torus: Torus | None


class Torus:
    """x(s) = winding · s + u(s), with f(x(s)) = x(s + shift). A `whole` torus of a flow has the orbits
    x(s + frequencies · t), and its `shift` is that over one turn of the last angle. Get one from `solve`,
    `continuation` or `load`. A fixed point has no angles. With symmetries, those orbits also move along each generator
    at its speed in `drifts`.

    Its data stay split across the ranks, so every rank must make the calls marked collective.
    """

    def __init__(self, record: Record, critical: Sequence[Torus] = ()) -> None:
        self._record = record
        solution, effort = record.solution, record.solution.effort
        self._state = state = solution.state
        step = single_step(state.equation)
        self.system: System = System.of(state.model, state.calibration.symplectic, step.image if step else None)
        self.whole: bool = record.holds_whole_torus
        self.parameters: dict[str, Any] = dict(state.model.parameters)
        self.shift: np.ndarray = (
            2 * np.pi * (state.shift[:-1] / state.shift[-1:] % 1) if self.whole else state.shift.copy()
        )
        self.rotation: np.ndarray = self.shift / (2 * np.pi)
        self.power: int = self.system.power
        self.winding: np.ndarray = state.winding.copy()
        self.grid: tuple[int, ...] = state.layout.shape
        self.events: tuple[Event, ...] = tuple(
            Event(facts.kind, facts.value, facts.interval, facts.detail, facts.angle, torus)
            for facts, torus in itertools.zip_longest(record.events, critical)
        )
        self.energy: float | None = state.constraints.get(ENERGY)
        self.drifts: np.ndarray = np.array(() if state.model.has_free_period else state.model.drifts, float)
        self.period: float | None = state.model.period  # of the forcing, or the T that was found for a stepper
        self.calls: int | None = record.calls.solver if record.calls else None  # of a stepper, the guess apart
        self.guess_calls: int | None = record.calls.guess if record.calls else None
        self.status: str = solution.status
        self.error: float = solution.error
        self.tolerance: float = record.tolerance.in_use(state)
        self.multipliers: np.ndarray | None = record.spectrum.multipliers if record.spectrum else None
        self.exponents: np.ndarray | None = record.spectrum.exponents if record.spectrum else None
        self.exponent_errors: np.ndarray | None = record.spectrum.exponent_errors if record.spectrum else None
        self.history: tuple[Step, ...] = effort.history
        self.newton_steps: int = effort.newton_steps
        self.gmres_iterations: int = effort.gmres_iterations
        self.factorizations: int = effort.factorizations
        self.seconds: float = effort.seconds

    def __repr__(self) -> str:
        if not self.grid:
            return f"<Torus {self.status}: a fixed point, error {self.error:.1e}>"
        motion = f"{'frequencies' if self.whole else 'shift'} {self._state.shift.tolist()}"
        return f"<Torus {self.status}: {motion}, {self._state.layout} points, error {self.error:.1e}>"

    def _repr_html_(self) -> str:
        return views.as_html(self)

    def __call__(self, s: Any) -> np.ndarray:
        """x at the angles s (m, ...), the same on every rank: (d, ...). A circle takes s of any shape. Collective."""
        return self._state.model.as_given(self._parts_at(s))

    def _parts_at(self, s: Any) -> np.ndarray:
        """The same, with a complex state as its parts."""
        s = self._angles(s)
        flat = s.reshape(len(s), math.prod(s.shape[1:]))
        x = series.evaluate(self._state.layout, self._state.coefficients, flat) + self._state.slope @ flat
        return x.reshape(len(x), *s.shape[1:])

    @property
    def points(self) -> np.ndarray:
        """x at s = 2πj/N, whole on every rank: (d, *grid). Collective."""
        return self._state.model.as_given(self._parts)

    @property
    def _parts(self) -> np.ndarray:
        return self._gathered(self._state.points(self._state.transform()))

    @property
    def return_time(self) -> np.ndarray | None:
        """Of shape `grid`, for a return map. Collective."""
        times = self._record.solution.times
        return None if times is None else self._gathered(times)

    @property
    def frequencies(self) -> np.ndarray:
        """In radians a unit of time: those of s, then for a map that of the iterates themselves. Collective."""
        if self.whole:
            return self._state.shift.copy()
        return np.append(self.shift, 2 * np.pi) / suspension.mean_time(self._state, self._record.solution.times)

    def coefficient(self, k: int | Sequence[int]) -> np.ndarray:
        """û_k (d,), where u(s) = Σ û_k exp(i k·s). Collective."""
        if np.size(k) != len(self.grid):
            raise InputError(f"k must have {len(self.grid)} entries")
        found = series.coefficient(self._state.layout, self._state.coefficients, np.ravel(k))
        return [1, 1j] @ found.reshape(2, -1) if self.system.complex else found

    def flow(self, samples: int = 32) -> np.ndarray:
        """The (m + 1)-torus of a flow, (d, *grid, samples), whose angles advance at `frequencies`. Collective."""
        return self._state.model.as_given(self._parts_of_flow(samples))

    def _parts_of_flow(self, samples: int) -> np.ndarray:
        if self.whole:
            raise InputError("this is the whole torus of the flow already: take its points")
        if self._solved is not self:
            return slicing.between(self._solved._state, self._state, whole("samples", samples))
        points = suspension.suspension(self._ready, self._record.solution.times, whole("samples", samples))
        return np.moveaxis(self._gathered(points), 1, -1)

    def verify(self) -> float:
        """The invariance error, measured afresh on three shifted grids, and any miss of the energy. Collective.

        It is infinite if the error meets the tolerance, but the verdict finds no torus.
        """
        verdict = self._solved._verdict(self._solved._record.tolerance)
        if verdict.error == np.inf or (verdict.is_accurate and verdict.doubt):
            return np.inf
        return accuracy.measure(verdict.state, verdict.state.transform(), None).error

    def stability(self, count: int = 8) -> Stability:
        """Up to `count` leading normal exponents, multipliers and bundles. The torus keeps them too. Collective."""
        from newtori.spectrum import stability  # here, like the manifolds, so that a plain solve starts sooner

        if self.status not in FOUND:
            raise NoTorus(self.status, "this iterate is no torus, so it has no multipliers", self)
        state = self._solved._ready
        with self._working(), activity("finding the exponents"):
            closure = self._solved._record.solution.closure
            try:
                found = stability.analyse(state, whole("count", count), self._solvers, closure)
            except Undefined as reason:
                raise NoTorus("undefined", f"the exponents cannot be found: {reason}", self) from None
        self._record = self._record.with_spectrum(found := replace(found, cocycle=None))
        self._solved._record = self._record.whole or self._record
        own = self._record.spectrum
        assert own and own.exponents is not None and own.exponent_errors is not None and found.errors is not None
        self.multipliers, self.exponents, self.exponent_errors = found.multipliers, own.exponents, own.exponent_errors
        none = np.empty((0, self.system.model.dimension, self._state.layout.points), complex)
        bundles = found.bundles if self._solved is self else none
        assert found.type and bundles is not None
        return Stability(
            found.multipliers, found.errors, found.type, own.exponents, bundles, self, own.exponent_errors, found.advice
        )

    def manifolds(self, order: int | None = None, tolerance: float | None = None) -> dict[str, Manifold]:
        """The "unstable" and the "stable" manifold of its strongest real directions, as far as it has them. Collective.

        The series have this `order`, 10 by default, and hold to the `tolerance`, by default ten times that of a solve.
        The torus keeps them, and gives them again if neither is named. With no manifold it raises NoTorus.
        """
        from newtori.manifold import Manifold
        from newtori.manifolds import both, expansion

        solved = self._solved
        if solved._state.model.symmetries:
            raise InputError("manifolds are not found under system.symmetries, where they would drift too")
        if order is not None or tolerance is not None or not solved._record.manifolds:
            if self.status not in FOUND:
                raise NoTorus(self.status, "this iterate is no torus, so it has no manifolds", self)
            if tolerance is not None and not 0 < real("tolerance", tolerance) < 1:
                raise InputError("the tolerance must lie between 0 and 1")
            state, order = solved._ready, whole("order", 10 if order is None else order, 1, MAX_ORDER)
            bounds = Tolerance(tolerance).bounds(state) * units(state) * (10 if tolerance is None else 1)
            state = sampling.calibrated(state, Tolerance(min(bounds.min() / 10, solved.tolerance)))
            with self._working():
                series = both.found(state, solved._record.solution.closure, self.error, order, bounds, self._solvers)
            solved._record = replace(solved._record, manifolds=series)
            self._record = solved._record if solved is self else self._record.with_whole(solved._record)
        found = solved._record.manifolds
        return {name: Manifold(solved, name, found[name]) for name in expansion.NAMES if name in found}

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the points over the angles, if xarray is installed. Collective."""
        return views.as_dataset(self)

    def save(self, path: str | os.PathLike) -> None:
        """Writes a result file, atomically, in place of any other. Collective."""
        result.write(Path(path), self._record)

    @property
    def _solved(self) -> Torus:
        """The torus whose equation was solved: the whole one, if this was cut from it."""
        return self._whole or self

    @cached_property
    def _whole(self) -> Torus | None:
        return Torus(self._record.whole) if self._record.whole else None

    @cached_property
    def _solvers(self) -> Solvers:
        return Solvers(self._state.layout.team, self._record.settings.preconditioner)

    @cached_property
    def _ready(self) -> State:
        """The state, with an equation that can be evaluated to its tolerance."""
        load_code(self._state.layout.team, self._state.equation)
        state = self._state
        if not state.calibration.has_scale:
            state = sampling.rescaled(state, np.full(state.model.dimension, min(self.error, self.tolerance)))
        state = sampling.calibrated(state, self._record.tolerance)
        with self._working():
            return neutral.restored(state, self._solvers)

    def _verdict(self, tolerance: Tolerance) -> Verdict:
        try:
            state = self._ready if tolerance == self._record.tolerance else sampling.calibrated(self._ready, tolerance)
            with self._working():
                return judge(state, self._record.solution.closure, tolerance, state.transform(), self._solvers)
        except Undefined as reason:
            return Verdict(self._state, np.inf, False, Doubt("undefined", str(reason)))

    def _fits_model(self) -> bool:
        """Whether it still solves its equations, which may have changed since it was saved. Collective."""
        try:
            state = self._ready
            with self._working():
                return accuracy.measure(state, state.transform(), None).error <= 2 * (self.error + self.tolerance)
        except Undefined:
            return False

    def _angles(self, s: Any) -> np.ndarray:
        """(m, ...). A fixed point takes any, and has none."""
        s, axes = np.asarray(s, float), len(self.grid)
        if not axes:
            return np.zeros((0, *s.shape[1:]))
        if axes == 1 and not (s.ndim > 1 and len(s) == 1):
            s = s[None]
        if s.ndim == 0 or len(s) != axes:
            raise InputError(f"s must have shape ({axes}, ...), not {s.shape}")
        return s

    @property
    def _angle_names(self) -> list[str]:
        return [self._column(f"s{i + 1}" if len(self.grid) > 1 else "s") for i in range(len(self.grid))]

    def _column(self, name: str) -> str:
        """A name of our own, with underscores after it for as long as the user has given it to a coordinate."""
        return self._column(f"{name}_") if name in self.system.model.coordinates else name

    def _working(self) -> AbstractContextManager[None]:
        return quiet_threads(self._state.layout.team)

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        values = gather(self._state.layout.team, values)
        return values.reshape((*values.shape[:-1], *self.grid))[()]
