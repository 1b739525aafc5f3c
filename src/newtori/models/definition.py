"""Checking the arguments of a system, and making its model from them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from newtori.checks import reals, whole
from newtori.errors import InputError
from newtori.models import complex_states
from newtori.models.complex_states import OnParts
from newtori.models.derivatives import Differentiable
from newtori.models.forcing import Numbers
from newtori.models.function import Function, match_parameters
from newtori.models.mass import Mass
from newtori.models.model import Model
from newtori.models.resolvent import UserResolvent
from newtori.models.section import Section, as_section
from newtori.models.symmetries import Drifting, Generator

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
    resolvent: Callable | None = None,
    energy: Callable | None = None,
    symplectic: bool | None = None,
    symmetries: Callable | Sequence[Callable] = (),
    invariants: Callable | Sequence[Callable] = (),
    complex: bool = False,
    coordinates: Sequence[str] = (),
) -> Model:
    """The model of a `function` whose `leading` arguments are some of t, x and theta. A built-in has a `name`."""
    if not isinstance(complex, bool | np.bool_):
        raise InputError("system.complex must be true or false")
    if complex and (jacobian or np.size(angles)):
        raise InputError("a complex system takes neither system.angles nor system.jacobian; give system.tangent")
    d = whole("system.dimension", dimension, most=MAX_DIMENSION) * (1 + bool(complex))
    if symplectic and d % 2:
        raise InputError(f"system.symplectic needs an even system.dimension, not {d}")
    if clock and section is not None:
        raise InputError("a field takes either system.period or system.section, and not both")

    def wrapped(given: Callable | None, arguments: tuple[str, ...], *shape: int) -> Function | None:
        if given is not None and complex and callable(given):
            places = tuple(i for i, each in enumerate(arguments) if each in ("x", "v"))
            given = OnParts(given, places, complex_states.as_state if shape else complex_states.as_number)
        return None if given is None else Function(given, arguments, shape, is_trusted=bool(name))

    def each_of(key: str, given: Any, *shape: int) -> list[Function]:
        functions = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
        if not all(map(callable, functions)):
            raise InputError(f"system.{key} must be a list of functions of x")
        return [found for each in functions if (found := wrapped(each, ("x",), *shape))]

    after_x = leading.index("x") + 1
    own = wrapped(function, leading, d) or Function(function, leading, (d,))
    matrix, along = wrapped(jacobian, leading, d, d), wrapped(tangent, (*leading[:after_x], "v", *leading[after_x:]), d)
    level, levels, fields = (
        wrapped(energy, ("x",)),
        each_of("invariants", invariants),
        each_of("symmetries", symmetries, d),
    )
    pattern = _of_parameters("sparsity", sparsity, complex_states.as_pattern if complex else None)
    inertia = _of_parameters("mass", mass, complex_states.as_matrix if complex else None)
    inverse = None if resolvent is None else Function(resolvent, ("z", "r"), (d,))
    if (inertia or fields) and "t" not in leading:
        raise InputError(f"system.{'mass' if inertia else 'symmetries'} applies to a field, not to a map")
    if fields and section is not None:
        raise InputError("with system.symmetries the whole torus is found, so leave out system.section")
    angles, periods = _angles(d, angles, angle_periods)
    model = Model(
        d,
        None,
        match_parameters(
            [own, matrix, along, level, pattern, inertia, inverse, *levels, *fields],
            parameters or {},
            clock.names() if clock else (),
        ),
        is_field="t" in leading,
        angles=angles,
        angle_periods=periods,
        power=whole("system.power", power, 1, MAX_POWER),
        symplectic=False if d % 2 else symplectic,
        energy=Differentiable(level) if level else None,
        sparsity=pattern,
        mass=Mass(inertia, d) if inertia else None,
        resolvent=UserResolvent(inverse, bool(complex)) if inverse else None,
        symmetries=tuple(map(Generator, fields)),
        drifts=(0.0,) * len(fields),
        invariants=tuple(map(Differentiable, levels)),
        is_complex=bool(complex),
        coordinates=_names(coordinates, d // (1 + bool(complex))),
        section=None if section is None else as_section(section, d),
        clock=clock,
        name=name,
    )
    if fields:
        frame = Drifting(model.symmetries, model.mass)
        own = replace(own, less=frame.values)
        matrix, along = matrix and replace(matrix, less=frame.matrices), along and replace(along, less=frame.along)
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


def _names(given: Any, count: int) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(name, str) and name.strip() and name.isprintable() for name in names) or len(names) not in (
        0,
        count,
    ):
        raise InputError(f"system.coordinates needs a name for each of the {count} coordinates")
    if len(set(names)) < len(names):
        raise InputError("system.coordinates has a name twice")
    return tuple(map(str, names))


def _of_parameters(key: str, given: Any, convert: Callable | None) -> Function | None:
    """A function of the parameters that returns a matrix, for which the user may also give the matrix itself."""
    if given is None:
        return None
    function = given if callable(given) else _Constant(key, given)
    return Function(OnParts(function, (), convert) if convert else function, (), ())


class _Constant:
    def __init__(self, name: str, matrix: Any) -> None:
        self.__name__, self._matrix = name, matrix

    def __call__(self) -> Any:
        return self._matrix
