"""Which lines of a text table are data, and how they divide into cells."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from dataclasses import dataclass

HEADER_LINES = 5  # above the data, searched for column names

_SEPARATORS = (",", ";", " ", "|")  # " " stands for any run of spaces and tabs
_PADDING = " \t'\""
SPELLING = str.maketrans({",": ".", "D": "e", "d": "e", "_": "?"})  # float() would take 1_0 for 10
_FORTRAN = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})")  # three exponent digits displace the letter
_ERROR_CELL = r"#(?:N/A|NV|[A-Z/0]{3,8}!|NAME\?)"
_COMMENT = re.compile(r"[#%!].*|//.*")
# Spreadsheet errors, 1.#INF and percentages only look like comments; dropping them would alter the data.
_FALSE_COMMENT = re.compile(rf"{_ERROR_CELL}|(?<=\d\.)#|(?<=\d)%|(?<=\d )%[ \t\"]*(?:[-,;\d]|$)", re.M)
_NUMBER_LIKE = re.compile(rf"\W*(?:\d|(?i:nan|na|n/a|null|none|inf|infinity)$)|-$|[?*]+$|{_ERROR_CELL}")
_UNIT = re.compile(r"\s?[(\[][^()\[\]]*[)\]]")
CLOCK_NAME = re.compile(
    r"[ijk]|(?i:[nt]|t_?[ikn]|#|no|nr|id|idx|index|row|it|iter|iterate|iteration|step|count|period|crossing"
    r"|time|zeit|temps|tiempo|tempo)(?:[ _.].*)?"
)
COORDINATE_NAME = re.compile(r"(?i)(?:[pqrxyzθφϕψ]|theta|phi|psi|angle|phase)(?:[\d_ ].*)?")


def uncommented(text: str) -> str:
    """The text without its comments, and with all its lines."""
    return _COMMENT.sub(lambda comment: comment[0] if _FALSE_COMMENT.match(text, comment.start()) else "", text)


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes, padding and empty cells at the end."""
    cells = line.split(None if separator == " " else separator)
    if separator == " " and "'" not in line and '"' not in line:
        return cells
    if '"' in line:
        plain = line if separator == "\t" else " ".join(line.split())
        with contextlib.suppress(csv.Error):  # a cell so long that it is no number anyway
            cells = next(csv.reader([plain], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip(_PADDING) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def number(cell: str) -> float | None:
    cell = cell.translate(SPELLING)
    try:
        return float(cell)
    except ValueError:
        fortran = _FORTRAN.fullmatch(cell)
        return float(f"{fortran[1]}e{fortran[2]}") if fortran else None


def _unlabel(cells: list[str]) -> tuple[str, list[str]]:
    start = next((k for k, cell in enumerate(cells) if _NUMBER_LIKE.match(cell)), len(cells))
    return " ".join(cells[:start]).strip(" :="), cells[start:]


@dataclass(frozen=True)
class RowFormat:
    """What a row of data looks like."""

    separator: str
    labelled: bool
    places: tuple[int, ...]  # of the cells that are not empty, after any label
    remarks: bool  # whether a column of text follows

    @staticmethod
    def detect(sample: list[str], dimension: int) -> "RowFormat | None":
        """The format that explains the most numbers. It makes a "sep=;" line one more title."""
        votes: Counter[RowFormat] = Counter()
        for separator, line in itertools.product(_SEPARATORS, sample):
            cells = split(line, separator)
            label, rest = _unlabel(cells)
            cells = rest if label else cells
            remarks = not label and separator != " " and len(cells) > 2 and not _NUMBER_LIKE.match(cells[-1])
            cells = cells[:-1] if remarks else cells
            places = tuple(k for k, cell in enumerate(cells) if cell)
            if not places or any(number(cells[k]) is None for k in places):
                continue
            if separator == "," and dimension == 1 and "." not in line and number(line) is not None:
                continue  # 0,5 is one number.
            if not label or len(places) > 1:  # "K = 0.97" is a title.
                votes[RowFormat(separator, bool(label), places, remarks)] += len(places)
        return max(votes, key=lambda row_format: (votes[row_format], not row_format.labelled), default=None)

    def split(self, line: str) -> tuple[str, list[str]]:
        cells = split(line, self.separator)
        if self.remarks and len(cells) == self.places[-1] + 2 and not _NUMBER_LIKE.match(cells[-1]):
            cells.pop()
        return _unlabel(cells) if self.labelled else ("", cells)

    def resembles(self, line: str) -> bool:
        """Whether a line is a row of data, if a damaged one, rather than a title or header."""
        cells = split(line, self.separator)
        if self.labelled:
            label, rest = _unlabel(cells)
            if label and 2 * sum(number(cell) is not None for cell in rest) > len(self.places):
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
        return bool(cells) and all(number(cell) is not None for cell in cells)

    def fits(self, line: str) -> bool:
        places = tuple(k for k, cell in enumerate(self.split(line)[1]) if cell)
        return places == self.places and self.is_numeric(line)


def body_of(lines: list[str], filled: list[int], row_format: RowFormat) -> list[int]:
    """The lines that must be data: all but the text above and below. Doubtful lines stay, and are refused."""
    start = next(k for k, at in enumerate(filled) if row_format.fits(lines[at]))
    while start and row_format.resembles(lines[filled[start - 1]]):
        start -= 1
    # One line of numbers can be a title, such as a year or a count. More are a table.
    numeric = [k for k in range(start) if row_format.is_numeric(lines[filled[k]])]
    if not row_format.labelled and len(numeric) > 1:
        start = numeric[0]
    stop = next(k for k in range(len(filled), 0, -1) if row_format.resembles(lines[filled[k - 1]]) or k == 1)
    return filled[start : max(stop, start + 1)]


def header_of(above: list[str], row_format: RowFormat) -> list[str]:
    """Column names from the lines above the data, which may be comments, or nothing."""
    width = len(row_format.places)
    found = []
    for line in [line for line in reversed(above) if line.strip(" \t,;|")][:HEADER_LINES]:
        line = _UNIT.sub("", line[:10_000].strip(" "))
        for variant, separator in itertools.product((line.lstrip("#%!/ "), line), (row_format.separator, "\t")):
            names = split(_COMMENT.sub("", variant) or variant, separator)[row_format.places[0] :]
            names = names if len(names) <= width else [name for name in names if name]
            if width <= len(names) <= width + row_format.remarks:
                found.append(names[:width])
    # Titles and units can have as many words as the table has columns, but seldom these words.
    known = [
        sum(bool(CLOCK_NAME.fullmatch(name) or COORDINATE_NAME.fullmatch(name)) for name in names) for names in found
    ]
    return found[known.index(max(known))] if found else []
