"""Successive iterates of a map, or one state, from a table that may hold an index and a time too."""

import itertools
from pathlib import Path

import numpy as np

from newtori.errors import InputError, excerpt
from newtori.files.rows import CLOCK_NAME, COORDINATE_NAME
from newtori.files.table import Table, is_npy, read_lines, read_npy
from newtori.log import log

MAX_EXTRA_COLUMNS = 2  # an index and a time
CERTAIN_COUNT = 10  # rows after which 1, 2, 3, ... is no coincidence


def read_orbit(path: Path, dimension: int) -> np.ndarray:
    """Read successive iterates from a text or .npy table, as float64 of shape (dimension, iterates).

    The table has a row or a column for each coordinate, and perhaps an index, a time or both, which are
    dropped. Coordinates keep the order of the file, and angles are neither wrapped nor unwrapped.
    """
    table = read_npy(path) if is_npy(path) else read_lines(path, dimension)
    rows, columns = table.values.shape
    if not (finite := np.isfinite(table.values)).all():
        row, column = np.argwhere(~finite)[0]
        raise table.error(row, f"column {column + 1} is {table.values[row, column]}. End the orbit before it diverges.")
    fitting = range(dimension, dimension + MAX_EXTRA_COLUMNS + 1)
    if columns in fitting and not any(table.labels):
        transposed = False
    elif rows in fitting and (columns > rows or any(table.labels)):
        transposed = True
        log.info("%s: reading each row as a coordinate, with %d iterates", path, columns)
    elif any(table.labels):
        row = next(row for row, label in enumerate(table.labels) if label)
        raise table.error(
            row,
            f"{excerpt(table.labels[row])} is not a number. Rows may have labels only if there is one row "
            f"for each of the {dimension} coordinates, but there are {rows}.",
        )
    else:
        raise table.error(
            0,
            f"the table has {columns} columns and {rows} rows, but the map has {dimension} coordinates. "
            "Give one column for each, and at most an index and a time besides.",
        )
    series = table.values if transposed else table.values.T
    return np.ascontiguousarray(np.delete(series, _clocks(table, transposed, dimension), axis=0))


def read_point(path: Path, dimension: int) -> np.ndarray:
    """Read one state, from a row, a column, or a field of any shape in the order of its rows."""
    if is_npy(path):
        values = read_npy(path, any_shape=True).values
    else:
        try:
            values = read_lines(path, dimension).values
        except InputError:
            values = np.empty(0)
        if values.size != dimension:  # what looks like a short row may be a number with a decimal comma
            values = read_lines(path, 1).values
    if values.shape in ((dimension, 2), (2, dimension)) and dimension > 2:  # beside an index
        index, others = values.T if len(values) == dimension else values
        values = others if (np.diff(index) == 1).all() else values
    if values.size != dimension or not np.isfinite(values).all():
        raise InputError(f"{path} holds {values.size} number(s), but a point needs {dimension} finite ones")
    return values.ravel()


def _clocks(table: Table, transposed: bool, dimension: int) -> list[int]:
    """The columns (rows, if transposed) that hold an index or a time instead of a coordinate."""
    series = table.values if transposed else table.values.T
    count, length = series.shape
    names = (table.labels if transposed else table.header) or [""] * count
    word = "row" if transposed else "column"
    titles = [f"{word} {k + 1}" + (f" ({excerpt(name)})" if name else "") for k, name in enumerate(names)]
    with np.errstate(over="ignore"):
        steps = np.diff(series)
    whole = (series == np.floor(series)).all(axis=1)
    monotonic = (steps > 0).all(axis=1) | (steps < 0).all(axis=1)
    counter = whole & (2 * (abs(steps) == 1).sum(axis=1) > length - 1)
    named = np.array([bool(CLOCK_NAME.fullmatch(name)) for name in names])
    # An unwrapped angle is monotonic too, so that is the weakest evidence, and a name overrules it.
    possible = counter | monotonic & np.array([not COORDINATE_NAME.fullmatch(name) for name in names])

    extra = count - dimension
    scores = {}
    for choice in itertools.combinations(map(int, np.flatnonzero(possible | named)), extra):
        kept = [k for k in range(count) if k not in choice]
        if all(named[k] or not kept[0] < k < kept[-1] for k in choice):
            scores[choice] = sum(2 * named[k] + 2 * counter[k] + (whole[k] & monotonic[k]) for k in choice)
    # An index and a time cannot both be anonymous real numbers: one of them would be an angle.
    best = [c for c, score in scores.items() if score == max(scores.values()) and (score or extra < 2)]
    problem = f"the table has {count} {word}s, but the map has {dimension} coordinates"
    if not best:
        raise table.error(
            0, f"{problem}, and the rest are not clearly an index or time. Remove them, or name them n and t."
        )
    if len(best) > 1:
        rivals = " or ".join(titles[k] for k in sorted(set(best[0]) ^ set(best[1])))
        raise table.error(
            0, f"{problem}, and either {rivals} could be the time or an angle. Remove the time, or name it t."
        )
    for k in range(count):
        if k in best[0]:
            wrong = steps[k] != 1 if counter[k] else steps[k] <= 0
            if wrong.any():
                at = int(wrong.argmax()) + 1
                raise table.error(
                    k if transposed else at,
                    f"{titles[k]} goes from {series[k, at - 1]:.15g} to {series[k, at]:.15g}. "
                    "Give successive iterates, in increasing order and without gaps.",
                )
        elif counter[k] and (named[k] or length >= CERTAIN_COUNT):
            raise table.error(
                k if transposed else 0,
                f"{titles[k]} is an index, which leaves too few for the map's {dimension} coordinates. "
                f"Add the missing {word}.",
            )
    for k in best[0]:
        log.info("%s: dropping %s as an index or time", table.path, titles[k])
    return list(best[0])
