"""Checking the arguments of a system, and making its model from them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from newtori.checks import reals, whole
from newtori.errors import InputError
from newtori.models.derivatives import Differentiable
from newtori.models.forcing import Numbers
from newtori.models.function import Function, match_parameters
from newtori.models.mass import Mass
from newtori.models.model import Model
from newtori.models.section import Section, as_section

MAX_DIMENSION = 2**24  # memory sets the real limit
MAX_POWER = 1024


def defined(
    function: Callable,
    leading: tuple[str, ...],
    dimension: int,
    *,
    name: str = "",
    clock: Numbers | None = None,
    section: Section | Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    angles: Sequence[int] = (),
    angle_periods: Sequence[float] | None = None,
    power: int = 1,
    jacobian: Callable | None = None,
    tangent: Callable | None = None,
    sparsity: Any = None,
    mass: Any = None,
    energy: Callable | None = None,
    symplectic: bool | None = None,
) -> Model:
    """The model of a `function` whose `leading` arguments are some of t, x and theta. A built-in has a `name`."""
    d = whole("system.dimension", dimension, most=MAX_DIMENSION)
    if symplectic and d % 2:
        raise InputError(f"system.symplectic needs an even system.dimension, not {d}")
    if clock and section is not None:
        raise InputError("a field takes either system.period or system.section, and not both")

    def wrapped(given: Callable | None, arguments: tuple[str, ...], *shape: int) -> Function | None:
        return None if given is None else Function(given, arguments, shape, is_trusted=bool(name))

    after_x = leading.index("x") + 1
    own = Function(function, leading, (d,), is_trusted=bool(name))
    matrix, along = wrapped(jacobian, leading, d, d), wrapped(tangent, (*leading[:after_x], "v", *leading[after_x:]), d)
    level, pattern = wrapped(energy, ("x",)), _of_parameters("sparsity", sparsity)
    if (inertia := _of_parameters("mass", mass)) and "t" not in leading:
        raise InputError("system.mass applies to a field, not to a map")
    angles, periods = _angles(d, angles, angle_periods)
    model = Model(
        d,
        None,
        match_parameters(
            [own, matrix, along, level, pattern, inertia], parameters or {}, clock.names() if clock else ()
        ),
        is_field="t" in leading,
        angles=angles,
        angle_periods=periods,
        power=whole("system.power", power, 1, MAX_POWER),
        symplectic=False if d % 2 else symplectic,
        energy=Differentiable(level) if level else None,
        sparsity=pattern,
        mass=Mass(inertia, d) if inertia else None,
        section=None if section is None else as_section(section, d),
        clock=clock,
        name=name,
    )
    jumps = dict(zip(angles, model.turns[:, 0].tolist(), strict=True))
    return replace(model, function=Differentiable(own, matrix, along, jumps)).with_parameters({})


def _angles(
    d: int, angles: Sequence[int], periods: Sequence[float] | None
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    rows = tuple(whole("system.angles", i, 0, d - 1) for i in np.atleast_1d(angles))
    if len(set(rows)) < len(rows):
        raise InputError("system.angles names a coordinate twice")
    if periods is None:
        return rows, ()
    given = reals("system.angle_periods", periods)
    if len(given) not in (1, len(rows)) or not rows or given.min() <= 0:
        raise InputError(f"system.angle_periods needs a positive number for each of {len(rows)} system.angles")
    return rows, tuple(np.resize(given, len(rows)).tolist())


def _of_parameters(key: str, given: Any) -> Function | None:
    """A function of the parameters that returns a matrix, for which the user may also give the matrix itself."""
    return None if given is None else Function(given if callable(given) else _Constant(key, given), (), ())


class _Constant:
    def __init__(self, name: str, matrix: Any) -> None:
        self.__name__, self._matrix = name, matrix

    def __call__(self) -> Any:
        return self._matrix
