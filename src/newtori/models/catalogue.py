"""The built-in systems by name."""

import inspect
from collections.abc import Mapping
from typing import Any

from newtori.checks import respelt
from newtori.errors import InputError, unknown_name
from newtori.models.kuramoto import KuramotoSivashinsky
from newtori.models.pendulum import ForcedPendulum
from newtori.models.standard import CoupledStandardMaps, StandardMap
from newtori.models.system import System
from newtori.models.three_body import RestrictedThreeBody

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
