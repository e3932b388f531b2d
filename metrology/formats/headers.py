"""A column's header, split into a name and a unit."""

import re
from dataclasses import dataclass

from metrology.formats import units

_ALIASES = {
    "t": "temperature",
    "temp": "temperature",
    "λ": "wavelength",
    "lambda": "wavelength",
    "wl": "wavelength",
}
_BRACKETED = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\])")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/_, ]\s*)([^\s/_,]+)")


@dataclass(frozen=True)
class Header:
    """`key` is the name with no unit, letter case or punctuation; `title` is as written."""

    title: str
    key: str
    unit: str = ""


def parse_header(title: str) -> Header:
    """`wavelength_nm`, `Wavelength (µm)`, `T [°C]` and `t / s` each give a key and a unit."""
    name = title = title.strip()
    unit = ""
    if match := _BRACKETED.fullmatch(title):
        name, unit = match[1], units.symbol(match[2] or match[3] or "")
    elif (match := _SUFFIXED.fullmatch(title)) and (known := units.known_symbol(match[2])):
        name, unit = match[1], known
    key = re.sub(r"[\W_]+", "_", name.casefold()).strip("_")
    if key == "t" and units.kind_of(unit) == "time":
        key = "time"
    return Header(title, _ALIASES.get(key, key), unit)
