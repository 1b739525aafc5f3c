"""The commands and their flags."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from newtori import __version__
from newtori.errors import InputError, unknown_name

PICTURE_FORMATS, EXPORT_FORMATS = ("png", "pdf", "svg"), ("csv", "npz", "vtk")
MANIFOLDS = ("unstable", "stable")
_PETSC_OPTION = re.compile(r"-[a-z][a-z0-9]*(_\w+)+|-(info|help|version|history)")
_EPILOGUE = (
    "Exit status: 0 success, 1 no torus to that tolerance, 2 bad input. "
    "Options with one dash and an underscore, such as -ksp_monitor and -log_view, go to PETSc."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")


def parse(words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Our own arguments, and PETSc's."""
    ours: list[str] = []
    petsc: list[str] = []
    for index, word in enumerate(words):
        follows_option = index > 0 and _PETSC_OPTION.fullmatch(words[index - 1])
        is_value = follows_option and not re.match(r"-[-a-z]", word) and not word.lower().endswith((".toml", ".h5"))
        (petsc if _PETSC_OPTION.fullmatch(word) or is_value else ours).append(word)
    parser, commands = _parser()
    if ours and not ours[0].startswith("-") and ours[0] not in commands:
        raise unknown_name("command", ours[0], commands)
    return parser.parse_args(ours), petsc


def _add_output(command: argparse.ArgumentParser, formats: Sequence[str]) -> None:
    """The flags of a command that turns a result into another file."""
    default = f"default: RESULT.{formats[0]} in this directory"
    command.add_argument("-o", "--output", type=Path, metavar="OUT", help=default)
    command.add_argument("--format", type=str.lower, choices=formats, help="default: from the suffix of OUT")
    command.add_argument("--run-model", action="store_true", help="run the result's model file, as --model also does")


def _add_overrides(command: argparse.ArgumentParser) -> None:
    command.add_argument("--set", action="extend", nargs="+", default=[], metavar="section.key=value")
    command.add_argument("-v", "--verbose", action="store_true", help="show every step")


def _add_growth(command: argparse.ArgumentParser, *, needs_time: bool = False) -> None:
    """The flags that say how far a manifold is grown."""
    add = command.add_argument
    add("--time", type=float, required=needs_time, metavar="T", help="or iterates, for which a manifold is grown")
    add("--section", nargs="+", metavar="WORD", help="COORDINATE VALUE [up|down], at which its orbits end")
    add("--orbits", type=int, metavar="N", help="on each side of it")


def _add_model(command: argparse.ArgumentParser) -> None:
    command.add_argument("--model", type=Path, metavar="FILE.py", help="the model file, if it has moved")


def _parser() -> tuple[argparse.ArgumentParser, list[str]]:
    parser = _Parser(prog="newtori", description="Invariant tori of maps and flows.", epilog=_EPILOGUE)
    parser.add_argument("--version", action="version", version=f"newtori {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, takes: str = "", json: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, epilog=_EPILOGUE, allow_abbrev=False)
        if takes == "case":
            sub.add_argument("case", type=Path, metavar="CASE.toml")
            _add_overrides(sub)
        elif takes:
            sub.add_argument("result", type=Path, metavar="RESULT.h5")
        if takes == "result+model":
            _add_model(sub)
        if json:
            sub.add_argument("--json", action="store_true", help="print JSON")
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress and no notes")
        return sub

    solve = command("solve", "find the torus that a case file describes", "case")
    solve.add_argument("-o", "--output", type=Path, metavar="OUT.h5", help="default: CASE.h5 in this directory")
    solve.add_argument("--resume", action="store_true", help="go on from the iterate in OUT.h5")
    solve.add_argument("--force", action="store_true", help="replace OUT.h5 instead of keeping it as OUT.1.h5")

    follow = command("continue", "follow a family of tori", "case")
    follow.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    follow.add_argument("--resume", action="store_true", help="go on from the tori in DIR")

    branch = command("branch", "follow the family that is born at an event of another; runs its model file")
    branch.add_argument("family", type=Path, metavar="DIR")
    branch.add_argument("--event", type=int, required=True, metavar="K", help="its number in family.json, from 0")
    branch.add_argument("-o", "--output", type=Path, required=True, metavar="DIR2")
    branch.add_argument("--other-side", action="store_true", help="take the other half of the new family")
    branch.add_argument("--resume", action="store_true", help="go on from the tori in DIR2")
    _add_overrides(branch)
    _add_model(branch)

    command("info", "describe a result", "result")
    verify = command("verify", "measure the error of a result afresh; runs its model file", "result+model")
    verify.add_argument("--tolerance", type=float, help="default: that of the solve")
    stability = command("stability", "add the normal multipliers to a result; runs its model file", "result+model")
    stability.add_argument("--count", type=int, default=8, help="how many multipliers at most (default 8)")

    manifold = command("manifold", "add the series of its manifolds to a result; runs its model file", "result+model")
    manifold.add_argument("--order", type=int, default=10, help="of the series (default 10)")
    manifold.add_argument("--tolerance", type=float, help="of their invariance, which sets their radius (default 1e-9)")

    connect = command("connect", "find orbits from one torus to another; runs their model file", "result+model")
    connect.add_argument("target", nargs="?", type=Path, metavar="TARGET.h5", help="default: the same torus")
    connect.add_argument("-o", "--output", type=Path, default=Path("connections.csv"), metavar="OUT.csv")
    _add_growth(connect, needs_time=True)

    plot = command("plot", "draw a result, or a family's directory", "result+model", json=False)
    plot.add_argument("others", nargs="*", type=Path, metavar="DIR", help="more families, for one diagram")
    _add_output(plot, PICTURE_FORMATS)
    plot.add_argument(
        "-k",
        "--kind",
        help="portrait, projection, flow, field, spectrum, history, multipliers, manifold or family; default: the best",
    )
    plot.add_argument(
        "-c", "--coordinates", nargs="+", metavar="NAME", help="two or three names or indices; for a family, columns"
    )
    plot.add_argument("--color-by", metavar="NAME", help="the coordinate that colours a surface")
    plot.add_argument("--iterates", type=int, metavar="N", help="the length of the orbits in a portrait or a field")
    plot.add_argument("--manifold", choices=MANIFOLDS, help="draw only this one, with the torus")
    _add_growth(plot)
    plot.add_argument("--title", help="default: the parameters")
    plot.add_argument("--dpi", type=int, default=200, help="dots an inch (default 200)")

    export = command("export", "write a result as CSV, NPZ or VTK", "result+model", json=False)
    _add_output(export, EXPORT_FORMATS)
    export.add_argument("-c", "--coordinates", nargs="+", metavar="NAME", help="the x, y and z of a VTK mesh")
    export.add_argument("--flow", type=int, metavar="N", help="the whole torus of a flow, at N phases")
    export.add_argument(
        "--manifold", choices=MANIFOLDS, help="write this manifold: its series, or with --time its orbits"
    )
    _add_growth(export)

    new = command("new", "list the built-in systems, or write a starter case", json=False)
    new.add_argument("kind", nargs="?", metavar="SYSTEM", help='a built-in system, "map" or "flow"')
    new.add_argument("-o", "--output", type=Path, metavar="CASE.toml", help="a model file goes beside it, as CASE.py")

    bench = command("bench", "measure the scaling of a case with ranks and with grid size", "case")
    bench.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: CASE-bench in this directory")
    bench.add_argument(
        "--study",
        nargs="+",
        choices=("strong", "weak", "growth", "states", "baseline"),
        default=["strong", "weak", "growth"],
        help="default: strong weak growth",
    )
    bench.add_argument("--ranks", nargs="+", type=int, help="default: 1, 2, 4, … up to all that there are")
    bench.add_argument("--sizes", nargs="+", type=int, help="points along each axis; weak scaling starts at the first")
    bench.add_argument("--dimensions", nargs="+", type=int, help="for the states study (default: 1, 2 and 4 times d)")
    bench.add_argument("--repeat", type=int, default=3, help="runs, of which the fastest counts (default 3)")
    command("versions", "report the MPI, PETSc and FFTW in use")
    return parser, list(commands.choices)
