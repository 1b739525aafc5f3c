"""What the commands that turn a result into another file have in common."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from newtori.cli import cases
from newtori.errors import InputError, unknown_name
from newtori.expression import evaluate
from newtori.files import atomic
from newtori.grid.team import Team
from newtori.log import log
from newtori.manifold import Manifold
from newtori.plots.mesh import has_equations
from newtori.torus import Torus


def open_alone(arguments: argparse.Namespace) -> Torus:
    """The whole result on this rank. Its model file runs only if a flag asks for that."""
    torus = cases.open_result(arguments.result, Team(None), arguments.model, needs_model=arguments.run_model)
    if torus.status != "converged":
        log.warning("%s is not a converged torus: its status is %s", arguments.result, torus.status)
    return torus


def destination(arguments: argparse.Namespace, formats: Sequence[str], tag: str = "") -> tuple[Path, str]:
    """The file to write and its format, which is the first of `formats` unless the arguments name another."""
    source, output = arguments.result, arguments.output
    if output is None:
        stem = source.resolve().name if source.is_dir() else source.stem
        output = Path(f"{stem}{tag}.{arguments.format or formats[0]}")
    atomic.require_writable(output)
    if output.exists() and source.exists() and output.samefile(source):
        raise InputError(f"the output {output} is the result itself. Name another file with -o")
    suffix = output.suffix[1:].lower()
    if arguments.format and suffix != arguments.format and suffix in (*formats, "h5"):
        raise InputError(f"--format {arguments.format} disagrees with the name {output}")
    if (form := arguments.format or suffix) not in formats:
        raise InputError(f"cannot tell a format from the name {output}: end it in .{', .'.join(formats)}")
    return output, form


def manifold_of(torus: Torus, name: str, path: Path) -> Manifold:
    """One that the result holds, or else that its equations give now."""
    if not (torus._solved._record.manifolds or has_equations(torus)):
        raise InputError(f"{path} holds no manifolds; add them with `newtori manifold`")
    if name not in (found := torus.manifolds()):
        raise InputError(f"{path} has no {name} manifold")
    return found[name]


def section_of(words: Sequence[str] | None, torus: Torus) -> dict[str, Any] | None:
    """From --section COORDINATE VALUE [DIRECTION]."""
    if words is None:
        return None
    if len(words) not in (2, 3):
        raise InputError("--section takes a coordinate, a value, and perhaps up or down")
    names = torus.system.coordinate_names()
    word = words[0].lower()
    if word not in names and not (word.isdecimal() and len(word) < 10):
        raise unknown_name("coordinate", words[0], names)
    row = names.index(word) if word in names else int(word)
    return {"coordinate": row, "value": evaluate(words[1], torus.parameters), "direction": (*words[2:], "up")[0]}
