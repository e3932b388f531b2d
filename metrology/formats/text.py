"""Bytes on disk to text."""

import codecs
from pathlib import Path

from metrology.errors import InputError

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, name: str) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{name}: no such file; check its name and folder") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error.strerror})") from error


def decode(content: bytes, name: str) -> str:
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    for encoding in marked or ["utf-8", "cp1252"]:
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise InputError(f"{name}: is not text in a known encoding; save it as UTF-8")


def read_text(path: Path, name: str) -> str:
    return decode(read_bytes(path, name), name)
