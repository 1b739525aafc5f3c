"""TOML as people type it."""

import re
import tomllib
from typing import Any

from newtori.errors import InputError, excerpt
from newtori.log import log

MAX_LENGTH = 2**20
MAX_REPAIRS = 200
MAX_DEPTH = 8

_QUOTES = str.maketrans(dict.fromkeys("“”„«»", '"') | dict.fromkeys("‘’", "'"))
_FENCE = re.compile(r"\s*```\w*\s*")
_SECTIONS = "system|parameters|torus|guess|solver|continuation"
# What a mistyped section or setting starts with, and a title does not.
_SETTING = re.compile(rf"(?i)\W*({_SECTIONS})(\.\w|\s*[])}}]|\s+\w+\s*=|\W*$)|\s*[\w.]+\s*:\s*[-+.\de]+\s*$")
_ASSIGNMENT = re.compile(r"""\s*([\w.\- ]+?)\s*=\s*((?:"[^"]*"|'[^']*'|[^#"'])*?)\s*;?\s*(?:#.*)?""")


def parse(text: str, name: str) -> dict[str, Any]:
    """Beyond strict TOML: a title, a code fence, typographic quotes, and what `value` accepts."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{name} is longer than {MAX_LENGTH} characters, so it is no case file")
    lines = text.split("\n")
    repaired: set[int] = set()
    while True:
        try:
            tables = tomllib.loads("\n".join(lines) + "\n")
            break
        except (RecursionError, OverflowError):
            raise InputError(f"{name} is nested too deeply") from None
        except ValueError as error:
            place = re.search(r"\(at line (\d+)", str(error))
            if not place:
                raise InputError(f"{name} is not valid TOML: {str(error)[:200]}") from None
            at = int(place[1]) - 1
            better = None if at in repaired or len(repaired) > MAX_REPAIRS else _repair(lines, at)
            if better is None:
                shown = excerpt(text.split("\n")[at].strip(), 60)
                raise InputError(f"{name}, line {at + 1}: {str(error).split(' (at ')[0][:200]} in {shown}") from None
            lines[at] = better
            repaired.add(at)
    for at, line in enumerate(text.split("\n")):
        if at in repaired and not lines[at] and not _FENCE.fullmatch(line):
            log.warning("%s, line %d is no setting, and is taken for a title: %s", name, at + 1, excerpt(line))
    return tables


def _repair(lines: list[str], at: int) -> str | None:
    line = re.sub(r"\s{20,}", " ", lines[at].translate(_QUOTES))  # long runs would make the match below slow
    if _FENCE.fullmatch(line):
        return ""
    is_above_settings = not any(re.match(r"\s*(\[|[\w-]+\.[\w.-]+\s*=)", earlier) for earlier in lines[: at + 1])
    found = _ASSIGNMENT.fullmatch(line) if len(line) < 10_000 else None
    if is_above_settings and (not found or " " in found[1]):
        return None if _SETTING.match(line) else ""
    if found and found[2]:
        return f"{found[1]} = {_spelt(found[2], 0)}"
    return line if line != lines[at] else None


def value(text: str) -> Any:
    """A TOML value, or one whose words and arithmetic lack their quotes, as in [True, .5, 2*pi]."""
    try:
        return tomllib.loads(f"value = {_spelt(text.translate(_QUOTES), 0)}")["value"]
    except ValueError:
        raise InputError(f"{excerpt(text)} is not a value") from None


def _spelt(text: str, depth: int) -> str:
    """In strict TOML."""
    text = text.strip()
    if depth > MAX_DEPTH:
        raise InputError(f"{excerpt(text)} is nested too deeply")
    if text[:1] + text[-1:] in ("[]", "{}"):
        items = [item.partition("=") if text[0] == "{" else ("", "", item) for item in _items(text[1:-1])]
        return text[0] + ", ".join(key + sign + _spelt(item, depth + 1) for key, sign, item in items) + text[-1]
    if text.lower() in ("true", "false"):
        return text.lower()
    if re.fullmatch(r"[-+]?(0|[1-9]\d{0,30})(\.\d+)?([eE][-+]?\d+)?", text, re.ASCII):
        return text
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    elif text[:1] in ("[", "{", '"', "'"):
        return text  # unbalanced, which the parser will say
    return '"' + "".join(c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text) + '"'


def _items(text: str) -> list[str]:
    items, depth = [""], 0
    for token in re.findall(r"""(?s)"[^"]*"|'[^']*'|.""", text):
        depth += (token in ("[", "{", "(")) - (token in ("]", "}", ")"))
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return items if items[-1].strip() else items[:-1]
