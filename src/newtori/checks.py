"""Checking the values and names that a user gives."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from newtori.errors import InputError


def real(name: str, value: Any) -> float:
    if np.size(value) == 1 and np.ndim(value):
        value = np.ravel(value)[0]
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be one finite number, not {value!r:.60}")
    return float(value)


def reals(name: str, values: Any) -> np.ndarray:
    """A number or a list of them, as a vector."""
    if not isinstance(values, list | tuple) and np.ndim(values) == 0:
        values = [values]
    if len(values) == 0:
        raise InputError(f"{name} must hold at least one number")
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "iuf" and np.isfinite(values).all():
        return values.astype(float)
    return np.array([real(name, value) for value in values])


def whole(name: str, value: Any, least: int = 1, most: int = 2**40) -> int:
    number = real(name, value)
    if number != int(number) or not least <= number <= most:
        bounds = f"of at least {least}" if most == 2**40 else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {bounds}, not {number:g}")
    return int(number)


def numeric_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters as the functions get them, and as a result file can hold them: numbers and arrays."""
    result = {}
    for name, value in parameters.items():
        try:
            array = np.array(value)
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise InputError(f"parameters.{name} must be a finite number or an array of them")
        result[name] = array.item() if array.ndim == 0 else array
    return result


def spelt(name: str, known: Iterable[str]) -> str:
    """The known name that differs from this one in letter case at most; else the name itself."""
    matches = sorted({other for other in known if other.lower() == name.lower()})
    if name in matches or not matches:
        return name
    if len(matches) > 1:
        raise InputError(f"{name} could mean {' or '.join(matches)}; write it in the same letter case")
    return matches[0]


def respelt(given: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """The mapping, with each key in the letter case of the known name that it matches."""
    result, names = {}, list(known)
    for key, value in given.items():
        if (name := spelt(key, names)) in result:
            raise InputError(f"{name} is given twice, in different letter case")
        result[name] = value
    return result
