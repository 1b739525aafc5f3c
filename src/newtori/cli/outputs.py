"""What `plot` and `export` have in common. These functions run on one rank."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from newtori.cli import cases
from newtori.errors import InputError
from newtori.files import atomic
from newtori.grid.team import Team
from newtori.log import log
from newtori.torus import Torus


def open_alone(arguments: argparse.Namespace) -> Torus:
    """The whole result on this rank. Its model file runs only if a flag asks for that."""
    torus = cases.open_result(arguments.result, Team(None), arguments.model, arguments.run_model)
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
