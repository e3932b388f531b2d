"""EMVA 1288 descriptor files, which list a measurement's images by exposure."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from metrology.errors import InputError
from metrology.formats.text import read_text

_HEAD_BYTES = 65_536
_FORMS = {"n": "n BITS WIDTH HEIGHT", "b": "b EXPOSURE_NS PHOTONS", "d": "d EXPOSURE_NS"}


@dataclass(frozen=True)
class ImageGroup:
    """Images taken alike. `photons` is None for a dark group."""

    line: int
    exposure_ms: float
    photons: float | None
    images: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Descriptor:
    bit_depth: int | None
    shape: tuple[int, int] | None
    groups: list[ImageGroup]


def is_descriptor(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES).replace(b"\0", b"").replace(b"\r", b"\n")
    return all(
        re.search(pattern, head, re.MULTILINE)
        for pattern in (rb"^[ \t]*[bd][ \t]+[0-9]", rb"^[ \t]*i[ \t]+\S")
    )


def read_descriptor(path: Path, name: str) -> Descriptor:
    bit_depth = shape = None
    groups: list[ImageGroup] = []
    for number, line in enumerate(read_text(path, name).splitlines(), 1):
        letter, rest = (*line.split(maxsplit=1), "", "")[:2]
        where = f"{name}, line {number}"
        if letter == "n":
            bits, columns, rows = map(int, _numbers(letter, rest, where))
            if not 1 <= bits <= 32:
                raise InputError(f"{where}: {bits} bits is not between 1 and 32")
            bit_depth, shape = bits, (rows, columns)
        elif letter in ("b", "d"):
            exposure_ns, *photons = _numbers(letter, rest, where)
            groups.append(ImageGroup(number, exposure_ns / 1e6, photons[0] if photons else None))
        elif letter == "i" and groups and rest:
            groups[-1].images.append(rest.strip())
        elif letter == "i":
            raise InputError(f"{where}: an image needs a path, and a 'b' or 'd' line before it")
        elif letter not in ("", "v", "l") and not letter.startswith("#"):
            raise InputError(f"{where}: '{letter[:20]}' is not one of v, n, b, d, i and #")
    for group in groups:
        if not group.images:
            raise InputError(f"{name}, line {group.line}: no 'i' line follows; list its images")
    return Descriptor(bit_depth, shape, groups)


def _numbers(letter: str, text: str, where: str) -> list[float]:
    form = _FORMS[letter]
    try:
        numbers = [float(word.replace(",", ".")) for word in text.split("#")[0].split()]
    except ValueError:
        numbers = []
    wanted = form.count(" ")
    if len(numbers) < wanted or not all(0 <= number < math.inf for number in numbers):
        raise InputError(f"{where}: '{letter} {text[:60]}' should read '{form}'")
    return numbers[:wanted]
