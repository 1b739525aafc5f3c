"""Tables of numbers, as programs and spreadsheets save them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from newtori.errors import InputError, excerpt
from newtori.files.rows import SPELLING, RowFormat, body_of, header_of, number, split, uncommented
from newtori.files.text import read_text
from newtori.log import log

SAMPLE_LINES = 100  # from the whole file, to find the separator and the format of a row


@dataclass
class Table:
    path: Path
    values: np.ndarray  # (rows, columns), as in the file
    lines: np.ndarray | None = None  # of each row, in a text file
    header: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)  # of each row

    def error(self, row: int, message: str) -> InputError:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return InputError(f"{self.path}, {place}: {message}")


def is_npy(path: Path) -> bool:
    try:
        if not path.is_file():  # Peeking would consume a pipe.
            return False
        with open(path, "rb") as file:
            return file.read(6) == b"\x93NUMPY"
    except OSError:
        return False  # read_text explains why.


def read_npy(path: Path, any_shape: bool = False) -> Table:
    try:
        # Mapped, so that a damaged header cannot ask for more memory than the file holds.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception:  # NumPy lets the errors of Python's tokenizer and parser through.
        raise InputError(
            f"{path} is damaged or holds Python objects. Save an array of floats with numpy.save."
        ) from None
    if array.dtype.kind not in "fiu" or not (array.ndim in (1, 2) or (any_shape and array.ndim)) or array.size == 0:
        raise InputError(
            f"{path} holds an array of shape {array.shape} and type {excerpt(str(array.dtype))}. "
            "Save real numbers, with shape (iterates, coordinates)."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        return Table(path, np.array(array, dtype=np.float64).reshape(len(array), -1))


def read_lines(path: Path, dimension: int) -> Table:
    text = re.sub("[−–‐‑]", "-", read_text(path, "orbit file"))
    lines = uncommented(text).split("\n")
    filled = [k for k, line in enumerate(lines) if line.strip(" \t,;|\"'")]
    spread = filled[:: len(filled) // SAMPLE_LINES + 1]
    row_format = RowFormat.detect([lines[k] for k in spread], dimension)
    if row_format is None:
        suspect = next((k for k in reversed(filled) if re.search(r"\d", lines[k])), None)
        place = "" if suspect is None else f" (line {suspect + 1} is {excerpt(lines[suspect])})"
        raise InputError(
            f"{path} has no rows of numbers{place}. Write one iterate a line, with commas or spaces between "
            "the coordinates."
        )
    body = body_of(lines, filled, row_format)
    width = len(row_format.places)
    table = Table(path, np.empty((len(body), width)), np.array(body) + 1)
    _fill(table, [lines[k] for k in body], row_format)
    table.header = header_of(text.split("\n", body[0])[: body[0]], row_format)
    if row_format.remarks:
        log.info("%s: dropping the last column, which holds text", path)
    if len(body) < len(filled):
        log.info("%s: the numbers are on lines %d to %d", path, body[0] + 1, body[-1] + 1)
    if row_format.separator == "," and width > 1 and not table.header and not row_format.labelled:
        _reject_comma_traps(table, [lines[k] for k in body[:SAMPLE_LINES]], dimension)
    return table


def _fill(table: Table, lines: list[str], row_format: RowFormat) -> None:
    """Convert every line into its row of the table, or name the first that is wrong."""
    if row_format.labelled:
        table.labels = [row_format.split(line)[0] for line in lines]
    try:
        rows = (";".join(cells).translate(SPELLING) for cells in _cells(table, lines, row_format))
        table.values[:] = np.loadtxt(rows, delimiter=";", comments=None, ndmin=2).reshape(table.values.shape)
    except ValueError:  # a fault to name, or a spelling that NumPy lacks
        for row, cells in enumerate(_cells(table, lines, row_format)):
            table.values[row] = [_require_number(table, row, cell) for cell in cells]


def _cells(table: Table, lines: list[str], row_format: RowFormat) -> Iterator[list[str]]:
    """The cells of each line, which must have the format, and one decimal mark throughout."""
    width, end = len(row_format.places), row_format.places[-1] + 1
    marks: dict[str, str] = {}  # a cell for each decimal mark
    for row, line in enumerate(lines):
        cells = row_format.split(line)[1]
        if len(cells) != end or cells.count("") != end - width:
            raise table.error(
                row,
                f"{excerpt(line.strip())} is not a row of {width} numbers like the others. "
                "Correct it, or put # before it if it is not data.",
            )
        cells = cells if end == width else [cells[k] for k in row_format.places]
        yield cells
        joined = "".join(cells)
        for mark in ".,":
            if mark not in marks and mark in joined:
                marks[mark] = next(cell for cell in cells if mark in cell)
        if len(marks) == 2:  # One of them may group thousands.
            earlier, later = marks.values()
            raise table.error(
                row,
                f"{excerpt(later)} and {excerpt(earlier)} mix decimal points and commas. "
                "Use one of them, and no thousands separators.",
            )


def _require_number(table: Table, row: int, cell: str) -> float:
    if (value := number(cell)) is None:
        raise table.error(
            row, f"{excerpt(cell)} is not a plain number. Correct it, or put # before a line that is not data."
        )
    return value


def _reject_comma_traps(table: Table, lines: list[str], dimension: int) -> None:
    """Refuse headerless comma-separated tables that parse, but may mean something else."""
    if not any("." in line or '"' in line for line in lines):
        for row, line in enumerate(lines):
            if re.search(r"\d,0\d", line):
                raise table.error(
                    row,
                    f"{excerpt(line)} seems to have decimal commas, but the map has {dimension} coordinates. "
                    "Use decimal points, or semicolons between the columns.",
                )
    elif table.values.shape[1] == dimension and split(lines[0], ",") == list(map(str, range(dimension))):
        raise table.error(
            0,
            f"{excerpt(lines[0])} could be column numbers or the first iterate. "
            "Put # before a header, or write 0.0 in an iterate.",
        )
