"""The user's rough solve with the stiff linear part L of J: (z M − L) y = r."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from newtori import threads
from newtori.errors import InputError
from newtori.models.complex_states import on_pairs
from newtori.models.function import Function


class UserResolvent:
    """Of a `function` (z, r), for shifts (n,) and columns (d, n). If the state `is_complex`, so is L."""

    def __init__(self, function: Function, is_complex: bool) -> None:
        self.function, self._is_complex = function, is_complex

    def __call__(self, z: np.ndarray, columns: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        """For the real form of the system."""

        def solve(z: np.ndarray, columns: np.ndarray) -> np.ndarray:
            with threads.for_user:
                value = self.function.called([z.copy(), columns.copy()], parameters)
            if not (isinstance(value, np.ndarray) and value.shape == columns.shape and value.dtype.kind == "c"):
                found = (
                    f"{value.dtype} of shape {value.shape}" if isinstance(value, np.ndarray) else type(value).__name__
                )
                raise InputError(
                    f"{self.function.name} (system.resolvent) returned {found}, but must return complex numbers of "
                    f"the shape of r, {columns.shape}"
                )
            return value.astype(complex, copy=False)

        return np.vstack(on_pairs(solve, z, *np.split(columns, 2))) if self._is_complex else solve(z, columns)
