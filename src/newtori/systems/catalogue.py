"""The built-in systems by name, and a stand-in for a system whose code is not at hand."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from newtori.checks import respelt
from newtori.errors import InputError, unknown_name
from newtori.integrators.section import Section
from newtori.systems.base import System
from newtori.systems.covering import Covering
from newtori.systems.iterate import solver_form
from newtori.systems.kuramoto import KuramotoSivashinsky
from newtori.systems.pendulum import ForcedPendulum
from newtori.systems.standard import CoupledStandardMaps, StandardMap
from newtori.systems.three_body import RestrictedThreeBody

BUILT_IN: dict[str, type[System]] = {
    kind.name: kind
    for kind in (StandardMap, CoupledStandardMaps, ForcedPendulum, KuramotoSivashinsky, RestrictedThreeBody)
}


def built_in(name: str, parameters: Mapping[str, Any], section: Any = None, power: int = 1) -> System:
    kind: Any = BUILT_IN.get(name.strip().lower().replace("-", "_").replace(" ", "_"))
    if kind is None:
        raise unknown_name("system.name", name, BUILT_IN)
    arguments = inspect.signature(kind).parameters
    known = [key for key in arguments if key not in ("section", "power")]
    parameters = respelt(parameters, known)
    for key in parameters:
        if key not in known:
            raise unknown_name("parameter", key, known)
    for key in known:
        if key not in parameters and arguments[key].default is inspect.Parameter.empty:
            raise InputError(f"{kind.name} needs parameters.{key}")
    if section is not None and "section" not in arguments:
        raise InputError(f"system.section does not apply to {kind.name}")
    return kind(**parameters, power=power, **({} if section is None else {"section": section}))


def outline(system: System) -> dict[str, Any]:
    """What a result records of a system, in plain types."""
    given = system.given
    return {
        "name": given.name,
        "dimension": given.dimension,
        "angles": list(given.angles),
        "angle_periods": list(given.angle_periods),
        "power": given.power,
        "covering": vars(system.covering),
        "is_point": system.is_point,
        "symplectic": system.symplectic,
        "period": given.period,
        "section": given.section and vars(given.section),
        "forcing": system.forcing.tolist(),
        "scale": system.scale.tolist() if system.has_scale else None,
        "rate": system.rate if system.is_whole else None,
    }


def from_outline(outline: Mapping[str, Any], parameters: Mapping[str, Any]) -> System:
    """Runs no code of the user's."""
    if outline["name"]:
        system = built_in(outline["name"], parameters, outline["section"], outline.get("power", 1))
        system = solver_form(system, bool(outline.get("rate")), _covering(outline), outline.get("is_point", False))
    else:
        system = Absent(outline, parameters)
        system = system.whole() if outline.get("rate") else system
    if outline.get("rate"):
        system = system.replaced(rate=float(outline["rate"]))
    if outline.get("scale"):
        system = system.replaced(scale=np.array(outline["scale"], float).reshape(system.dimension), has_scale=True)
    return system


def _covering(outline: Mapping[str, Any]) -> Covering:
    return Covering(**{name: tuple(map(int, counts)) for name, counts in outline.get("covering", {}).items()})


class Absent(System):
    """The outline of a user's system. Its torus can be read and drawn, but not mapped."""

    def __init__(self, outline: Mapping[str, Any], parameters: Mapping[str, Any]) -> None:
        self.dimension, self.angles = int(outline["dimension"]), tuple(outline["angles"])
        self.symplectic, self.period = outline["symplectic"], outline["period"]
        self.section = outline["section"] and Section(**outline["section"])
        self.forcing, self.parameters = np.array(outline["forcing"], float), dict(parameters)
        self.angle_periods, self.covering = tuple(outline.get("angle_periods", ())), _covering(outline)
        self.is_point = bool(outline.get("is_point"))
        self.power = int(outline.get("power", 1))
        self._given: System = self

    @property
    def given(self) -> System:
        return self._given

    def whole(self) -> System:
        return self.replaced(is_whole=True, period=None, section=None)

    def checked(self, x: np.ndarray, theta: np.ndarray) -> NoReturn:
        raise InputError("this needs the equations, which a result does not hold: use newtori.load(path, system=...)")
