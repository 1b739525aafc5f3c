"""The time series of guess.series: a table or an array with the time first, or the pair (t, x) of `solve_ivp`."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from newtori.errors import InputError, excerpt
from newtori.files import complex_input
from newtori.files.arrays import is_path
from newtori.files.table import Table, is_npy, read_lines, read_npy
from newtori.log import log
from newtori.models import Model
from newtori.models.stepper import is_stepper

_TIME_NAME = re.compile(r"(?i)(?:t|time|zeit|temps|tiempo|tempo)(?:[ _./].*)?")
_IMAGINARY_NAME = re.compile(r"(?i)im(?:ag)?(?![a-z]{2}).*|.*[ _.]im(?:ag)?")


def series(value: Any, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Increasing times (n,), and the real states (d, n) at them."""
    if not (model.is_field or is_stepper(model)):
        raise InputError("guess.series is the orbit of a flow; give the iterates of a map as guess.orbit")
    if is_path(value):
        try:
            return _read(Path(value), model)
        except InputError as error:
            raise InputError(f"guess.series: {error}") from None
    t, x = _given(value, model)
    return _in_order(t, x, lambda row, message: InputError(f"guess.series, at sample {row}: {message}"))


def _given(value: Any, model: Model) -> tuple[np.ndarray, np.ndarray]:
    d = model.dimension
    value = (value["t"], value["y"]) if isinstance(value, dict) and {"t", "y"} <= set(value) else value  # of solve_ivp
    with suppress(TypeError, ValueError):
        if isinstance(value, tuple | list) and len(value) == 2:
            t, x = np.asarray(value[0]), np.atleast_2d(value[1])
        else:
            rows = np.atleast_2d(value)
            rows = rows if len(rows) - 1 in (d, d // 2) and len(rows) < rows.shape[1] else rows.T
            t, x = rows[0], rows[1:]
        x = np.asarray(model.as_real(x if x.shape[-1:] == t.shape else x.T))
        if t.ndim == 1 and x.shape == (d, len(t)) and not (np.iscomplex(t).any() or np.iscomplex(x).any()):
            return t.real.astype(float), x.real.astype(float)
    kind, d = ("complex", d // 2) if model.is_complex else ("real", d)
    raise InputError(
        f"guess.series must be {kind} numbers: a pair (t, x) of shapes (n,) and ({d}, n), or an array (n, {d + 1}) "
        "with the time in its first column"
    )


def _read(path: Path, model: Model) -> tuple[np.ndarray, np.ndarray]:
    d = model.dimension
    if model.is_complex and (array := complex_input.read(path)) is not None:
        return series(array, model)
    table = read_npy(path) if is_npy(path) else read_lines(path, d + 1)
    rows, columns = table.values.shape
    if rows in (d + 1, d + 2) and columns > d + 2:  # a row for each coordinate
        table = Table(path, table.values.T, header=table.labels)
    values, names = table.values.T, table.header or [""] * table.values.shape[1]
    if len(values) == d + 2 and (np.diff(values[0]) == 1).all() and not _TIME_NAME.fullmatch(names[0]):
        log.info("%s: dropping column 1 as an index", path)
        values, names = values[1:], names[1:]
    if len(values) != d + 1:
        parts = ", the real parts and then the imaginary ones" if model.is_complex else ""
        raise table.error(0, f"the table has {len(values)} columns, but needs the time and {d} coordinates{parts}.")
    clock = next((k for k, name in enumerate(names) if _TIME_NAME.fullmatch(name)), 0)
    if (np.diff(values[clock]) < 0).any() and (np.diff(values[0]) >= 0).all():  # T may be a temperature
        clock = 0
    if clock:
        log.info("%s: taking the column %s as the time", path, excerpt(names[clock]))
    order = [k for k in range(d + 1) if k != clock]
    is_imaginary = {k: bool(_IMAGINARY_NAME.fullmatch(names[k])) for k in order}
    if model.is_complex and 2 * sum(is_imaginary.values()) == d:
        order.sort(key=is_imaginary.__getitem__)
    return _in_order(values[clock], values[order], table.error)


def _in_order(t: np.ndarray, x: np.ndarray, error: Callable[[int, str], InputError]) -> tuple[np.ndarray, np.ndarray]:
    """Forward in time, and without the rows that repeat a time, as where two runs were joined."""
    if not (is_finite := np.isfinite(t) & np.isfinite(x).all(axis=0)).all():
        raise error(int(is_finite.argmin()), "a number is not finite. End the series before it diverges.")
    steps = np.diff(t) * (sign := -1 if len(t) and t[-1] < t[0] else 1)
    if (steps < 0).any():
        row = int((steps < 0).argmax()) + 1
        raise error(row, f"the time goes from {t[row - 1]:.15g} to {t[row]:.15g}. Give it first, and in order.")
    is_new = np.append(True, steps > 0)[: len(t)]
    return t[is_new][::sign], x[:, is_new][:, ::sign]
