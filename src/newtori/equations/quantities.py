"""The numbers that can be solved for, held or varied along a family. Methods that take points are collective."""

import math
import re
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import ClassVar, Self

import numpy as np

from newtori.equations.residual import defect, linear_misses
from newtori.equations.state import State
from newtori.errors import Undefined
from newtori.grid import Transform, resample, share_out

_STEP = 1e-6  # of the central difference in a parameter, relative to its value or its scale
_SMALL = 1e-2  # without a scale, a value below this may be small by chance, so that such a step changes nothing
_HUGE = 1e60  # a derivative beyond this overflows in the products of a linear solve
_FELT = 1e-10  # change of the residual that stands clear of its rounding errors


@dataclass(frozen=True)
class Quantity:
    """A number that a state has. Its `str` is the name that a user sees.

    Along a family it has a `scale`: the change of it that counts as much as a change of the torus by its own scales.
    """

    scale: float | None = field(default=None, compare=False, kw_only=True)

    def scaled(self, scale: float) -> Self:
        return replace(self, scale=float(scale))

    def change(self, start: State, end: State) -> float:
        """From one state to another, in its scale."""
        return (self.value(end) - self.value(start)) / (self.scale or 1.0)

    @property
    def key(self) -> str:
        """Its name in a result file."""
        return f"({self})"

    def label(self, state: State) -> str:
        return str(self)

    def value(self, state: State) -> float:
        raise NotImplementedError

    def changed(self, state: State, value: float) -> State:
        raise NotImplementedError

    def sensitivity(self, state: State, x: np.ndarray, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives with respect to it of the scaled residual's coefficients, and of the constraints' misses."""
        value, unit = self.value(state), state.calibration.frequency_scale
        for step in self._steps(value):
            low, high = self.changed(state, value - step), self.changed(state, value + step)
            change = state.scaled(state.equation.difference(*(defect(at, transform)[1] for at in (high, low)))) / unit
            if (size := state.layout.team.max(abs(change).max(initial=0))) > _FELT:
                break
        if size * (self.scale or 1.0) > _HUGE * step:
            raise Undefined(f"the derivative with respect to {self} overflows")
        misses = [
            (constraint.measure(high, x) - constraint.measure(low, x)) / constraint.unit(state)
            for constraint in state.constraints
        ]
        width = self.value(high) - self.value(low)
        return transform.to_modes(change) / width, np.array(misses) / width

    def linear_sensitivity(self, state: State) -> np.ndarray:
        """The derivatives with respect to it of the linear invariants' misses."""
        return np.zeros(len(state.calibration.linear_invariants or ()))

    def moves_shift(self, state: State) -> bool:
        """Whether changing it takes the shift through resonances."""
        value = self.value(state)
        return not np.array_equal(self.changed(state, value + self._steps(value)[-1]).shift, state.shift)

    def _steps(self, value: float) -> list[float]:
        """For a difference, in the order to try them. The first keeps the value's sign, which the model may need."""
        if self.scale is None:
            sizes = abs(value), max(abs(value), _SMALL)
        else:
            sizes = min(abs(value), 10 * self.scale), 10 * self.scale
        return list(dict.fromkeys(max(_STEP * size, 16 * math.ulp(value)) for size in sizes if size))


@dataclass(frozen=True)
class Parameter(Quantity):
    """One number among the system's parameters."""

    name: str
    index: int | None = None

    def __str__(self) -> str:
        return self.name if self.index is None else f"{self.name}[{self.index}]"

    @property
    def key(self) -> str:
        return str(self)

    def value(self, state: State) -> float:
        value = state.model.parameters[self.name]
        return float(value if self.index is None else value[self.index])

    def changed(self, state: State, value: float) -> State:
        new: float | np.ndarray = float(value)
        if self.index is not None:
            new = np.array(state.model.parameters[self.name], float)
            new[self.index] = value
        return state.under(state.equation.with_parameters({self.name: new}))

    def linear_sensitivity(self, state: State) -> np.ndarray:
        """They depend on a parameter through the mass."""
        value = self.value(state)
        step = self._steps(value)[0]
        high, low = (linear_misses(self.changed(state, each)) for each in (value + step, value - step))
        return (high - low) / (2 * step)


@dataclass(frozen=True)
class Homotopy(Quantity):
    """The factor that leads from a problem with a known torus, at 0, to the one wanted, at 1."""

    def __str__(self) -> str:
        return "the coupling"

    def value(self, state: State) -> float:
        return state.model.homotopy

    def changed(self, state: State, value: float) -> State:
        return replace(state, equation=state.equation.with_model(replace(state.model, homotopy=float(value))))


@dataclass(frozen=True)
class Shift(Quantity):
    axis: int

    def __str__(self) -> str:
        return f"shift[{self.axis}]"

    def label(self, state: State) -> str:
        return f"{state.left_side.shift_name}[{self.axis}]"

    def value(self, state: State) -> float:
        return float(state.shift[self.axis])

    def changed(self, state: State, value: float) -> State:
        return replace(state, shift=np.where(np.arange(len(state.shift)) == self.axis, value, state.shift))

    def sensitivity(self, state: State, x: np.ndarray, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        factor = state.left_side.transport(transform, state.shift) / state.calibration.frequency_scale
        return state.left_side.times_mass(state.tangent(self.axis)) * factor, np.zeros(len(state.constraints))


@dataclass(frozen=True)
class Drift(Quantity):
    """The speed of the torus along one of its `State.slides`. It is always solved for."""

    index: int

    def __str__(self) -> str:
        return f"drift[{self.index}]"

    def value(self, state: State) -> float:
        return state.model.drifts[self.index]

    def changed(self, state: State, value: float) -> State:
        drifts = tuple(float(value) if i == self.index else old for i, old in enumerate(state.model.drifts))
        return replace(state, equation=state.equation.with_model(replace(state.model, drifts=drifts)))


@dataclass(frozen=True)
class FrequencyScale(Quantity):
    """The common factor of an autonomous flow's frequencies. Its value is the last of them."""

    def __str__(self) -> str:
        return "pace"  # as result files have it

    def value(self, state: State) -> float:
        return float(state.shift[-1])

    def changed(self, state: State, value: float) -> State:
        return replace(state, shift=state.shift * (value / state.shift[-1]))

    def sensitivity(self, state: State, x: np.ndarray, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        parts = (
            state.tangent(axis) * rate
            for axis, rate in enumerate(state.shift / state.shift[-1] / state.calibration.frequency_scale)
        )
        return state.left_side.times_mass(reduce(np.add, parts)), np.zeros(len(state.constraints))

    def moves_shift(self, state: State) -> bool:
        return False


@dataclass(frozen=True)
class Constraint(Quantity):
    """A functional of the torus, which picks one out of a family. Its `value` is the one that it must take."""

    unfolds: ClassVar[bool] = False  # whether the map conserves it, so that it needs an unfolding term

    def value(self, state: State) -> float:
        return state.constraints[self]

    def changed(self, state: State, value: float) -> State:
        return replace(state, constraints={**state.constraints, self: float(value)})

    def sensitivity(self, state: State, x: np.ndarray, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(state.coefficients), np.array(
            [-(constraint == self) / self.unit(state) for constraint in state.constraints]
        )

    def measure(self, state: State, x: np.ndarray) -> float:
        """The functional's actual value on this torus, whose points on this rank are x."""
        raise NotImplementedError

    def unit(self, state: State) -> float:
        raise NotImplementedError

    def gradient(self, state: State, x: np.ndarray, transform: Transform) -> np.ndarray:
        """The series g for which a scaled change ξ of the torus changes it by its unit times the mean of g·ξ."""
        raise NotImplementedError


@dataclass(frozen=True)
class Energy(Constraint):
    """The mean of the first integral."""

    unfolds = True

    def __str__(self) -> str:
        return "energy"

    def measure(self, state: State, x: np.ndarray) -> float:
        return float(state.layout.average(share_out(state.layout, lambda x: (state.equation.energy(x),), x)[0]))

    def unit(self, state: State) -> float:
        return state.calibration.energy_scale

    def gradient(self, state: State, x: np.ndarray, transform: Transform) -> np.ndarray:
        values = share_out(state.layout, lambda x: (state.equation.energy_gradient(x),), x)[0]
        return transform.to_modes(state.scaled(values, 1) / self.unit(state))


@dataclass(frozen=True)
class Invariant(Constraint):
    """The mean of one of the model's `invariants`."""

    index: int
    unfolds = True

    def __str__(self) -> str:
        return f"invariants[{self.index}]"

    def measure(self, state: State, x: np.ndarray) -> float:
        values = share_out(state.layout, lambda x: (state.equation.invariant(self.index, x),), x)[0]
        return float(state.layout.average(values))

    def unit(self, state: State) -> float:
        return state.calibration.invariant_scales[self.index]

    def gradient(self, state: State, x: np.ndarray, transform: Transform) -> np.ndarray:
        values = share_out(state.layout, lambda x: (state.equation.invariant_gradient(self.index, x),), x)[0]
        return transform.to_modes(state.scaled(values, 1) / self.unit(state))


@dataclass(frozen=True)
class Amplitude(Constraint):
    """The root mean square of u about its mean, in the user's units. For a whole flow, about its mean over the first
    angle, which is the periodic orbit that a thin torus winds round."""

    def __str__(self) -> str:
        return "amplitude"

    def measure(self, state: State, x: np.ndarray | None = None) -> float:
        return state.layout.norm(self._swing(state))

    def unit(self, state: State) -> float:
        return float(state.equation.scale.max())

    def gradient(self, state: State, x: np.ndarray, transform: Transform) -> np.ndarray:
        return state.scaled(self._swing(state), 1) / (self.measure(state) * self.unit(state))

    def _swing(self, state: State) -> np.ndarray:
        if state.equation.is_whole and state.layout.axes:
            return state.coefficients * (state.layout.wavenumbers[0] != 0)
        return state.oscillation()


@dataclass(frozen=True)
class Action(Constraint):
    """∮ p dq / 2π along one angle."""

    axis: int

    def __str__(self) -> str:
        return f"action[{self.axis}]"

    def measure(self, state: State, x: np.ndarray) -> float:
        wound = state.layout.add_constant(state.tangent(self.axis), state.winding[:, self.axis])
        return self.unit(state) * state.layout.inner(state.scaled(state.coefficients), state.times_omega(wound)) / 2

    def unit(self, state: State) -> float:
        return state.equation.scaled_form[1]

    def gradient(self, state: State, x: np.ndarray, transform: Transform) -> np.ndarray:
        return state.times_omega(state.tangent(self.axis))


@dataclass(frozen=True)
class KernelCoordinate(Constraint):
    """The torus's coordinate along one of the state's `neutral` directions. It stands for a conserved quantity, or an
    action, that has no formula."""

    index: int
    unfolds = True

    def __str__(self) -> str:
        return f"invariant[{self.index}]"

    def measure(self, state: State, x: np.ndarray | None = None) -> float:
        return state.layout.inner(self._direction(state), state.scaled(state.coefficients))

    def unit(self, state: State) -> float:
        return 1.0

    def gradient(self, state: State, x: np.ndarray, transform: Transform) -> np.ndarray:
        return self._direction(state)

    def _direction(self, state: State) -> np.ndarray:
        assert state.neutral
        return state.scaled(resample(state.neutral[1][self.index], state.neutral[0], state.layout), 1)


ENERGY, AMPLITUDE, HOMOTOPY, FREQUENCY_SCALE = Energy(), Amplitude(), Homotopy(), FrequencyScale()


def energy_of(state: State) -> dict[Constraint, float]:
    """Its constraint on the energy, if it has one, without any other."""
    return {ENERGY: state.constraints[ENERGY]} if ENERGY in state.constraints else {}


def from_key(key: str) -> Quantity:
    """The quantity that a result file names."""
    found = re.fullmatch(r"(\()?(.+?)(?:\[(\d+)\])?(?(1)\))", key)
    if not found:
        raise ValueError(f"{key!r} names no quantity")
    name, index = found[2], int(found[3]) if found[3] else None
    if not found[1]:
        return Parameter(name, index)
    if index is None:
        return {"energy": ENERGY, "amplitude": AMPLITUDE, "pace": FREQUENCY_SCALE}[name]
    return {"shift": Shift, "action": Action, "invariant": KernelCoordinate, "invariants": Invariant}[name](index)
