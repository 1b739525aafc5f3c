"""What maps and flows given by a user's functions have in common."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from newtori.arrays import in_blocks, wrap
from newtori.checks import reals, whole
from newtori.errors import InputError, Undefined
from newtori.log import log
from newtori.systems import scales, sparsity
from newtori.systems.base import System
from newtori.systems.derivatives import Differentiable, scattered
from newtori.systems.linearization import STORED_UP_TO, Applied, Linearization, Spread, locally
from newtori.systems.model import Arguments, Model, match_parameters

MAX_DIMENSION = 2**24  # memory sets the real limit
_BLOCK, _BLOCK_VALUES = 2**13, 2**18  # points, and numbers, in one call: its temporaries should stay in the cache
_FEWEST_POINTS = 16  # in one call, which NumPy's inner loops need
SIGNIFICANT = 1e3  # times its own error, from which the size of a coordinate is believed
RESCALING = 4.0  # the change of a scale that is worth new factorizations
SYMPLECTIC = 1e-10  # defect up to which a system is found symplectic. Differences give J no better
CONSERVED = 1e-8  # defect up to which a declared energy or symplectic form is believed
USUAL_PERIODS = (1.0, 360.0, 2 * np.pi)  # of an angle: turns, degrees and radians
REPEATS = 1e-6  # relative change after a turn of an angle, up to which that is rounding in the user's reduction


class Coordinates(NamedTuple):
    dimension: int
    angles: Sequence[int]
    angle_periods: Sequence[float] | None
    symplectic: bool | None


class Functions(NamedTuple):
    function: Callable
    jacobian: Callable | None
    tangent: Callable | None
    energy: Callable | None
    sparsity: Any  # a function of the parameters, or the matrix itself


def _constant(matrix: Any) -> Callable:
    def sparsity() -> Any:
        return matrix

    return sparsity


class Equations(System):
    """Subclasses say what it means for their function to be symplectic, periodic and conservative."""

    _has_warned = False  # of a false declaration

    def _arguments_at(self, x: np.ndarray, theta: np.ndarray) -> Arguments:
        """The function's arguments, for trying it out on these points."""
        raise NotImplementedError

    def _sizes(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """How large each coordinate gets near these points."""
        raise NotImplementedError

    def _duration(self) -> float:
        """By which the function's values are multiplied to give changes of x."""
        return 1.0

    def _symplectic_defect(self, images: np.ndarray, directions: np.ndarray, form: Any) -> np.ndarray:
        """What vanishes for a symplectic system, relative to its terms, from J (n, d, k) times directions (d, k)."""
        raise NotImplementedError

    def _energy_defect(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The change of the energy, relative to what it could be, where the function has these values."""
        raise NotImplementedError

    def _change(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The difference between two values of the function."""
        return after - before

    def _define(
        self,
        functions: Functions,
        leading: tuple[str, ...],
        coordinates: Coordinates,
        parameters: Mapping[str, Any] | None,
        also: Sequence[str] = (),
    ) -> None:
        """`also` names parameters that the forcing uses, and the functions need not."""
        dimension, angles, periods, symplectic = coordinates
        d = self.dimension = whole("system.dimension", dimension, most=MAX_DIMENSION)
        self.angles = tuple(whole("system.angles", i, 0, d - 1) for i in np.atleast_1d(angles))
        if len(set(self.angles)) < len(self.angles):
            raise InputError("system.angles names a coordinate twice")
        if periods is not None:
            given = reals("system.angle_periods", periods)
            if len(given) not in (1, len(self.angles)) or not self.angles or given.min() <= 0:
                raise InputError(
                    f"system.angle_periods needs a positive number for each of {len(self.angles)} system.angles"
                )
            self.angle_periods = tuple(np.resize(given, len(self.angles)).tolist())
        if symplectic and d % 2:
            raise InputError(f"system.symplectic needs an even system.dimension, not {d}")
        self.symplectic = self._declared = False if d % 2 else symplectic
        function, jacobian, tangent, energy, pattern = functions
        supplied = Model(jacobian, leading, (d, d)) if jacobian else None
        with_v = tuple(name for each in leading for name in ((each, "v") if each == "x" else (each,)))
        along = Model(tangent, with_v, (d,)) if tangent else None
        wrapped = dict(zip(self.angles, self.turns[:, 0].tolist(), strict=True))
        self._function = Differentiable(Model(function, leading, (d,)), supplied, along, wrapped)
        self.has_energy = energy is not None
        level = Model(energy, ("x",), ()) if energy else None
        self._energy: Any = level and Differentiable(level)
        self._sparsity = (
            None if pattern is None else Model(pattern if callable(pattern) else _constant(pattern), (), ())
        )
        models = [self._function.model, supplied, along, level, self._sparsity]
        self.parameters = match_parameters(models, parameters or {}, also)

    def linearize(self, x: np.ndarray, theta: np.ndarray, spread: Spread = locally) -> Linearization:
        if not self.is_large:
            return super().linearize(x, theta, spread)

        def along(x: np.ndarray, theta: np.ndarray, v: np.ndarray) -> np.ndarray:
            return self._function.along(self._arguments_at(x, theta), self.parameters, v)

        return Applied(along, x, theta, self.scale, self.rate, self.block)

    def continued(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        try:
            with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
                return self.image(x, theta)[0]
        except (InputError, TypeError, np.exceptions.ComplexWarning):
            return None

    def given_pattern(self) -> sparsity.Pattern | None:
        if self._sparsity is None:
            return None
        matrix, d = self._sparsity.of_parameters(self.parameters), self.dimension
        if getattr(matrix, "shape", None) != (d, d):
            raise InputError(f"{self._sparsity.name} (system.sparsity) must return a sparse matrix of shape ({d}, {d})")
        return sparsity.Pattern.of(matrix)

    def energy(self, x: np.ndarray) -> np.ndarray:
        return self._energy.model({"x": x}, self.parameters)

    def energy_gradient(self, x: np.ndarray) -> np.ndarray:
        return self._energy.matrices({"x": x}, self.parameters, self.scale)

    def rescaled(self, x: np.ndarray, theta: np.ndarray, doubt: np.ndarray | None = None) -> Self:
        if self.name:
            return self
        system = self._with_model(self._function.model.checked(self._arguments_at(x, theta), self.parameters))
        is_angle = np.isin(np.arange(self.dimension), self.angles)
        with np.errstate(all="ignore"):
            sizes = np.where(is_angle, self.radians, system._sizes(x, theta))
            sizes = scales.driven(partial(system._moves, theta=theta), x, sizes)
            if doubt is not None:
                sizes = np.where(sizes > SIGNIFICANT * doubt, sizes, self.scale * self.has_scale)
            scale = np.where(is_angle, self.radians, scales.grouped(sizes))
            floor = np.minimum(scales.ABOVE_NOISE * system._noise(x, theta, scale), max(scale.max(), 1.0))
        scale = np.where(is_angle, self.radians, scales.grouped(np.maximum(scale, floor)))
        if self.has_scale and doubt is not None and abs(np.log(scale / self.scale)).max() <= np.log(RESCALING):
            return system
        return system.replaced(scale=scale, has_scale=True)

    def checked(self, x: np.ndarray, theta: np.ndarray) -> Self:
        if self.name:
            return self
        system = self if self.has_scale else self.rescaled(x, theta)
        arguments, scale = system._arguments_at(x, theta), system.scale
        system = system.replaced(
            _function=system._function.checked(arguments, self.parameters, scale),
            _energy=self._energy and self._energy.checked({"x": x}, self.parameters, scale),
        )
        arguments = scattered(system._function.model, arguments, self.parameters, scale)
        with np.errstate(all="ignore"):
            values = system._function.model(arguments, self.parameters)
            system._require_periods(arguments, values)
            noise = system._noise(x, theta, scale) / scale
            system.noise, system.floor = (
                max(float(np.linalg.norm(noise)), self._least_noise()),
                noise.max() * self.is_whole,
            )
            if self._declared is not False:
                system.symplectic = system._is_symplectic(arguments)
            if system._energy:
                system._check_energy(arguments["x"], values)
            if self._sparsity and system.memo.get("pattern checked at") is not self.parameters:
                system._require_pattern(arguments["x"][:, :2], theta[:, :2])
        return system

    def mixes_points(self, x: np.ndarray, theta: np.ndarray) -> bool:
        return not self.name and self._function.model.mixes(self._arguments_at(x, theta), self.parameters)

    def evaluates_as(self, other: Self) -> bool:
        return self._function.model.pointwise == other._function.model.pointwise

    def one_at_a_time(self) -> Self:
        return self._with_model(self._function.model.one_at_a_time())

    @property
    def block(self) -> int:
        return int(np.clip(_BLOCK_VALUES // self.dimension, _FEWEST_POINTS, _BLOCK))

    def _evaluate(self, function: Callable, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        def work(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
            values = function(self._arguments_at(x, theta), self.parameters)
            if not np.isfinite(values).all():
                raise Undefined(f"{self._function.model.name} returns NaN or infinity")
            return values

        with np.errstate(all="ignore"):
            return in_blocks(work, self.block, x, theta)

    def _jacobian(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._evaluate(partial(self._function.matrices, scale=self.scale), x, theta)

    def _with_model(self, model: Model) -> Self:
        return self.replaced(_function=replace(self._function, model=model))

    def _require_pattern(self, x: np.ndarray, theta: np.ndarray) -> None:
        pattern = self.given_pattern()
        assert pattern and self._sparsity
        if self.is_large and pattern.is_complete and (rows := sparsity.missed_rows(self, pattern, x, theta)).size:
            raise InputError(
                f"{self._sparsity.name} is not the pattern (system.sparsity) of {self._function.model.name}: it lacks "
                f"entries in {len(rows)} row(s), the first of them row {rows[0]}. Correct it, or leave it out"
            )
        self.memo.update({"pattern": pattern, "pattern checked at": self.parameters})

    def _moves(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._duration() * self._function.model(self._arguments_at(x, theta), self.parameters)

    def _least_noise(self) -> float:
        return 0.0

    def _noise(self, x: np.ndarray, theta: np.ndarray, scale: np.ndarray) -> np.ndarray:
        arguments = self._arguments_at(x, theta)
        beside = {name: np.tile(a, 2) if np.ndim(a) else a for name, a in arguments.items()}
        values = self._function.model(arguments, self.parameters)
        others = self._function.model(beside | {"x": scales.trembling(x, scale)}, self.parameters)
        noise = scales.noise(0 * values, self._change(np.tile(values, 2), others))
        if self.is_whole:  # a stiff field magnifies the rounding of the state, even if it adds none of its own
            moved = self._function.model(arguments | {"x": x + 1e3 * scales.rounding(x)}, self.parameters) - values
            noise = np.maximum(noise, np.sqrt(np.nan_to_num(moved**2, posinf=0).mean(axis=1)) / 1e3)
        return self._duration() * noise

    def _check_energy(self, x: np.ndarray, values: np.ndarray) -> None:
        is_conserved = not (abs(self._energy_defect(x, values)) > CONSERVED).any()
        if self.has_energy and not is_conserved:
            log.warning("%s is not conserved, so it is ignored", self._energy.model.name)
        self.has_energy = is_conserved
        slope = np.nan_to_num(abs(self.energy_gradient(x) * self.scale[:, None])).max()
        self.energy_scale = float(scales.grouped(np.array([slope]))[0])

    def _require_periods(self, arguments: Arguments, values: np.ndarray) -> None:
        """The solver sees one period only, so it could not notice a function that does not repeat."""
        name = self._function.model.name
        rows = [("x", i) for i in self.angles]
        if len(rows) > STORED_UP_TO:  # all at once first, each by its own number of turns
            x = arguments["x"].copy()
            x[list(self.angles)] += self.turns * np.random.default_rng(0).integers(1, 4, (len(rows), 1))
            rows = rows if self._differs({**arguments, "x": x}, values, REPEATS) else []
        for key, i in rows + [("theta", i) for i in range(len(arguments.get("theta", ())))]:
            period = 2 * np.pi * (self.radians[i] if key == "x" else 1)
            if not self._repeats(arguments, values, key, i, period):
                found = (each for each in USUAL_PERIODS if self._repeats(arguments, values, key, i, each))
                advice = "scale that angle to radians"
                if key == "x":
                    advice = "give its period in system.angle_periods, or take it out of system.angles"
                    if likely := next(found, None):
                        advice = f"it repeats after {likely:g}, so give that in system.angle_periods"
                length = "2π-periodic" if period == 2 * np.pi else f"of period {period:g}"
                raise InputError(f"{name} is not {length} in {key}[{i}]: {advice}")

    def _repeats(self, arguments: Arguments, values: np.ndarray, key: str, row: int, period: float) -> bool:
        turned = arguments[key].copy()
        turned[row] += period
        after = self._function.model({**arguments, key: turned}, self.parameters)
        if key == "x" and "t" not in arguments:  # a map may carry the turn along
            after[row] = values[row] + wrap(after[row] - values[row], period)
        return not self._departs(arguments["x"], values, after, REPEATS)

    def _differs(self, arguments: Arguments, values: np.ndarray, noise: float = 1e-10) -> bool:
        """Whether the function has other values than these at the arguments."""
        return self._departs(arguments["x"], values, self._function.model(arguments, self.parameters), noise)

    def _departs(self, x: np.ndarray, values: np.ndarray, others: np.ndarray, noise: float) -> bool:
        reach = (abs(x) / self.scale[:, None]).max(axis=0, initial=1) * self.scale[:, None]
        return bool((abs(self._change(values, others)) > noise * (abs(values) + reach / self._duration())).any())

    def _is_symplectic(self, arguments: Arguments) -> bool:
        name, scale = self._function.model.name, self.scale
        d = self.dimension
        directions = np.eye(d) if d <= STORED_UP_TO else np.random.default_rng(0).uniform(-1, 1, (d, 4))
        images = self._function.along_each(arguments, self.parameters, scale[:, None] * directions)
        images = np.moveaxis(images, -1, 0) / scale[:, None]
        defect = np.nan_to_num(self._symplectic_defect(images, directions, self.scaled_form()[0])).max()
        if self._declared is None and not self.symplectic and defect < SYMPLECTIC:
            log.info("%s is symplectic in the order (q, p), and is treated so", name)
        if self._declared and defect > CONSERVED and not self._has_warned:
            log.warning("%s is declared symplectic, but in the order (q, p) it misses that by %.0e", name, defect)
            self._has_warned = True
        self.keeps_form = bool(defect < (CONSERVED if self._declared else SYMPLECTIC))
        return bool(self._declared or self.keeps_form)
