"""The system that a case describes. For a model file, this executes the user's Python."""

import inspect
import sys
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from newtori.checks import respelt, spelt
from newtori.errors import InputError, unknown_name
from newtori.files.text import read_text
from newtori.models import catalogue
from newtori.models.function import model_error
from newtori.models.stepper import Stepper
from newtori.models.system import Flow, ForcedFlow, ForcedMap, Map, System


def build_system(table: Mapping[str, Any], parameters: Mapping[str, Any]) -> System:
    return Blueprint(table).build(parameters)


class Blueprint:
    """A case's [system], with its model file run. `names` are those of its functions' arguments."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        self._options = options = dict(table)
        self.names: list[str] = []
        if "name" in options:
            for key in options.keys() - {"name", "section", "power"}:
                raise InputError(f"system.{key} does not apply to a built-in system; give system.name or system.file")
            return
        if "file" not in options:
            raise InputError(f"give system.file, or system.name: one of {', '.join(catalogue.BUILT_IN)}")
        if len(roles := options.keys() & {"map", "field", "stepper"}) != 1:
            raise InputError(
                "system.file needs either system.map or system.field or system.stepper, the name of a function in it"
            )
        if "dimension" not in options:
            raise InputError("system.file needs system.dimension")
        self._role = role = roles.pop()
        for key in options.keys() & {"period", "section", "mass", "symmetries"} if role == "map" else ():
            raise InputError(f"system.{key} applies to a field, not to a map")
        module = _execute(Path(options.pop("file")))
        for key in options.keys() & {role, "jacobian", "tangent", "sparsity", "mass", "resolvent", "energy"}:
            options[key] = _function(module, key, options[key])
            self.names += list(inspect.signature(options[key]).parameters)[self._leading_arguments(key) :]
        for key in options.keys() & {"symmetries", "invariants"}:
            options[key] = [_function(module, key, name) for name in options[key]]
            self.names += [name for each in options[key] for name in list(inspect.signature(each).parameters)[1:]]

    def _leading_arguments(self, key: str) -> int:
        """How many arguments of this function come before the parameters: of t, x, θ and a tangent vector."""
        usual = 1 + (self._role == "field") + ("frequencies" in self._options) + (key == "tangent")
        return {"sparsity": 0, "mass": 0, "energy": 1, "resolvent": 2, "stepper": 3}.get(key, usual)

    def build(self, parameters: Mapping[str, Any]) -> System:
        options = dict(self._options)
        if "name" in options:
            return catalogue.built_in(options["name"], parameters, options.get("section"), options.get("power", 1))
        unforced, forced = (Map, ForcedMap) if self._role == "map" else (Flow, ForcedFlow)
        kind: Any = forced if "frequencies" in options else unforced
        kind = Stepper if self._role == "stepper" else kind
        return kind(options.pop(self._role), parameters=respelt(parameters, self.names), **options)


def _execute(path: Path) -> types.ModuleType:
    text = read_text(path, "model file (system.file)")
    module = sys.modules["newtori_model"] = types.ModuleType("newtori_model")
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))  # so that it can import its neighbours
    try:
        exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise model_error(f"the model file {path} does not run", error) from None
    finally:
        sys.path.remove(str(path.parent))
    return module


def _function(module: types.ModuleType, key: str, name: str) -> Callable:
    functions = {name: value for name, value in vars(module).items() if callable(value)}
    if (name := spelt(name, functions)) not in functions:
        raise unknown_name(f"function (system.{key})", name, functions)
    try:
        inspect.signature(functions[name])
    except (TypeError, ValueError):
        raise InputError(f"system.{key}: the arguments of {name} cannot be read. Wrap it in a def") from None
    return functions[name]
