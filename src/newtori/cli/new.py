"""newtori new"""

import argparse
import inspect
import json
import os
import shlex
from importlib import resources
from pathlib import Path

from newtori.errors import InputError, unknown_name
from newtori.files import atomic
from newtori.grid import Team
from newtori.log import log
from newtori.models.catalogue import BUILT_IN

_CUSTOM = {"map": "a map of your own", "flow": "a vector field of your own"}


def command(arguments: argparse.Namespace, team: Team) -> None:
    team.lead(lambda: _write(arguments.kind, arguments.output) if arguments.kind else _list(arguments.output))


def _list(output: Path | None) -> None:
    if output:
        raise InputError(f"say what to write to {output}: one of {', '.join([*BUILT_IN, *_CUSTOM])}")
    lines = ["Built-in systems, with their parameters:"]
    for name, kind in BUILT_IN.items():
        parameters = [key for key in inspect.signature(kind).parameters if key not in ("section", "power")]
        lines += [f"  {name} ({', '.join(parameters)})", f"      {(kind.__doc__ or '').splitlines()[0]}"]
    lines += ["", "To write a starter case:", "  newtori new NAME    a built-in system"]
    lines += [f"  newtori new {name:<7} {what}, with its model file" for name, what in _CUSTOM.items()]
    print("\n".join(lines), flush=True)


def _write(word: str, output: Path | None) -> None:
    kind = word.strip().lower().replace("-", "_").replace(" ", "_")
    if kind not in BUILT_IN and kind not in _CUSTOM:
        raise unknown_name("system", word, [*BUILT_IN, *_CUSTOM])
    case = output or Path(f"my_{kind}.toml" if kind in _CUSTOM else f"{kind}.toml")
    if case.is_dir():
        raise InputError(f"{case} is a directory. Name the case file, as in -o {case / 'case.toml'}")
    if case.suffix.lower() != ".toml":
        case = case.with_name(f"{case.name}.toml")
    texts = {case: _template(f"{kind}.toml")}
    if kind in _CUSTOM:
        model = case.with_suffix(".py")
        texts[case] = texts[case].replace('"MODEL"', json.dumps(model.name, ensure_ascii=False))
        texts = {model: _template(f"{kind}.py.txt"), **texts}
    for path in texts:
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and is left as it is. Choose another name with -o")
        atomic.require_writable(path)
    for path, text in texts.items():
        atomic.write_text(path, text)
        print(path, flush=True)
    log.info("next: newtori solve %s", shlex.quote(str(case)))


def _template(name: str) -> str:
    return (resources.files("newtori.cli") / "templates" / name).read_text(encoding="utf-8")
