"""Tables of successive iterates of a map, as programs and spreadsheets save them."""

import itertools
import logging
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from newtori.errors import InputError, excerpt
from newtori.files.text import read_text

MAX_EXTRA_COLUMNS = 2  # an index and a time
SAMPLE_LINES = 100  # from the whole file, to find the separator and the layout of a row
HEADER_LINES = 5  # above the data, searched for column names
BLOCK_CELLS = 50_000  # converted at a time
CERTAIN_COUNT = 10  # rows after which 1, 2, 3, ... is no coincidence

_log = logging.getLogger("newtori")

_SEPARATORS = (",", ";", " ", "|")  # " " stands for any run of spaces and tabs
_PADDING = " \t'"
_SPELLING = str.maketrans({",": ".", "D": "e", "d": "e", "_": "?"})  # float() would take 1_0 for 10
_FORTRAN = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})")  # three exponent digits displace the letter
_ERROR_CELL = r"#(?:N/A|NV|[A-Z/0]{3,8}!|NAME\?)"
_COMMENT = re.compile(r"[#%!].*|//.*")
# Spreadsheet errors, 1.#INF and percentages only look like comments; dropping them would alter the data.
_FALSE_COMMENT = re.compile(rf"{_ERROR_CELL}|(?<=\d\.)#|(?<=\d)%|(?<=\d )%[ \t\"]*(?:[-,;\d]|$)", re.M)
_NUMBER_LIKE = re.compile(rf"\W*(?:\d|(?i:nan|na|n/a|null|none|inf|infinity)$)|-$|[?*]+$|{_ERROR_CELL}")
_UNIT = re.compile(r"\s?[(\[][^()\[\]]*[)\]]")
_CLOCK_NAME = re.compile(
    r"[ijk]|(?i:[nt]|t_?[ikn]|#|no|nr|id|idx|index|row|it|iter|iterate|iteration|step|count|period|crossing"
    r"|time|zeit|temps|tiempo|tempo)(?:[ _.].*)?"
)
_COORDINATE_NAME = re.compile(r"(?i)(?:[pqrxyzθφϕψ]|theta|phi|psi|angle|phase)(?:[\d_ ].*)?")


@dataclass
class _Table:
    path: Path
    values: np.ndarray  # (rows, columns), as in the file
    lines: np.ndarray | None = None  # of each row, in a text file
    header: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)  # of each row

    def error(self, row: int, message: str) -> InputError:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return InputError(f"{self.path}, {place}: {message}")


def read_orbit(path: Path, dimension: int) -> np.ndarray:
    """Read successive iterates from a text or .npy table, as float64 of shape (dimension, iterates).

    The table has a row or a column for each coordinate, and perhaps an index, a time or both, which are
    dropped. Coordinates keep the order of the file, and angles are neither wrapped nor unwrapped.
    """
    table = _read_npy(path) if _is_npy(path) else _read_lines(path, dimension)
    rows, columns = table.values.shape
    if not (finite := np.isfinite(table.values)).all():
        row, column = np.argwhere(~finite)[0]
        raise table.error(row, f"column {column + 1} is {table.values[row, column]}. End the orbit before it diverges.")
    fitting = range(dimension, dimension + MAX_EXTRA_COLUMNS + 1)
    if columns in fitting and not any(table.labels):
        transposed = False
    elif rows in fitting and (columns > rows or any(table.labels)):
        transposed = True
        _log.info("%s: reading each row as a coordinate, with %d iterates", path, columns)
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
    if _is_npy(path):
        values = _read_npy(path, any_shape=True).values
    else:
        try:
            values = _read_lines(path, dimension).values
        except InputError:
            values = np.empty(0)
        if values.size != dimension:  # what looks like a short row may be a number with a decimal comma
            values = _read_lines(path, 1).values
    if values.shape in ((dimension, 2), (2, dimension)) and dimension > 2:  # beside an index
        index, others = values.T if len(values) == dimension else values
        values = others if (np.diff(index) == 1).all() else values
    if values.size != dimension or not np.isfinite(values).all():
        raise InputError(f"{path} holds {values.size} number(s), but a point needs {dimension} finite ones")
    return values.ravel()


def _clocks(table: _Table, transposed: bool, dimension: int) -> list[int]:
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
    named = np.array([bool(_CLOCK_NAME.fullmatch(name)) for name in names])
    # An unwrapped angle is monotonic too, so that is the weakest evidence, and a name overrules it.
    possible = counter | monotonic & np.array([not _COORDINATE_NAME.fullmatch(name) for name in names])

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
        _log.info("%s: dropping %s as an index or time", table.path, titles[k])
    return list(best[0])


def _is_npy(path: Path) -> bool:
    try:
        if not path.is_file():  # Peeking would consume a pipe.
            return False
        with open(path, "rb") as file:
            return file.read(6) == b"\x93NUMPY"
    except OSError:
        return False  # read_text explains why.


def _read_npy(path: Path, any_shape: bool = False) -> _Table:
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
        return _Table(path, np.array(array, dtype=np.float64).reshape(len(array), -1))


def _read_lines(path: Path, dimension: int) -> _Table:
    text = re.sub("[−–‐‑]", "-", read_text(path, "orbit file"))
    lines = _COMMENT.sub(_uncomment, text).split("\n")
    filled = [k for k, line in enumerate(lines) if line.strip(" \t,;|\"'")]
    spread = filled[:: len(filled) // SAMPLE_LINES + 1]
    layout = _Layout.detect([lines[k] for k in spread], dimension)
    if layout is None:
        suspect = next((k for k in reversed(filled) if re.search(r"\d", lines[k])), None)
        place = "" if suspect is None else f" (line {suspect + 1} is {excerpt(lines[suspect])})"
        raise InputError(
            f"{path} has no rows of numbers{place}. Write one iterate a line, with commas or spaces between "
            "the coordinates."
        )
    body = _body(lines, filled, layout)
    width = len(layout.places)
    table = _Table(path, np.empty((len(body), width)), np.array(body) + 1)
    _fill(table, [lines[k] for k in body], layout)
    table.header = _header(text.split("\n", body[0])[: body[0]], layout)
    if layout.remarks:
        _log.info("%s: dropping the last column, which holds text", path)
    if len(body) < len(filled):
        _log.info("%s: the numbers are on lines %d to %d", path, body[0] + 1, body[-1] + 1)
    if layout.separator == "," and width > 1 and not table.header and not layout.labelled:
        _reject_comma_traps(table, [lines[k] for k in body[:SAMPLE_LINES]], dimension)
    return table


def _uncomment(comment: re.Match[str]) -> str:
    return comment[0] if _FALSE_COMMENT.match(comment.string, comment.start()) else ""


def _split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes, padding and empty cells at the end."""
    if separator == " ":
        if '"' not in line and "'" not in line:
            return line.split()
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    elif '"' in line:
        parts = line.split('"')
        parts[::2] = [part.replace(separator, "\n") for part in parts[::2]]
        cells = " ".join(parts).split("\n")
    else:
        cells = line.split(separator)
    cells = [cell.strip(_PADDING) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    cell = cell.translate(_SPELLING)
    try:
        return float(cell)
    except ValueError:
        fortran = _FORTRAN.fullmatch(cell)
        return float(f"{fortran[1]}e{fortran[2]}") if fortran else None


def _unlabel(cells: list[str]) -> tuple[str, list[str]]:
    start = next((k for k, cell in enumerate(cells) if _NUMBER_LIKE.match(cell)), len(cells))
    return " ".join(cells[:start]).strip(" :="), cells[start:]


@dataclass(frozen=True)
class _Layout:
    """What a row of data looks like."""

    separator: str
    labelled: bool
    places: tuple[int, ...]  # of the cells that are not empty, after any label
    remarks: bool  # whether a column of text follows

    @staticmethod
    def detect(sample: list[str], dimension: int) -> "_Layout | None":
        """The layout that explains the most numbers. It makes a "sep=;" line one more title."""
        votes: Counter[_Layout] = Counter()
        for separator, line in itertools.product(_SEPARATORS, sample):
            cells = _split(line, separator)
            label, rest = _unlabel(cells)
            cells = rest if label else cells
            remarks = not label and separator != " " and len(cells) > 2 and not _NUMBER_LIKE.match(cells[-1])
            cells = cells[:-1] if remarks else cells
            places = tuple(k for k, cell in enumerate(cells) if cell)
            if not places or any(_number(cells[k]) is None for k in places):
                continue
            if separator == "," and dimension == 1 and "." not in line and _number(line) is not None:
                continue  # 0,5 is one number.
            if not label or len(places) > 1:  # "K = 0.97" is a title.
                votes[_Layout(separator, bool(label), places, remarks)] += len(places)
        return max(votes, key=lambda layout: (votes[layout], not layout.labelled), default=None)

    def split(self, line: str) -> tuple[str, list[str]]:
        cells = _split(line, self.separator)
        if self.remarks and len(cells) == self.places[-1] + 2 and not _NUMBER_LIKE.match(cells[-1]):
            cells.pop()
        return _unlabel(cells) if self.labelled else ("", cells)

    def resembles(self, line: str) -> bool:
        """Whether a line is a row of data, if a damaged one, rather than a title or header."""
        cells = _split(line, self.separator)
        if self.labelled:
            label, rest = _unlabel(cells)
            if label and 2 * sum(_number(cell) is not None for cell in rest) > len(self.places):
                return True
        elif cells == ["", *map(str, range(len(self.places) - 1))] and self.places[0] == 0:
            return False  # the default header of pandas
        like = [bool(_NUMBER_LIKE.match(cell)) for cell in cells if cell]
        width = len(self.places)
        if not like or ("-" in cells and not re.search(r"\d", line)):
            return False  # units, such as -,rad
        if all(like[: max(width, 2)]):
            return True
        return 2 * sum(like) >= len(like) and (like[0] or len(like) == width or sum(like) >= max(width, 2))

    def is_numeric(self, line: str) -> bool:
        cells = [cell for cell in self.split(line)[1] if cell]
        return bool(cells) and all(_number(cell) is not None for cell in cells)

    def fits(self, line: str) -> bool:
        places = tuple(k for k, cell in enumerate(self.split(line)[1]) if cell)
        return places == self.places and self.is_numeric(line)


def _body(lines: list[str], filled: list[int], layout: _Layout) -> list[int]:
    """The lines that must be data: all but the text above and below. Doubtful lines stay, and are refused."""
    start = next(k for k, at in enumerate(filled) if layout.fits(lines[at]))
    while start and layout.resembles(lines[filled[start - 1]]):
        start -= 1
    # One line of numbers can be a title, such as a year or a count. More are a table.
    numeric = [k for k in range(start) if layout.is_numeric(lines[filled[k]])]
    if not layout.labelled and len(numeric) > 1:
        start = numeric[0]
    stop = next(k for k in range(len(filled), 0, -1) if layout.resembles(lines[filled[k - 1]]) or k == 1)
    return filled[start : max(stop, start + 1)]


def _fill(table: _Table, lines: list[str], layout: _Layout) -> None:
    """Convert every line into its row of the table, or name the first that is wrong."""
    width, end = len(layout.places), layout.places[-1] + 1
    marks: dict[str, tuple[int, str]] = {}  # a row and cell for each decimal mark
    size = BLOCK_CELLS // width + 1
    for first in range(0, len(lines), size):
        cells: list[str] = []
        for row, line in enumerate(lines[first : first + size], first):
            label, found = layout.split(line)
            if layout.labelled:
                table.labels.append(label)
            if len(found) != end or found.count("") != end - width:
                raise table.error(
                    row,
                    f"{excerpt(line.strip())} is not a row of {width} numbers like the others. "
                    "Correct it, or put # before it if it is not data.",
                )
            cells += found if end == width else [found[k] for k in layout.places]
        joined = "\n".join(cells)
        try:
            numbers = list(map(float, joined.translate(_SPELLING).split("\n")))
        except ValueError:
            numbers = [_require_number(table, first + k // width, cell) for k, cell in enumerate(cells)]
        table.values[first : first + size] = np.reshape(numbers, (-1, width))
        for mark in ".,":
            if mark not in marks and mark in joined:
                k = joined.count("\n", 0, joined.index(mark))
                marks[mark] = first + k // width, cells[k]
        if len(marks) == 2:  # One of them may group thousands.
            (_, earlier), (row, later) = sorted(marks.values())
            raise table.error(
                row,
                f"{excerpt(later)} and {excerpt(earlier)} mix decimal points and commas. "
                "Use one of them, and no thousands separators.",
            )


def _require_number(table: _Table, row: int, cell: str) -> float:
    if (number := _number(cell)) is None:
        raise table.error(
            row, f"{excerpt(cell)} is not a plain number. Correct it, or put # before a line that is not data."
        )
    return number


def _header(above: list[str], layout: _Layout) -> list[str]:
    """Column names from the lines above the data, which may be comments, or nothing."""
    width = len(layout.places)
    found = []
    for line in [line for line in reversed(above) if line.strip(" \t,;|")][:HEADER_LINES]:
        line = _UNIT.sub("", line[:10_000].strip(" "))
        for variant, separator in itertools.product((line.lstrip("#%!/ "), line), (layout.separator, "\t")):
            names = _split(_COMMENT.sub("", variant) or variant, separator)[layout.places[0] :]
            names = names if len(names) <= width else [name for name in names if name]
            if width <= len(names) <= width + layout.remarks:
                found.append(names[:width])
    # Titles and units can have as many words as the table has columns, but seldom these words.
    known = [
        sum(bool(_CLOCK_NAME.fullmatch(name) or _COORDINATE_NAME.fullmatch(name)) for name in names) for names in found
    ]
    return found[known.index(max(known))] if found else []


def _reject_comma_traps(table: _Table, lines: list[str], dimension: int) -> None:
    """Refuse headerless comma-separated tables that parse, but may mean something else."""
    if not any("." in line or '"' in line for line in lines):
        for row, line in enumerate(lines):
            if re.search(r"\d,0\d", line):
                raise table.error(
                    row,
                    f"{excerpt(line)} seems to have decimal commas, but the map has {dimension} coordinates. "
                    "Use decimal points, or semicolons between the columns.",
                )
    elif table.values.shape[1] == dimension and _split(lines[0], ",") == list(map(str, range(dimension))):
        raise table.error(
            0,
            f"{excerpt(lines[0])} could be column numbers or the first iterate. "
            "Put # before a header, or write 0.0 in an iterate.",
        )
