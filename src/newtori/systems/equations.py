"""What maps and flows given by a user's functions have in common."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from newtori.checks import whole
from newtori.errors import InputError
from newtori.log import log
from newtori.systems import scales
from newtori.systems.base import System
from newtori.systems.derivatives import Differentiable, scattered
from newtori.systems.model import Arguments, Model, match_parameters

MAX_DIMENSION = 4096
SIGNIFICANT = 1e3  # times its own error, from which the size of a coordinate is believed
RESCALING = 4.0  # the change of a scale that is worth new factorizations
SYMPLECTIC = 1e-10  # defect up to which a system is found symplectic. Differences give J no better
CONSERVED = 1e-8  # defect up to which a declared energy or symplectic form is believed
REPEATS = 1e-6  # relative change after a turn of an angle, up to which that is rounding in the user's reduction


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

    def _symplectic_defect(self, derivative: np.ndarray, form: np.ndarray) -> np.ndarray:
        """What vanishes for a symplectic system, from derivatives (n, d, d) and Ω, relative to its terms."""
        raise NotImplementedError

    def _energy_defect(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The change of the energy, relative to what it could be, where the function has these values."""
        raise NotImplementedError

    def _change(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The difference between two values of the function."""
        return after - before

    def _define(
        self,
        function: Callable,
        leading: tuple[str, ...],
        dimension: int,
        angles: Sequence[int],
        jacobian: Callable | None,
        energy: Callable | None,
        symplectic: bool | None,
        parameters: Mapping[str, Any] | None,
        also: Sequence[str] = (),
    ) -> None:
        """`also` names parameters that the forcing uses, and the functions need not."""
        d = self.dimension = whole("system.dimension", dimension, most=MAX_DIMENSION)
        self.angles = tuple(whole("system.angles", i, 0, d - 1) for i in np.atleast_1d(angles))
        if len(set(self.angles)) < len(self.angles):
            raise InputError("system.angles names a coordinate twice")
        if symplectic and d % 2:
            raise InputError(f"system.symplectic needs an even system.dimension, not {d}")
        self.symplectic = self._declared = False if d % 2 else symplectic
        supplied = Model(jacobian, leading, (d, d)) if jacobian else None
        self._function = Differentiable(Model(function, leading, (d,)), supplied, self.angles)
        self.has_energy = energy is not None
        level = Model(energy, ("x",), ()) if energy else None
        self._energy: Any = level and Differentiable(level)
        self.parameters = match_parameters([self._function.model, supplied, level], parameters or {}, also)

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
            sizes = np.where(is_angle, 1.0, system._sizes(x, theta))
            sizes = scales.driven(partial(system._moves, theta=theta), x, sizes)
            if doubt is not None:
                sizes = np.where(sizes > SIGNIFICANT * doubt, sizes, self.scale * self.has_scale)
            scale = scales.grouped(sizes)
            floor = np.minimum(scales.ABOVE_NOISE * system._noise(x, theta, scale), max(scale.max(), 1.0))
        scale = np.where(is_angle, 1.0, scales.grouped(np.maximum(scale, floor)))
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
            system.noise = max(float(np.linalg.norm(system._noise(x, theta, scale) / scale)), self._least_noise())
            if self._declared is not False:
                system.symplectic = system._is_symplectic(arguments)
            if system._energy:
                system._check_energy(arguments["x"], values)
        return system

    def mixes_points(self, x: np.ndarray, theta: np.ndarray) -> bool:
        return not self.name and self._function.model.mixes(self._arguments_at(x, theta), self.parameters)

    def evaluates_as(self, other: Self) -> bool:
        return self._function.model.pointwise == other._function.model.pointwise

    def one_at_a_time(self) -> Self:
        return self._with_model(self._function.model.one_at_a_time())

    def _with_model(self, model: Model) -> Self:
        function = self._function
        return self.replaced(_function=Differentiable(model, function.supplied, function.wrapped, function.step))

    def _moves(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._duration() * self._function.model(self._arguments_at(x, theta), self.parameters)

    def _least_noise(self) -> float:
        return 0.0

    def _noise(self, x: np.ndarray, theta: np.ndarray, scale: np.ndarray) -> np.ndarray:
        arguments = self._arguments_at(x, theta)
        beside = {name: np.tile(a, 2) if np.ndim(a) else a for name, a in arguments.items()}
        values = self._function.model(arguments, self.parameters)
        others = self._function.model(beside | {"x": scales.trembling(x, scale)}, self.parameters)
        return self._duration() * scales.noise(0 * values, self._change(np.tile(values, 2), others))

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
        rows = [("x", i) for i in self.angles] + [("theta", i) for i in range(len(arguments.get("theta", ())))]
        for key, i in rows:
            turned = arguments[key].copy()
            turned[i] += 2 * np.pi
            if self._differs({**arguments, key: turned}, values, REPEATS):
                advice = ", or take it out of system.angles" if key == "x" else ""
                raise InputError(f"{name} is not 2π-periodic in {key}[{i}]: scale that angle to radians{advice}")

    def _differs(self, arguments: Arguments, values: np.ndarray, noise: float = 1e-10) -> bool:
        """Whether the function has other values than these at the arguments."""
        change = self._change(values, self._function.model(arguments, self.parameters))
        reach = (abs(arguments["x"]) / self.scale[:, None]).max(axis=0, initial=1) * self.scale[:, None]
        return bool((abs(change) > noise * (abs(values) + reach / self._duration())).any())

    def _is_symplectic(self, arguments: Arguments) -> bool:
        name, scale = self._function.model.name, self.scale
        derivative = np.moveaxis(self._function.matrices(arguments, self.parameters, scale), -1, 0)
        form = self.symplectic_form() * np.outer(scale, scale)
        defect = np.nan_to_num(self._symplectic_defect(derivative * scale / scale[:, None], form)).max()
        if self._declared is None and not self.symplectic and defect < SYMPLECTIC:
            log.info("%s is symplectic in the order (q, p), and is treated so", name)
        if self._declared and defect > CONSERVED and not self._has_warned:
            log.warning("%s is declared symplectic, but in the order (q, p) it misses that by %.0e", name, defect)
            self._has_warned = True
        self.keeps_form = bool(defect < (CONSERVED if self._declared else SYMPLECTIC))
        return bool(self._declared or self.keeps_form)
