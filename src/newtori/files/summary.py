"""Reading back the table and the ending of a family. These functions run on one rank."""

from __future__ import annotations

import csv
import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from newtori.errors import InputError
from newtori.files.family import ENDING, TABLE
from newtori.files.text import read_text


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
    return Summary(folder.resolve().name, *_table(folder / TABLE), *_ending(folder / ENDING))


def _table(path: Path) -> tuple[str, dict[str, np.ndarray], list[str]]:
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


def _ending(path: Path) -> tuple[list[dict[str, Any]], dict[str, Any] | None, tuple[float, float] | None]:
    if not path.exists():
        return [], None, None
    text = read_text(path, "family's ending")
    try:
        facts = json.loads(text)
        breakup = facts.get("breakup") and (float(facts["breakup"]["estimate"]), float(facts["breakup"]["uncertainty"]))
        events = [_event(each) | {"index": int(each["index"])} for each in facts.get("events", ())]
        return (
            events,
            facts.get("born_at") and _event(facts["born_at"]),
            breakup if breakup and np.isfinite(breakup).all() else None,
        )
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged; delete it to draw the family without its ending") from None


def _event(facts: dict[str, Any]) -> dict[str, Any]:
    row = {name: float(value) for name, value in facts.get("row", {}).items()}
    return {"kind": str(facts["kind"]), "value": float(facts["value"]), "row": row}
