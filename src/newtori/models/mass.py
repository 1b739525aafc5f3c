"""The mass matrix of M x' = f(t, x). It may be singular."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from newtori.errors import InputError
from newtori.models.descriptor import is_regular
from newtori.models.function import Function

_REMEMBERED = 4  # sets of parameters: a central difference in one of them needs three


class Mass:
    """From the user's function of the parameters, for a state of this dimension."""

    def __init__(self, function: Function, dimension: int) -> None:
        self.function, self._dimension, self._known = function, dimension, dict[tuple, _Matrix]()

    def __reduce__(self) -> tuple:
        return Mass, (self.function, self._dimension)  # without the factors, which do not pickle

    def at(self, parameters: Mapping[str, Any]) -> _Matrix:
        key = tuple(np.asarray(value).tobytes() for value in self.function.keywords(parameters).values())
        if key not in self._known:
            self._known = dict(list(self._known.items())[1 - _REMEMBERED :]) | {key: self._checked(parameters)}
        return self._known[key]

    def divided(self, values: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        """M⁻¹ times real or complex `values` (d, ...)."""
        pairs = np.ascontiguousarray(values).reshape(len(values), values[0].size).view(float)
        return np.ascontiguousarray(self.at(parameters).factors.solve(pairs)).view(values.dtype).reshape(values.shape)

    def _checked(self, parameters: Mapping[str, Any]) -> _Matrix:
        from scipy import sparse

        given, d = self.function.of_parameters(parameters), self._dimension
        try:
            matrix = given if sparse.issparse(given) else np.array(given)
        except ValueError:  # its rows are ragged
            matrix = np.array(None)
        if matrix.shape != (d, d) or matrix.dtype.kind not in "biuf":
            raise InputError(
                f"system.mass must give a real matrix of shape ({d}, {d}), not {matrix.dtype} of shape {matrix.shape}"
            )
        matrix = sparse.csr_matrix(matrix, dtype=float, copy=True)
        if not (np.isfinite(matrix.data).all() and matrix.data.any()):
            raise InputError("system.mass must give finite numbers, and not only zeros")
        return _Matrix(matrix)


class _Matrix:
    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    @cached_property
    def factors(self) -> Any:
        """Its sparse LU, or None if it is singular."""
        from scipy.sparse.linalg import splu

        return splu(self.matrix.tocsc()) if is_regular(self.matrix) else None
