"""A family's directory: one result for each torus, the table family.csv, and family.json for how it ended.

The results are the record. The table is rebuilt from them, so a kill between two writes loses nothing.
These functions run on one rank.
"""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from newtori.errors import InputError
from newtori.files import atomic

TABLE, ENDING = "family.csv", "family.json"
ITERATE = "iterate.h5"  # of the first torus, if its solve was interrupted


def member(folder: Path, index: int) -> Path:
    return folder / f"torus-{index:05d}.h5"


def event(folder: Path, number: int, is_new: bool = False) -> Path:
    """The torus at that event."""
    path = folder / "events" / f"event-{number:03d}.h5"
    if is_new:
        try:
            path.parent.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the directory {path.parent}: {error.strerror}") from None
    return path


def members(folder: Path) -> list[Path]:
    """The results in order. Refuses a family with one missing."""
    found = [path for path in folder.glob("torus-*.h5") if re.fullmatch(r"torus-\d{5,}\.h5", path.name)]
    expected = [member(folder, index) for index in range(len(found))]
    for path in sorted(set(expected) - set(found)):
        raise InputError(f"{path} is missing from the family; put it back, or move the later ones away")
    return expected


def prepare(folder: Path, resume: bool) -> list[Path]:
    """Makes the directory, and returns the results in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot make the directory {folder}: {reason}") from None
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
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)), lineterminator="\n")
    # A spreadsheet would run a heading that starts like a formula.
    writer.writerow({name: "'" * (name[:1] in "=+-@\t\r") + name for name in writer.fieldnames})
    writer.writerows(rows)
    atomic.write_text(folder / TABLE, text.getvalue())


def write_ending(folder: Path, facts: Mapping[str, Any]) -> None:
    atomic.write_text(folder / ENDING, json.dumps(facts, indent=2) + "\n")
