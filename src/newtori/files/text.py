"""The one place that decodes a user's text."""

import codecs
import re
from pathlib import Path

from newtori.errors import InputError, excerpt

PROBE_BYTES = 4096

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
_ODD_SPACE = re.compile("[\v\f\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_SIGNATURES = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"\x1f\x8b": "gzip-compressed",
    b"\x89HDF": "an HDF5 file",
    b"{\\rtf": "rich text",
}


def read_text(path: Path, what: str) -> str:
    """The text of a file, with plain spaces and "\\n" line ends. `what` names the file's role in messages."""
    try:
        with open(path, "rb") as file:
            data = file.read(PROBE_BYTES)
            encoding = _encoding(data)
            _require_text(data, _decode(data, encoding), path, what)  # before reading gigabytes
            data += file.read()
    except FileNotFoundError:
        raise InputError(f"The {what} {path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"The {what} {path} is a directory. Name a file inside it.") from None
    except OSError as error:
        raise InputError(f"Cannot read the {what} {excerpt(str(path), 200)}: {error.strerror}.") from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"The name of the {what}, {excerpt(str(path))}, is not a valid path.") from None
    text = _decode(data, encoding)
    _require_text(data, text, path, what)
    text = text.rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))


def _encoding(head: bytes) -> str:
    for name in _WIDE_ENCODINGS:
        if head.startswith("\ufeff".encode(name)):
            return name
    if b"\0" not in head:
        return "utf-8"

    # Without a mark, the right width and byte order is the one that gives the most ASCII.
    def legible(name: str) -> int:
        return sum(" " <= letter <= "~" or letter in "\t\r\n" for letter in head.decode(name, "replace"))

    best = max(_WIDE_ENCODINGS, key=legible)
    return best if 2 * legible(best) >= len(head.decode(best, "replace")) else "utf-8"


def _decode(data: bytes, encoding: str) -> str:
    if encoding != "utf-8":
        return data.removesuffix(b"\x1a" if len(data) % 2 else b"").decode(encoding, "replace")
    text = data.removeprefix(codecs.BOM_UTF8).decode("utf-8", "surrogateescape")
    # Byte by byte, so that a legacy comment does not garble UTF-8 elsewhere in the file.
    return text if text.isascii() else _STRAY_BYTE.sub(_legacy_letter, text)


def _legacy_letter(stray: re.Match[str]) -> str:
    byte = stray[0].encode("utf-8", "surrogateescape")
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def _require_text(data: bytes, text: str, path: Path, what: str) -> None:
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"The {what} {path} is {kind}. Save it as plain text.")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"The {what} {path} is binary or damaged: line {line} holds {control[0]!r}. Save it as text.")
