"""A period or frequencies, which may be expressions in the parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from newtori import expression
from newtori.checks import real
from newtori.errors import InputError


class Numbers:
    """The entries of the key `name`, each a number or an expression."""

    def __init__(self, name: str, given: Any) -> None:
        self.name = name
        self.entries = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
        if not self.entries:
            raise InputError(f"{name} must hold at least one number")

    def names(self) -> list[str]:
        """Of the parameters that they use."""
        return [name for entry in self.entries if isinstance(entry, str) for name in expression.names_in(entry)]

    def at(self, parameters: Mapping[str, Any]) -> np.ndarray:
        return np.array([real(self.name, self._value(entry, parameters)) for entry in self.entries])

    def _value(self, entry: Any, parameters: Mapping[str, Any]) -> Any:
        try:
            return expression.evaluate(entry, parameters) if isinstance(entry, str) else entry
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
