"""A system of d complex numbers as one of 2d real ones: the real parts, and then the imaginary parts."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from newtori.errors import InputError


def split(states: np.ndarray) -> np.ndarray:
    """(2d, ...) from complex states (d, ...)."""
    return np.concatenate([states.real, states.imag])


def joined(parts: np.ndarray) -> np.ndarray:
    """The inverse of `split`."""
    half = len(parts) // 2
    result = np.empty(parts[:half].shape, complex)
    result.real, result.imag = parts[:half], parts[half:]
    return result


def on_pairs(solve: Callable, z: np.ndarray, real: np.ndarray, imaginary: np.ndarray) -> list[np.ndarray]:
    """`solve`(z, r) of a complex matrix, for its real form. The two parts of r are complex, as Fourier modes are."""
    ahead, behind = solve(z, real + 1j * imaginary), solve(z.conj(), (real - 1j * imaginary).conj()).conj()
    return [(ahead + behind) / 2, (ahead - behind) / 2j]


class OnParts:
    """The user's function of complex states, for real ones. Those come at the `places` among its arguments.

    `convert` makes its value real.
    """

    def __init__(self, function: Callable, places: tuple[int, ...], convert: Callable[[Any, Any], Any]) -> None:
        self.__name__, self.__signature__ = getattr(function, "__name__", "the function"), inspect.signature(function)
        self._function, self._places, self._convert = function, places, convert

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        given = list(arguments)
        for place in self._places:
            if given[place].dtype != float:
                raise TypeError("a complex state has no complex step")
            given[place] = joined(given[place])
        value = self._function(*given, **parameters)
        return self._convert(value, given[self._places[0]].shape if self._places else ())


def as_state(value: Any, shape: Any) -> Any:
    """Rows, in which a number stands for a constant row. What does not fit is left to be refused."""
    try:
        if not isinstance(value, np.ndarray) or value.shape != shape:
            is_one_row = shape[0] == 1 and not isinstance(value, list | tuple)
            value = np.array([np.broadcast_to(row, shape[1:]) for row in ([value] if is_one_row else value)])
    except (TypeError, ValueError):
        return value
    if value.shape != shape:
        raise InputError(f"it returned {len(value)} rows, but the state has {shape[0]} complex numbers")
    return split(value)


def as_number(value: Any, shape: Any) -> Any:
    """A real quantity may come as complex numbers, such as a·conj(a)."""
    is_real = np.iscomplexobj(value) and (abs(np.imag(value)) <= 1e-12 * np.max(np.abs(value))).all()
    return np.real(value) if is_real else value


def as_matrix(value: Any, shape: Any) -> Any:
    from scipy import sparse

    matrix = sparse.csr_matrix(value, dtype=complex)
    result = sparse.bmat([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], "csr")
    result.eliminate_zeros()
    return result


def as_pattern(value: Any, shape: Any) -> Any:
    from scipy import sparse

    return sparse.kron(np.ones((2, 2)), abs(sparse.csr_matrix(value, dtype=complex)), "csr")
