"""The classes with which a user describes a system. Each only builds a `Model`, and labels its pictures."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from newtori.checks import real
from newtori.errors import InputError
from newtori.models.definition import defined
from newtori.models.forcing import Numbers
from newtori.models.model import Model
from newtori.models.section import Section


class System:
    """A map or a flow, with its parameters. Its attributes are there to be read."""

    name = ""  # of a built-in
    positions = 0  # how many of the first coordinates are a place in space
    _step: Callable | None = None  # for `image`, as it was calibrated for a torus

    def __init__(self, model: Model) -> None:
        self.model = replace(model, owner=self)
        self.complex = model.is_complex
        self.dimension, self.parameters, self.power = (
            model.dimension // (1 + self.complex),
            model.parameters,
            model.power,
        )
        self.angles, self.angle_periods, self.symplectic = model.angles, model.angle_periods, model.symplectic
        self.period, self.section, self.forcing = model.period, model.section, model.forcing

    @staticmethod
    def of(model: Model, symplectic: bool | None, step: Callable | None) -> System:
        """The system of a result: of the class that the user gave, and `symplectic` as it was found to be."""
        system = copy.copy(model.owner) if model.owner else System(model)
        System.__init__(system, model)
        system.symplectic, system._step = symplectic, step
        return system

    def with_parameters(self, parameters: Mapping[str, Any]) -> System:
        """A copy with these parameters changed."""
        return System.of(self.model.with_parameters(parameters), self.model.symplectic, None)

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """One step from the points x (d, n) at the forced angles theta (m, n); and the return times, if there are any.

        A flow has one only as the `system` of a torus of its map, for which its steps in time have been chosen.
        """
        if not self._step and (self.model.is_field or not self.model.function):
            raise InputError("only a map, or the system of a torus of a flow's map, has an image")
        x = self.model.as_real(x)
        if self._step:
            image, times = self._step(x, theta)
        else:
            assert self.model.function
            image, times = self.model.function.function({"x": x, "theta": theta}, self.model.keywords), None
        return self.model.as_given(image), times

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a − b for two states, with angles compared on the circle."""
        return self.model.difference(a, b)

    def coordinate_names(self) -> list[str]:
        """One for each real coordinate: a complex state has its real parts, and then its imaginary parts."""
        names = self.state_names()
        return [f"{part}_{name}" for part in ("re", "im") for name in names] if self.complex else names

    def state_names(self) -> list[str]:
        """One for each entry of the state, be it real or complex."""
        return list(self.model.coordinates) or [f"x{i}" for i in range(self.dimension)]

    def profile(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """For a built-in PDE: places in space (p,), and the field (p, n) there in each of the states x (d, n)."""
        return None


class Map(System):
    """x → function(x, **parameters), for x of shape (d, n).

    `angles` lists the periodic coordinates, and `angle_periods` their periods, 2π by default. `jacobian` returns
    (d, d, n); `tangent` takes v after x, and returns the derivative along it; `sparsity` gives the pattern of the
    derivative; `energy` is a first integral (n,). All are optional. `symplectic` refers to the order (q, p), and is
    found out if left as None. With `power` p, the torus is one of a chain of p, and its shift that of the p-th iterate.

    `resolvent`(z, r) roughly solves (z − L) y = r, or (z M − L) y = r with a mass, for the stiff linear part L of the
    derivative; z is (n,) and r is (d, n), both complex.

    `invariants` are further first integrals, each as `energy` is. If the state is `complex`, `dimension` counts complex
    numbers, and the function need not be analytic. `coordinates` names them, for pictures and exports.
    """

    def __init__(
        self,
        function: Callable,
        dimension: int,
        *,
        parameters: Mapping[str, Any] | None = None,
        angles: Sequence[int] = (),
        angle_periods: Sequence[float] | None = None,
        power: int = 1,
        jacobian: Callable | None = None,
        tangent: Callable | None = None,
        sparsity: Any = None,
        resolvent: Callable | None = None,
        energy: Callable | None = None,
        symplectic: bool | None = None,
        invariants: Sequence[Callable] = (),
        complex: bool = False,
        coordinates: Sequence[str] = (),
    ) -> None:
        options: dict[str, Any] = {"angles": angles, "angle_periods": angle_periods, "symplectic": symplectic}
        options |= {"jacobian": jacobian, "tangent": tangent, "sparsity": sparsity, "energy": energy}
        options |= {"invariants": invariants, "complex": complex, "coordinates": coordinates, "resolvent": resolvent}
        super().__init__(defined(function, ("x",), dimension, parameters=parameters, power=power, **options))


class ForcedMap(Map):
    """x → function(x, theta, **parameters), while the angles theta (m, n) advance by `frequencies`, in radians.

    A frequency may be an expression in the parameters, such as "2*pi*w". The other arguments are those of `Map`.
    """

    def __init__(self, function: Callable, dimension: int, *, frequencies: Any, **options: Any) -> None:
        clock = Numbers("system.frequencies", frequencies)
        System.__init__(
            self, defined(function, ("x", "theta"), dimension, clock=clock, name="", section=None, **options)
        )


class Flow(System):
    """dx/dt = field(t, x, **parameters), for x of shape (d, n).

    Give the `period` of its forcing, for the stroboscopic map from t = 0, or a `section`, for the return map
    of an autonomous field. With neither it is autonomous, and has only whole tori. The period may be an expression in
    the parameters, such as "2*pi/w". With a `mass` M, a matrix or a function of the parameters that returns one, the
    equation is M dx/dt = field. `symmetries` are the generators g(x) of continuous symmetries that commute with one
    another; the torus then has a drift along each. The other arguments are those of `Map`, for the field.
    """

    def __init__(
        self,
        field: Callable,
        dimension: int,
        *,
        period: float | str | None = None,
        section: Section | Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        clock = None
        if period is not None:
            clock = Numbers("system.period", period if isinstance(period, str) else real("system.period", period))
        super().__init__(defined(field, ("t", "x"), dimension, clock=clock, name="", section=section, **options))


class ForcedFlow(Flow):
    """dx/dt = field(t, x, theta, **parameters), where the angles theta (m + 1, n) turn at `frequencies`.

    The map is taken each time theta[0] completes a turn, and the other m angles are those of the torus.
    A frequency may be an expression in the parameters. The other arguments are those of `Flow`.
    """

    def __init__(self, field: Callable, dimension: int, *, frequencies: Any, **options: Any) -> None:
        if options.keys() & {"period", "section"}:
            raise InputError("system.frequencies sets the period: leave out system.period and system.section")
        clock = Numbers("system.frequencies", frequencies)
        System.__init__(self, defined(field, ("t", "x", "theta"), dimension, clock=clock, name="", **options))
