"""Case files: from text and overrides to tables of plain, checked values."""

import copy
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from newtori.checks import spelt
from newtori.errors import EXCERPT_LENGTH, InputError, excerpt, unknown_name
from newtori.expression import evaluate, names_in
from newtori.files import complex_input, fingerprint, toml
from newtori.files.record import Source
from newtori.files.text import read_text
from newtori.guesses.guess import KINDS

# What each key holds. "numbers" is a flat list, and "array" a rectangular one of any depth.
KEYS = {
    "system": {
        **dict.fromkeys(
            ("name", "map", "field", "stepper", "jacobian", "tangent", "sparsity", "mass", "resolvent", "energy"),
            "word",
        ),
        **dict.fromkeys(("symmetries", "invariants", "coordinates"), "words"),
        **dict.fromkeys(("angles", "angle_periods", "frequencies"), "numbers"),
        **dict.fromkeys(("dimension", "power"), "count"),
        **{"period": "positive", "file": "path", "symplectic": "flag", "complex": "flag", "section": "section"},
    },
    "parameters": {},
    "torus": {
        **dict.fromkeys(("rotation", "shift", "frequencies", "grid", "modes"), "numbers"),
        **{"energy": "number", "winding": "array", "free": "words", "whole": "flag", "dimension": "number"},
    },
    "guess": {
        **dict.fromkeys(("mean", "start", "periodic"), "point"),
        **dict.fromkeys(("orbit", "series", "torus", "points"), "path"),
        **dict.fromkeys(("amplitude", "period"), "positive"),
        **{"transient": "number", "iterates": "count", "frequencies": "numbers", "drifts": "numbers"},
    },
    "solver": {
        **dict.fromkeys(("tolerance", "step", "max_seconds"), "positive"),
        **dict.fromkeys(("max_points", "max_steps"), "count"),
        **dict.fromkeys(("preconditioner", "stopping"), "word"),
    },
    "continuation": {
        **dict.fromkeys(("step", "max_step", "max_seconds"), "positive"),
        **{"parameter": "word", "to": "number", "max_tori": "count", "stability": "flag"},
    },
}
_WANTED = {
    "number": "one number",
    "positive": "one positive number",
    "count": "one whole number of at least 1",
    "numbers": "a number or a flat list of numbers",
    "array": "a number, or a list of numbers or of equally long lists",
    "flag": "true or false",
    "section": "a table, as in { coordinate = 0, value = 0 }",
    "word": "one name in quotes",
    "words": "a list of names",
    "path": "one path in quotes",
}
_MAY_NAME_PARAMETERS = ("system.period", "system.frequencies")
_MAY_BE_COMPLEX = ("guess.mean", "guess.start", "guess.periodic")
# An override of one of these displaces the others.
_EXCLUSIVE = {
    "torus": {"rotation", "shift", "frequencies"},
    "guess": set(KINDS),
}
_DEPENDS_ON = {"guess": {"amplitude": "periodic", "period": "periodic", "frequencies": "points"}}
_OVERRIDE = re.compile(r"\s*(\w+)\.([^\s=.\[]+)(?:\[(\d{1,9})\]|\.(\w{1,20}))?\s*=(.*)", re.S | re.ASCII)


def read_case(path: Path, overrides: Sequence[str] = (), names: Collection[str] = ()) -> Source:
    """Runs no code. An override of one of the model's parameter `names` is never taken for another letter case."""
    text = read_text(path, "case file")
    tables: dict[str, dict[str, Any]] = {name: {} for name in KEYS}
    for title, table in toml.parse(text, str(path)).items():
        if not isinstance(table, dict):
            if title.lower() in ("title", "description"):
                continue
            if title.lower() in KEYS:
                raise InputError(f"{title} must be a section: write [{title.lower()}] once, with its keys below it")
            raise InputError(f"{excerpt(title)} stands outside any section; put it under one such as [system]")
        section = _section(title)
        for key, value in table.items():
            if (key := _key(section, key)) in tables[section]:
                raise InputError(f"{section}.{key} is given twice, in different letter case")
            tables[section][key] = _converted(section, key, value, [path.parent])
    for override in overrides:
        _override(tables, override, [path.parent, Path()], names)
    model = tables["system"].get("file")
    return Source(text, tuple(overrides), tables, *(fingerprint.hashes(Path(model)) if model else ("", "")))


def overridden(source: Source, overrides: Sequence[str]) -> Source:
    tables = copy.deepcopy(source.tables)
    for override in overrides:
        _override(tables, override, [Path()], ())
    return replace(source, overrides=(*source.overrides, *overrides), tables=tables)


def _section(title: str) -> str:
    if title.lower() not in KEYS:
        raise unknown_name("section", title, KEYS)
    return title.lower()


def _key(section: str, key: str) -> str:
    if section == "parameters":
        if not key.isidentifier():
            raise InputError(f"{excerpt('parameters.' + key)} is not a name that a function can take")
        return key
    plain = key.lower().replace("-", "_")
    if plain not in KEYS[section]:
        homes = [f"{other}.{plain}" for other in KEYS if plain in KEYS[other]]
        raise unknown_name("key", f"{section}.{key}", homes or [f"{section}.{name}" for name in KEYS[section]])
    return plain


def _override(tables: dict[str, dict[str, Any]], text: str, folders: list[Path], names: Collection[str]) -> None:
    found = _OVERRIDE.fullmatch(text)
    if not found or not found[5].strip():
        raise InputError(f"--set {excerpt(text)} is not of the form section.key=value")
    section = _section(found[1])
    table, key, part = tables[section], _key(section, found[2]), found[3] or found[4]
    try:
        value = toml.value(found[5])
    except InputError as error:
        raise InputError(f"--set {section}.{key}: {error}") from None
    if section == "parameters" and key not in table:
        meant = spelt(key, names)
        same = [
            name for name in table if (spelt(name, names) == meant if meant in names else name.lower() == key.lower())
        ]
        key = spelt(key, same)
    if part is not None and part.isdigit():
        entries = table[key] if isinstance(table.get(key), list) else [table[key]] if key in table else []
        if int(part) >= len(entries):
            raise InputError(f"{section}.{key} has no entry {part}; indices count from 0")
        value = [value if i == int(part) else entry for i, entry in enumerate(entries)]
    elif part is not None:
        value = {**(table[key] if isinstance(table.get(key), dict) else {}), part.lower(): value}
    if key in _EXCLUSIVE.get(section, ()):
        for rival in _EXCLUSIVE[section] | {
            other for other, owner in _DEPENDS_ON.get(section, {}).items() if owner != key
        }:
            if not (rival == "period" and "stepper" in tables["system"]):  # whose T goes with any guess
                table.pop(rival, None)
    table[key] = _converted(section, key, value, folders)


def _converted(section: str, key: str, value: Any, folders: list[Path]) -> Any:
    name, kind = f"{section}.{key}", KEYS[section].get(key, "array")
    result: Any = None
    if kind == "point":
        kind = "path" if isinstance(value, str) and _names_file(value, folders) else "numbers"
    if kind in ("word", "words", "path"):
        result = _text(kind, value, folders)
    elif kind == "flag":
        result = {"true": True, "false": False}.get(str(value).lower())
    elif kind == "section":
        if isinstance(value, dict):
            result = {
                k.lower(): _section_entry(f"{name}.{k.lower()[:EXCERPT_LENGTH]}", entry) for k, entry in value.items()
            }
    elif section == "parameters" and isinstance(value, bool):
        result = value
    else:
        result = _shaped(kind, _numbers(name, value, 0))
    if result is None:
        raise InputError(f"{name} must be {_WANTED[kind]}, not {value!r:.60}")
    return result


def _names_file(text: str, folders: list[Path]) -> bool:
    """Whether the text is a path, and not a number written as an expression."""
    try:
        evaluate(text)
    except InputError:
        return bool(re.search(r"\.[A-Za-z]\w{1,3}\s*$", text)) or os.path.exists(_text("path", text, folders) or "")
    return False


def _section_entry(name: str, value: Any) -> Any:
    is_word = name.endswith(".direction")
    result = _text("word", value, []) if is_word else _shaped("number", _numbers(name, value, 0))
    if result is None:
        raise InputError(f"{name} must be {_WANTED['word' if is_word else 'number']}, not {value!r:.60}")
    return result


def _text(kind: str, value: Any, folders: list[Path]) -> Any:
    """The value as a word, words or an absolute path, sought in the `folders`. None if it is not of this kind."""
    words = value if isinstance(value, list) else [value]
    if not all(isinstance(word, str) and word.strip() and "\0" not in word for word in words):
        return None
    if kind == "words":
        return [word.strip() for word in words]
    if len(words) != 1:
        return None
    if kind == "word":
        return words[0].strip()
    spellings = [os.path.expanduser(word) for word in (words[0], words[0].replace("\\", "/"))]
    places = [os.path.abspath(folder / spelling) for folder in folders for spelling in spellings]
    return next((place for place in places if os.path.exists(place)), places[0])


def _shaped(kind: str, value: Any) -> Any:
    """The numbers as this kind holds them, or None if they are not of it."""
    shape = _shape(value)
    if kind in ("array", "numbers"):
        return value if shape is not None and (kind == "array" or len(shape) < 2) else None
    if shape not in ((), (1,)):
        return None
    number = value[0] if shape else value
    if kind == "count":
        return number if number >= 1 and number == int(number) else None
    if isinstance(number, str):
        return number
    return number if kind == "number" or number > 0 else None


def _shape(value: Any) -> tuple[int, ...] | None:
    """None if the lists are ragged."""
    if not isinstance(value, list):
        return ()
    first, *others = [_shape(entry) for entry in value] or [()]
    return None if first is None or any(other != first for other in others) else (len(value), *first)


def _numbers(name: str, value: Any, depth: int) -> Any:
    if isinstance(value, list) and depth < toml.MAX_DEPTH:
        return [_numbers(name, entry, depth + 1) for entry in value]
    if isinstance(value, str):
        if name in _MAY_BE_COMPLEX and (number := complex_input.number(value)) is not None:
            return str(number)  # which JSON can hold
        if name in _MAY_NAME_PARAMETERS and names_in(value):
            return value  # the system evaluates it, anew whenever they change
        try:
            return evaluate(value)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise InputError(f"{name} must hold finite numbers, not {value!r:.60}")
    return float(value) if abs(value) > 2**53 else value
