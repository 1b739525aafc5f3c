"""Complex states among the guesses, be they given or in a file, as their real parts and then their imaginary parts."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from newtori.errors import InputError, excerpt
from newtori.files.arrays import is_path
from newtori.files.table import is_npy
from newtori.files.text import read_text
from newtori.models import Model

_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# As Python, NumPy, MATLAB and Julia write one.
NUMBER = re.compile(rf"(?:([+-]?{_REAL}) ?([+-]) ?|([+-]?))({_REAL})(?:[ijIJ]m?)\b")


def number(text: str) -> complex | None:
    """The value of a text such as "0.5 - 2i"; None if it is no number with an imaginary part."""
    found = NUMBER.fullmatch(text.strip().strip("()"))
    return found and complex(float(found[1] or 0), float((found[2] or found[3]) + found[4]))


def read(path: Path) -> np.ndarray | None:
    """The array in a .npy file or a text table, if it is complex. Any other is left to the readers of real ones."""
    if is_npy(path):
        with suppress(Exception):  # NumPy lets the errors of Python's parser through
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            return array if np.iscomplexobj(array) else None
        return None
    lines = [line.partition("#")[0] for line in read_text(path, "table").splitlines()]
    if not any(NUMBER.search(line) for line in lines[-100:]):
        return None
    rows: list[list[complex]] = []
    for index, line in enumerate(lines, 1):
        cells = re.findall(r"[^\s,;|()\"]+", NUMBER.sub(lambda found: found[0].replace(" ", ""), line))
        try:
            row = [complex(cell) if (value := number(cell)) is None else value for cell in cells]
        except ValueError:
            if not rows:  # a title or a header
                continue
            raise InputError(f"{path}, line {index}: {excerpt(line)} is not a row of complex numbers") from None
        if row and rows and len(row) != len(rows[0]):
            raise InputError(f"{path}, line {index}: it has {len(row)} numbers, and the rows above have {len(rows[0])}")
        rows += [row] if row else []
    return np.array(rows)


def as_parts(key: str, value: Any, model: Model) -> Any:
    """The value of guess.`key` for the real form of the model. What is real already, or no array, is left as it is.

    A complex system's states are (d, ...), or in a table one a row. Its 2d real coordinates will do as well.
    """
    if is_path(value):
        try:
            found = read(Path(value)) if model.is_complex else None
        except InputError as error:
            raise InputError(f"guess.{key}: {error}") from None
        return value if found is None else as_parts(key, found, model)
    try:
        array = np.asarray(value)
        array = array.astype(complex) if array.dtype.kind == "U" else array  # as a case file holds them
    except (TypeError, ValueError):
        return value
    if not model.is_complex:
        if np.iscomplexobj(array) and array.imag.any():
            raise InputError(f"guess.{key} is complex, but the system is not: set system.complex, or give real numbers")
        return value.real if isinstance(value, np.ndarray) else value
    d, is_point = model.dimension // 2, key not in ("orbit", "points")
    if array.dtype.kind not in "iufc" or (array.dtype.kind != "c" and 2 * d in array.shape[: 1 + (array.ndim < 3)]):
        return value
    array = array.ravel() if is_point else np.atleast_2d(array)
    array = array.T if array.ndim == 2 and len(array) != d else array
    if len(array) != d and not model.name:  # a built-in takes any number of modes
        raise InputError(f"guess.{key} needs {d} complex numbers for each point, and has the shape {np.shape(value)}")
    return np.concatenate([array.real, array.imag])
