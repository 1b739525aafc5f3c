"""Tables and meshes for other programs. These functions run on one rank, and each file is whole or absent."""

import csv
import io
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from newtori.files.atomic import replacing, write_text

_ROWS = 2**14  # formatted at once


def write_csv(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """One row for each point, the last axis varying fastest, with digits enough to read back the same numbers."""
    arrays = list(columns.values())
    line = ",".join(["%.17g"] * len(arrays)) + "\n"
    with replacing(path) as file:
        csv.writer(header := io.StringIO(), lineterminator="\n").writerow(map(_heading, columns))
        file.write(header.getvalue().encode())
        for start in range(0, arrays[0].size, _ROWS):
            block = np.column_stack([array.flat[start : start + _ROWS] for array in arrays])
            file.write((line * len(block) % tuple(block.ravel().tolist())).encode())


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """A CSV table with a column for each key that any row has."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)), lineterminator="\n")
    writer.writerow({name: _heading(name) for name in writer.fieldnames})
    writer.writerows(rows)
    write_text(path, text.getvalue())


def _heading(name: str) -> str:
    """A spreadsheet would run one that starts like a formula."""
    return f"'{name}" if name[:1] in "=+-@\t\r" else name


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    """As `np.savez` does, which cannot take every name. None has a slash, so unpacking it makes no folder."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            with archive.open(re.sub(r"[/\\]", "_", name) + ".npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asanyarray(values))


def write_vtk(path: Path, title: str, position: Sequence[np.ndarray], fields: Mapping[str, np.ndarray]) -> None:
    """A legacy binary structured grid of up to three axes. `position` is x, y and perhaps z."""
    dimensions = " ".join(map(str, (*position[0].shape, 1, 1)[:3]))
    columns = {name: values.ravel("F") for name, values in fields.items()}  # in VTK the first axis varies fastest
    points = [each.ravel("F") for each in position]
    _write_vtk(path, title, f"STRUCTURED_GRID\nDIMENSIONS {dimensions}", points, b"", columns)


def write_vtk_lines(path: Path, title: str, position: Sequence[np.ndarray], fields: Mapping[str, np.ndarray]) -> None:
    """Legacy binary polygonal data, with a line along the last axis for each of the others, as far as it is finite."""
    is_kept = np.logical_and.accumulate(np.isfinite(position).all(axis=0), axis=-1)
    counts = is_kept.sum(axis=-1).ravel()
    counts = counts[counts > 0]
    cells = np.insert(np.arange(counts.sum()), counts.cumsum() - counts, counts).astype(">i4")
    lines = f"\nLINES {len(counts)} {len(cells)}\n".encode() + cells.tobytes()
    columns = {name: values[is_kept] for name, values in fields.items()}
    _write_vtk(path, title, "POLYDATA", [each[is_kept] for each in position], lines, columns)


def _write_vtk(
    path: Path, title: str, kind: str, position: Sequence[np.ndarray], cells: bytes, fields: Mapping[str, np.ndarray]
) -> None:
    size = len(position[0])
    points = np.zeros((size, 3), ">f8")
    points[:, : len(position)] = np.transpose(position)
    header = ["# vtk DataFile Version 3.0", " ".join(title.split())[:200], "BINARY", f"DATASET {kind}"]
    with replacing(path) as file:
        file.write("\n".join([*header, f"POINTS {size} double\n"]).encode())
        file.write(points.tobytes() + cells)
        file.write(f"\nPOINT_DATA {size}\nFIELD values {len(fields)}\n".encode())
        for name, values in fields.items():
            file.write(f"{quote(name, safe='[]')} 1 {size} double\n".encode())
            file.write(values.astype(">f8").tobytes() + b"\n")
