"""Hashes that tell whether a model has changed. No code is run for them."""

import ast
import contextlib
import hashlib
import warnings
from collections.abc import Iterator
from pathlib import Path

from newtori.errors import InputError
from newtori.files.text import read_text


def hashes(path: Path) -> tuple[str, str]:
    """Of the model file, and of the files in its folder that it imports, directly or not.

    They are hashes of the text, and so the same with any line ends.
    """
    texts, waiting = {path: read_text(path, "model file (system.file)")}, [path]
    while waiting:
        file = waiting.pop()
        for other in set(_imported(texts[file], path.parent, file.parent)) - texts.keys():
            with contextlib.suppress(InputError):  # running the model will say what is wrong with it
                texts[other] = read_text(other, "module") if other.stat().st_size else ""
                waiting.append(other)
    model = texts.pop(path)
    return _hash(model), _hash("\0".join(text for _, text in sorted(texts.items())))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _imported(text: str, top: Path, here: Path) -> Iterator[Path]:
    try:
        with warnings.catch_warnings(action="ignore"):
            nodes = list(ast.walk(ast.parse(text)))
    except (SyntaxError, ValueError, RecursionError):
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _files(top, alias.name.split("."))
        elif isinstance(node, ast.ImportFrom):
            base = [here, *here.parents][min(node.level - 1, len(here.parents))] if node.level else top
            for alias in node.names:
                yield from _files(base, [*(node.module or "").split("."), alias.name])


def _files(folder: Path, parts: list[str]) -> Iterator[Path]:
    """Those that importing this dotted name runs."""
    for part in filter(None, parts):
        yield from (path for path in (folder / f"{part}.py", folder / part / "__init__.py") if path.is_file())
        folder /= part
