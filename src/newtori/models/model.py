"""The frozen description of a dynamical system."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from newtori.arrays import wrap
from newtori.errors import InputError
from newtori.models import complex_states
from newtori.models.derivatives import Differentiable
from newtori.models.forcing import Numbers
from newtori.models.function import DRIFTS, Function
from newtori.models.mass import Mass
from newtori.models.resolvent import UserResolvent
from newtori.models.section import Section
from newtori.models.symmetries import Generator

_DENSE_FORM = 64  # dimension up to which Ω is a dense matrix
_FEW_ANGLES = 16  # that are wrapped row by row, which needs no temporary of the whole array


@dataclass(frozen=True, eq=False)
class Model:
    """A map x → f(x, θ) or a vector field x' = f(t, x, θ) on R^d, as the user gave it. Points have shape (d, n).

    A result file holds all of this but the functions. Such an outline can be drawn, but not evaluated.
    """

    dimension: int
    function: Differentiable | None
    parameters: dict[str, Any]
    is_field: bool = False
    angles: tuple[int, ...] = ()  # the periodic coordinates
    angle_periods: tuple[float, ...] = ()  # of each of them, unless all are 2π
    power: int = 1  # the iterate whose tori are sought
    symplectic: bool | None = None  # as declared
    energy: Differentiable | None = None
    sparsity: Function | None = None
    mass: Mass | None = None
    resolvent: UserResolvent | None = None
    symmetries: tuple[Generator, ...] = ()
    drifts: tuple[float, ...] = ()  # along each of them, of the frame in which `function` is the field
    invariants: tuple[Differentiable, ...] = ()
    is_complex: bool = False  # whether the coordinates are the real and then the imaginary parts of the user's state
    coordinates: tuple[str, ...] = ()  # their names, if the user gave any
    section: Section | None = None
    clock: Numbers | None = None  # the period or the frequencies, as expressions in the parameters
    period: float | None = None  # of a field's first forced angle
    frequencies: np.ndarray = field(default_factory=lambda: np.empty(0))  # of all the forced angles
    owner: Any = None  # the `System` that built it

    # Only built-ins have these.
    name: str = ""
    form: np.ndarray | None = None  # the symplectic form, unless it is that of (q, p)
    couplings: tuple[str, ...] = ()  # parameters at whose zero the momenta are constant
    homotopy: float = 1.0  # a factor on those
    semilinear: Semilinear | None = None

    may_be_probed: ClassVar[bool] = True  # whether a call for each coordinate, as for a column of J, costs little

    @property
    def has_free_period(self) -> bool:
        """Whether it is a flow's map over a time that is solved for."""
        return False

    @cached_property
    def keywords(self) -> Mapping[str, Any]:
        """The parameters as the functions get them."""
        coupled = {name: self.homotopy * self.parameters[name] for name in self.couplings}
        return self.parameters | coupled | ({DRIFTS: self.drifts} if self.drifts else {})

    @cached_property
    def forcing(self) -> np.ndarray:
        """By how much the forced angles advance in one iterate. A field's first angle is its clock, and is left out."""
        if not self.is_field or self.function is None:
            return self.frequencies
        return 2 * np.pi * (self.frequencies[1:] / self.frequencies[:1] % 1)

    @property
    def has_map(self) -> bool:
        """False for a field with neither a period nor a section."""
        return bool(not self.is_field or self.period or self.section)

    @property
    def label(self) -> str:
        """Its name in messages."""
        return self.name or (self.function.function.name if self.function else "the system")

    @cached_property
    def turns(self) -> np.ndarray:
        """The period of each angle, as a column."""
        return np.reshape(self.angle_periods or [2 * np.pi] * len(self.angles), (-1, 1))

    @cached_property
    def radians(self) -> np.ndarray:
        """For each angle, one radian in its own unit; 1 for the other coordinates."""
        result = np.ones(self.dimension)
        result[list(self.angles)] = self.turns[:, 0] / (2 * np.pi)
        return result

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a − b for two states, with angles compared on the circle."""
        result = a - b
        if len(self.angles) > _FEW_ANGLES:
            result[list(self.angles)] = wrap(result[list(self.angles)].T, self.turns[:, 0]).T
        else:
            for row, (period,) in zip(self.angles, self.turns, strict=True):
                result[row] = wrap(result[row], period)
        return result

    def symplectic_form(self) -> Any:
        """A new copy of Ω, which takes the direction of q to that of p. It is sparse if d is large."""
        d = self.dimension
        if self.form is not None:
            return self.form.copy()
        if d <= _DENSE_FORM:
            return np.eye(d, k=-(d // 2)) - np.eye(d, k=d // 2)
        from scipy import sparse

        return sparse.csr_matrix(sparse.eye(d, k=-(d // 2)) - sparse.eye(d, k=d // 2))

    def as_real(self, states: Any) -> Any:
        """A complex system's states (d, ...) as their parts. Anything else is left as it is."""
        with suppress(TypeError, ValueError):
            if self.is_complex and (np.iscomplexobj(states) or (np.ndim(states) and 2 * len(states) == self.dimension)):
                return complex_states.split(np.atleast_1d(states).astype(complex))
        return states

    def as_given(self, states: np.ndarray) -> np.ndarray:
        """States (d, ...) as the user's functions take them."""
        return complex_states.joined(states) if self.is_complex else states

    def adopted(self, array: np.ndarray, what: str) -> np.ndarray:
        """The array `what`, with one row for each coordinate. The modes of a PDE may be added or dropped for that."""
        if self.name and self.is_complex and len(array) % 2 == 0:
            parts = np.zeros((2, self.dimension // 2, *array.shape[1:]), array.dtype)
            parts[:, : len(array) // 2] = array.reshape(2, -1, *array.shape[1:])[:, : self.dimension // 2]
            return parts.reshape(self.dimension, *array.shape[1:])
        if self.semilinear:
            result = np.zeros((self.dimension, *array.shape[1:]), array.dtype)
            result[: len(array)] = array[: self.dimension]
            return result
        if len(array) != self.dimension:
            raise InputError(f"{what} has {len(array)} coordinate(s), but the system has {self.dimension}")
        return array

    def with_parameters(self, changes: Mapping[str, Any]) -> Model:
        """With these parameters changed, and the period or the frequencies that follow from them."""
        model = replace(self, parameters={**self.parameters, **changes})
        if not self.clock:
            return model
        values = self.clock.at(model.parameters)
        if not self.is_field:
            return replace(model, frequencies=values)
        if self.clock.name == "system.period":
            if values[0] <= 0:
                raise InputError("system.period must be positive")
            return replace(model, period=float(values[0]), frequencies=2 * np.pi / values)
        if len(values) < 2 or values[0] <= 0:
            raise InputError("system.frequencies needs two or more numbers, the first of them positive")
        return replace(model, period=2 * np.pi / values[0], frequencies=values)


@dataclass(frozen=True)
class Semilinear:
    """A PDE in its modes, x' = rates · x + N(x), whose higher modes are strongly damped, as exponential integrators
    need to know it. The cuts are wavenumbers, and the steps are times."""

    terms: Callable[..., Any]  # of the number of modes and the parameters: as `integrators.exponential` takes them
    spacing: Callable[..., float]  # of the parameters: the wavenumber of the first mode
    live_cut: float  # up to which modes are integrated, unless the last of them stand above the rounding errors
    tangent_cut: float  # beyond which modes are so damped that they hardly feed back
    rough_cut: float  # the same for three digits, which is all that Newton's method needs of the Jacobian
    search_cut: float  # up to which modes are kept in the search for a torus
    longest_step: float  # at which the Adams steps are stable
    tangent_step: float  # for those three digits
    rough_step: float  # for four digits: enough to find the section, and an orbit for the guess
    longest_return: float
