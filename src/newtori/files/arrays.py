"""The points that a guess names by a file, or gives as an array."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from newtori.errors import InputError


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _read(key: str, path: Any, dimension: int, *, is_orbit: bool) -> np.ndarray:
    from newtori.files.iterates import read_orbit, read_point  # here, since most solves read no table

    try:
        return (read_orbit if is_orbit else read_point)(Path(path), dimension)
    except InputError as error:
        raise InputError(f"guess.{key}: {error}") from None


def point(key: str, value: Any, dimension: int) -> Any:
    """The state (d,) in the file that the value of guess.`key` names; or else the value itself."""
    return _read(key, value, dimension, is_orbit=False) if is_path(value) else value


def table(key: str, value: Any, dimension: int) -> np.ndarray:
    """Points (d, n), from a file or an array with one in each row or in each column."""
    if is_path(value):
        return _read(key, value, dimension, is_orbit=True)
    try:
        points = np.atleast_2d(np.array(value, float))
    except (TypeError, ValueError):
        points = np.full((1, 1), np.nan)
    points = points if len(points) == dimension else points.T
    if points.ndim != 2 or len(points) != dimension or not np.isfinite(points).all():
        raise InputError(f"guess.{key} must be finite numbers, of shape ({dimension}, n) or (n, {dimension})")
    return points


def grid(value: Any, dimension: int) -> np.ndarray:
    """Points (d, N_1, …, N_m). A .npy file is mapped, and so read only where it is used."""
    try:
        array = np.load(value, mmap_mode="r", allow_pickle=False) if is_path(value) else np.asarray(value)
    except Exception:  # NumPy lets the errors of Python's parser through
        array = None  # reading it as a table says what is wrong
    if not isinstance(array, np.ndarray) or array.ndim <= 2:
        return table("points", value, dimension)
    if array.dtype.kind not in "iuf":
        raise InputError(f"guess.points must hold real numbers, not {array.dtype}")
    return array
