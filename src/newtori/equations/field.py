"""A vector field as the integrators take it: in NumPy, and as machine code if it can be traced."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from newtori.arrays import largest
from newtori.equations.calibration import Calibration
from newtori.errors import InputError
from newtori.integrators.trajectory import Velocity
from newtori.log import log
from newtori.models import Arguments, Differentiable, Function, Model

if TYPE_CHECKING:
    from newtori.compiler.compiled import Compiled

_COMPILED_UP_TO = 64  # dimension
_FAITHFUL = 1e-11  # miss of the compiled field, relative to the largest value in its row


def arguments_at(model: Model, t: Any, x: np.ndarray, theta: np.ndarray) -> Arguments:
    """Those of a field at the time t, where `theta` holds its forced angles but the first, at t = 0."""
    if len(model.frequencies) < 2:
        return {"t": t if model.period or not np.ndim(t) else 0.0, "x": x}
    return {"t": t, "x": x, "theta": np.vstack([np.zeros(x.shape[1]), theta]) + model.frequencies[:, None] * t}


def divided_by_mass(model: Model, function: Differentiable, purpose: str | None) -> Differentiable | None:
    """M⁻¹ f. If M is singular: None, or for a `purpose` an error."""
    assert model.mass
    if model.mass.at(model.keywords).factors is not None:
        return function.followed_by(model.mass.divided)
    if purpose:
        raise InputError(f"{purpose} needs the inverse of system.mass, which is singular")
    return None


class Compilation:
    """The machine code of a field at one set of parameters. It is made when it is first asked for."""

    def __init__(self, model: Model, function: Function) -> None:
        self.model, self.function = model, function

    def renewed(self, model: Model) -> Compilation:
        """For other parameters. A field that could not be traced is not tried again."""
        return self if vars(self).get("code", True) is None else Compilation(model, self.function)

    @cached_property
    def code(self) -> Compiled | None:
        model = self.model
        if (
            model.dimension > _COMPILED_UP_TO
            or model.semilinear
            or model.mass
            or os.environ.get("NEWTORI_COMPILE") == "0"
        ):
            return None

        def symbolic(t: Any, x: np.ndarray, theta: np.ndarray) -> Any:
            return self.function.traced(arguments_at(model, t, x, theta), model.keywords)

        try:
            from newtori.compiler.compiled import Compiled

            with warnings.catch_warnings(action="ignore"):
                return Compiled.of(symbolic, model.dimension, len(model.forcing))
        except (Exception, SystemExit) as error:  # NumPy reports any fault of the function itself
            reason = f"{type(error).__name__}: {error}".splitlines()[0][:120]
            log.info("%s cannot be compiled (%s), so NumPy integrates it, more slowly", model.label, reason)
            return None


@dataclass(frozen=True, eq=False)
class Field:
    """f(t, x) for points (d, n), with one t or one for each point. `theta` is as for `arguments_at`."""

    model: Model
    function: Differentiable
    calibration: Calibration

    @property
    def compiled(self) -> Compiled | None:
        return self.calibration.compilation.code if self.calibration.compilation else None

    def __call__(self, t: Any, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.function.function(arguments_at(self.model, t, x, theta), self.model.keywords)

    def jacobian(self, t: Any, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(d, d, n), in the user's units."""
        arguments = arguments_at(self.model, t, x, theta)
        return self.function.matrices(arguments, self.model.keywords, self.calibration.scale)

    def variational(self, t: Any, block: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The rate of change of (d, 1 + k, n): at each point the state, and then k tangent vectors."""
        rate = np.empty_like(block)
        rate[:, 0] = self(t, block[:, 0], theta)
        np.einsum("ijn,jkn->ikn", self.jacobian(t, block[:, 0], theta), block[:, 1:], out=rate[:, 1:])
        return rate

    def at_one_point(self, start: np.ndarray, theta: np.ndarray) -> tuple[Velocity, Callable]:
        """The field and its Jacobian as functions of (t, y), with y (d,), for the orbit of `start`."""
        model = self.model
        phases = np.append(0, theta) if len(model.frequencies) > 1 else None
        velocity = self.function.function.velocity(start, model.keywords, model.frequencies, phases, not model.period)
        return velocity, lambda t, y: self.jacobian(t, y[:, None], theta)[..., 0]

    def verified(self, t: Any, x: np.ndarray, theta: np.ndarray, duration: float) -> Field:
        """Without its machine code, for good, unless that gives what the function does at these points."""
        field, old = self, self.calibration.compilation
        if old and old.function.pointwise != self.function.function.pointwise:  # it is traced in another way
            field = self._with(Compilation(self.model, self.function.function))
        if not field.compiled:
            return field
        with np.errstate(all="ignore"):
            values = field(t, x, theta)
            allowed = _FAITHFUL * (largest(np.nan_to_num(values)) + self.calibration.scale / duration)[:, None]
            rates = field.compiled.rates(t, x, theta)
            if ((abs(rates - values) <= allowed) | (rates == values) | (np.isnan(rates) & np.isnan(values))).all():
                return field
        log.warning("%s gives other values once compiled, so NumPy integrates it, more slowly", self.model.label)
        return self._with(None)

    def _with(self, compilation: Compilation | None) -> Field:
        return replace(self, calibration=replace(self.calibration, compilation=compilation))
