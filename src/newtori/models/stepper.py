"""A simulator as a black box: a function (x, t, duration) that advances one state."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from newtori.checks import real
from newtori.errors import InputError
from newtori.models.definition import defined
from newtori.models.derivatives import Differentiable
from newtori.models.forcing import Numbers
from newtori.models.function import Arguments, Function
from newtori.models.model import Model
from newtori.models.system import System

OPTIONS = ("dimension", "period", "angles", "angle_periods", "power", "invariants", "complex", "coordinates")
UNKNOWN_PERIOD = (math.nan,)  # the drifts of an unforced stepper that has yet to get guess.period


class Advance(Function):
    """The user's stepper, for points (d, n) and one `t` and `duration`. It is called once for each point."""

    def _values(self, arguments: Arguments, parameters: Mapping[str, Any], is_spare: bool = False) -> np.ndarray:
        x, keywords = arguments["x"], self.keywords(parameters)
        times, result = (float(arguments["t"]), float(arguments["duration"])), np.empty(x.shape)
        for j in range(x.shape[1]):  # it may overwrite what it gets, and reuse what it returns
            result[:, j] = self._as_state(self._run([np.array(x[:, j], float), *times], keywords))
        return result

    def mixes(self, arguments: Arguments, parameters: Mapping[str, Any], finite: bool = False) -> bool:
        return False

    def _as_state(self, value: Any) -> np.ndarray:
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.empty(0, object)
        is_single = array.dtype in (np.float16, np.float32)
        if array.dtype.kind in "iuf" and np.atleast_1d(array).shape == self.shape and not is_single:
            return array
        found = f"shape {array.shape}" if array.dtype.kind in "iufc" else f"a {type(value).__name__}"
        found = "None" if value is None else found
        found += " of complex numbers" if array.dtype.kind == "c" else " in single precision" if is_single else ""
        raise InputError(
            f"{self.name} (system.stepper) returned {found}, but must return the new state: real numbers of shape "
            f"({self.shape[0]},), in double precision"
        )


@dataclass(frozen=True, eq=False)
class SteppedModel(Model):
    """The map over one `period` T from t = 0.

    Without forcing T is an unknown, which moves the image along the flow. So it is the model's one drift, as log T.
    """

    may_be_probed = False

    @property
    def has_free_period(self) -> bool:
        return bool(self.drifts)

    def __post_init__(self) -> None:
        if self.drifts:
            object.__setattr__(self, "period", None if math.isnan(self.drifts[0]) else math.exp(self.drifts[0]))

    @classmethod
    def of(cls, model: Model) -> SteppedModel:
        return replace(cls(**{each.name: getattr(model, each.name) for each in fields(Model)}), is_field=False)

    def with_parameters(self, changes: Mapping[str, Any]) -> Model:
        model = replace(self, parameters={**self.parameters, **changes})
        if not self.clock:
            return model
        if (period := float(self.clock.at(model.parameters)[0])) <= 0:
            raise InputError("system.period must be positive")
        return replace(model, period=period)


def is_stepper(model: Model) -> bool:
    return isinstance(model, SteppedModel)


def with_period(model: Model, period: float) -> Model:
    """The model of an unforced stepper, with this T."""
    return replace(model, drifts=(math.log(period),))


class Stepper(System):
    """function(x, t, duration, **parameters) advances one state x (d,) from the time t, and returns the new state.

    With the `period` T of its forcing, which may be an expression in the parameters, the torus is that of the map from
    t = 0 to T. Without, the stepper is autonomous and T is solved for, from the `period` of the guess. The function
    may overwrite x, and may return the same array each time. The other arguments are those of `Map`.
    """

    def __init__(
        self,
        function: Callable,
        dimension: int,
        *,
        period: float | str | None = None,
        parameters: Mapping[str, Any] | None = None,
        angles: Sequence[int] = (),
        angle_periods: Sequence[float] | None = None,
        power: int = 1,
        invariants: Sequence[Callable] = (),
        complex: bool = False,
        coordinates: Sequence[str] = (),
        **others: Any,
    ) -> None:
        for key in others:
            raise InputError(f"system.{key} does not apply to system.stepper, which takes {', '.join(OPTIONS)}")
        clock = None
        if period is not None:
            clock = Numbers("system.period", period if isinstance(period, str) else real("system.period", period))
        options: dict[str, Any] = {"angles": angles, "angle_periods": angle_periods, "coordinates": coordinates}
        options |= {
            "parameters": parameters,
            "power": power,
            "complex": complex,
            "symplectic": False,
            "invariants": invariants,
        }
        model = defined(function, ("x", "t", "duration"), dimension, clock=clock, **options)
        assert model.function
        own = model.function.function
        advance = Differentiable(Advance(own.call, own.leading, own.shape, pointwise=True))
        drifts = () if clock else UNKNOWN_PERIOD
        super().__init__(SteppedModel.of(replace(model, function=advance, frequencies=np.empty(0), drifts=drifts)))

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, None]:
        """The points x (d, n) one period after t = 0. Without forcing, only the `system` of a torus has a period."""
        model = self.model
        if not (model.period and model.function):
            raise InputError("a stepper has an image only with system.period, or as the system of a torus")
        arguments = {"x": model.as_real(x), "t": 0.0, "duration": model.period}
        return model.as_given(model.function.function(arguments, model.keywords)), None
