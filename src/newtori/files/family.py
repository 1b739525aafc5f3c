"""A family's directory: one result for each torus, the table family.csv, and family.json for how it ended.

The results are the record. The table is rebuilt from them, so a kill between two writes loses nothing.
These functions run on one rank.
"""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from newtori.errors import InputError
from newtori.files import atomic, export
from newtori.files.text import read_text

TABLE, ENDING = "family.csv", "family.json"
ITERATE = "iterate.h5"  # of the first torus, if its solve was interrupted


def member(folder: Path, index: int) -> Path:
    return folder / f"torus-{index:05d}.h5"


def event(folder: Path, number: int) -> Path:
    """The file of the torus at that event."""
    return folder / "events" / f"event-{number:03d}.h5"


def members(folder: Path) -> list[Path]:
    """The results in order. Refuses a family with one missing."""
    found = [path for path in folder.glob("torus-*.h5") if re.fullmatch(r"torus-\d{5,}\.h5", path.name)]
    expected = [member(folder, index) for index in range(len(found))]
    for path in sorted(set(expected) - set(found)):
        raise InputError(f"{path} is missing from the family; put it back, or move the later ones away")
    return expected


def prepare(folder: Path, resume: bool) -> list[Path]:
    """Makes the directory, and returns the results in it."""
    atomic.make_directory(folder)
    atomic.require_writable(folder / TABLE)
    found = members(folder)
    if not found and (folder / TABLE).exists():
        raise InputError(f"{folder} holds a {TABLE} without its tori. Move it away, or name another directory")
    if not resume and (found or (folder / ITERATE).exists()):
        raise InputError(f"{folder} holds an earlier family. Go on with --resume, or name another directory")
    for draft in (path for stem in ("torus-", "family.", ITERATE) for path in folder.glob(f".{stem}*.part")):
        draft.unlink(missing_ok=True)
    return found


def next_member(folder: Path, index: int) -> Path:
    path = member(folder, index)
    if path.exists():
        raise InputError(f"{path} has appeared meanwhile: another run is writing to {folder}")
    return path


def write_table(folder: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    export.write_rows(folder / TABLE, rows)


def write_ending(folder: Path, facts: Mapping[str, Any]) -> None:
    atomic.write_text(folder / ENDING, json.dumps(facts, indent=2) + "\n")


@dataclass(frozen=True)
class Summary:
    """`table` has the columns that hold numbers. A family that is still running has no events or ending yet."""

    name: str
    parameter: str
    table: dict[str, np.ndarray]
    types: list[str]  # of stability, if they were found
    events: list[dict[str, Any]]
    born_at: dict[str, Any] | None
    breakup: tuple[float, float] | None  # the estimate and its uncertainty


def read(folder: Path) -> Summary:
    if not folder.is_dir():
        raise InputError(f"{folder} is not the directory of a family")
    return Summary(folder.resolve().name, *_read_table(folder / TABLE), *_read_ending(folder / ENDING))


def _read_table(path: Path) -> tuple[str, dict[str, np.ndarray], list[str]]:
    try:
        headings, *rows = [row for row in csv.reader(io.StringIO(read_text(path, "family table"))) if row] or [[]]
    except csv.Error as error:
        raise InputError(f"{path} is damaged: {error}") from None
    headings, table = [name.removeprefix("'") for name in headings], {}
    for i, name in enumerate(headings):
        try:
            table[name] = np.array([float(row[i]) if row[i:] and row[i] else np.nan for row in rows])
        except ValueError:
            continue  # words, such as the status
    if not rows or len(headings) < 2 or headings[1] not in table:
        raise InputError(f"{path} is not the table of a family; `newtori continue --resume` writes it again")
    at = headings.index("stability") if "stability" in headings else len(headings)
    return headings[1], table, ["".join(row[at : at + 1]) for row in rows]


def _read_ending(path: Path) -> tuple[list[dict[str, Any]], dict[str, Any] | None, tuple[float, float] | None]:
    if not path.exists():
        return [], None, None
    text = read_text(path, "family's ending")
    try:
        facts = json.loads(text)
        breakup = facts.get("breakup") and (float(facts["breakup"]["estimate"]), float(facts["breakup"]["uncertainty"]))
        events = [_checked_event(each) | {"index": int(each["index"])} for each in facts.get("events", ())]
        born_at = facts.get("born_at") and _checked_event(facts["born_at"])
        return events, born_at, breakup if breakup and np.isfinite(breakup).all() else None
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged; delete it to draw the family without its ending") from None


def _checked_event(facts: dict[str, Any]) -> dict[str, Any]:
    row = {name: float(value) for name, value in facts.get("row", {}).items()}
    return {"kind": str(facts["kind"]), "value": float(facts["value"]), "row": row}
