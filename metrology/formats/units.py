"""Units as labs spell them, and conversion between them.

Wavelengths, temperatures and times are in a small table, so that most sessions never pay for
loading Pint, which converts everything else.
"""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from metrology.errors import InputError
from metrology.uncertainty import Array

ZERO_CELSIUS_K = 273.15


@dataclass(frozen=True)
class _Unit:
    kind: str
    scale: float
    spellings: str
    offset: float = 0.0


_UNITS = {
    "nm": _Unit("length", 1.0, "nanometer nanometers nanometre nanometres"),
    "µm": _Unit("length", 1e3, "um μm micron microns micrometer micrometers micrometre"),
    "Å": _Unit("length", 0.1, "angstrom angstroms"),
    "mm": _Unit("length", 1e6, ""),
    "cm": _Unit("length", 1e7, ""),
    "m": _Unit("length", 1e9, ""),
    "cm⁻¹": _Unit("wavenumber", 1.0, "cm-1 1/cm cm^-1 /cm cm−1 cm^(-1)"),
    "K": _Unit("temperature", 1.0, "kelvin kelvins °k degk"),
    "mK": _Unit("temperature", 1e-3, ""),
    "°C": _Unit("temperature", 1.0, "c degc ºc ˚c ℃ celsius deg_c deg.c", ZERO_CELSIUS_K),
    "°F": _Unit("temperature", 5 / 9, "f degf ºf ℉ fahrenheit", ZERO_CELSIUS_K - 32 * 5 / 9),
    "ns": _Unit("time", 1e-3, ""),
    "µs": _Unit("time", 1.0, "us μs usec µsec microseconds"),
    "ms": _Unit("time", 1e3, "msec milliseconds"),
    "s": _Unit("time", 1e6, "sec second seconds"),
    "min": _Unit("time", 60e6, "minutes"),
    "h": _Unit("time", 3600e6, "hours"),
    "%": _Unit("ratio", 1.0, "pct percent %t %r"),
    "px": _Unit("pixels", 1.0, "pixel pixels"),
}
_SPELLINGS = {
    spelling.casefold(): symbol
    for symbol, unit in _UNITS.items()
    for spelling in (symbol, *unit.spellings.split())
}

_NO_UNIT = re.compile(
    r"[-–—/]*|a\.? ?u\.?|arb\w*\.?( ?u\w*\.?)?|rel(\.|ative)?|none|unitless|dimensionless", re.I
)
# The parts of radiometric units, by their spelling in lower case.
_PARTS = {
    part.casefold(): part
    for part in ("W", "mW", "µW", "uW", "nW", "m", "cm", "mm", "nm", "µm", "um", "sr", "cd")
}
_OTHER_WORDS = re.compile(
    r"[pnµμumk]?(?:w|watts?|v|a|j|lx|lm)|counts?|cts|dn|adu|lsb|ohms?|ω|lux|hz|deg|°|photons?|e"
    r"|months?|days?|years?|ppm|db|h?pa|mbar|m?rad|k?g|mg|od|rh",
    re.IGNORECASE,
)
_WORD = re.compile(r"[^\W\d_²³¹⁰-⁹]+|[°%]\w*")


def known_symbol(spelling: str) -> str | None:
    """The symbol of a wavelength, temperature or time unit in any letter case, else None."""
    return _SPELLINGS.get(spelling.replace(" ", "").casefold())


def symbol(spelling: str) -> str:
    """A unit as it is printed. Letter case counts: `S` is not `s`, and `F` is not `°F`."""
    spelling = spelling.strip()
    if spelling.casefold() in ("ohm", "ohms"):
        return "Ω"
    short = len(spelling) <= 2 and spelling.isascii() and spelling not in ("um", "us")
    return spelling if short else known_symbol(spelling) or spelling


def from_header(spelling: str) -> str:
    """The unit in a header or a row of units, where letter case may have been lost."""
    spelling = spelling.strip()
    if _NO_UNIT.fullmatch(spelling):
        return ""
    if re.fullmatch(r"% ?[^\W\d]{4,}", spelling):
        return "%"
    if spelling.upper() in ("DN", "ADU"):
        return spelling.upper()
    if spelling.casefold() == "counts":
        return "counts"
    words = _WORD.findall(spelling)
    # Only in a header that is all capitals can MW be taken for mW.
    mega = "MW" in words and not spelling.isupper()
    if len(words) > 1 and not mega and all(word.casefold() in _PARTS for word in words):
        return _WORD.sub(lambda word: _PARTS[word[0].casefold()], spelling)
    return symbol(spelling)


def is_unit(text: str) -> bool:
    """Whether the text is made of the units that labs use. It tells a unit from a name."""
    text = text.strip()
    if known_symbol(text) or (text and _NO_UNIT.fullmatch(text)):
        return True
    words = _WORD.findall(text)
    known = (known_symbol(w) or w.casefold() in _PARTS or _OTHER_WORDS.fullmatch(w) for w in words)
    return bool(words) and all(known) and not re.search(r"\d\d|^[02-9]", text)


def kind_of(unit: str) -> str | None:
    found = _UNITS.get(symbol(unit))
    return found.kind if found else None


def convert(values: ArrayLike, unit: str, wanted: str, *, difference: bool = False) -> Array:
    """Convert values. A `difference` (an error, an uncertainty) takes no temperature offset."""
    values = np.asarray(values, dtype=float)
    unit, wanted = symbol(unit), symbol(wanted)
    if unit == wanted:
        return values
    if {unit, wanted} == {"%", "1"}:
        return values / 100 if unit == "%" else values * 100
    if unit in _UNITS and wanted in _UNITS:
        have, want = _UNITS[unit], _UNITS[wanted]
        if have.kind == want.kind:
            shift = 0.0 if difference else have.offset - want.offset
            return (values * have.scale + shift) / want.scale
        if {have.kind, want.kind} == {"length", "wavenumber"} and not difference:
            with np.errstate(divide="ignore", over="ignore"):
                return 1e7 / (values * have.scale) / want.scale
    return values * _pint_factor(unit, wanted)


def _pint_factor(unit: str, wanted: str) -> float:
    try:
        have, want = (_registry().parse_units(_for_pint(text)) for text in (unit, wanted))
        # Pint takes the steradian for 1, which would let a radiance pass for an irradiance.
        if ("steradian" in str(have)) == ("steradian" in str(want)):
            return float(_registry().Quantity(1.0, have).to(want).magnitude)
    except Exception as error:  # Pint's parser raises many built-in types on odd text.
        raise InputError(f"the unit '{unit}' cannot be converted to '{wanted}'") from error
    raise InputError(f"the unit '{unit}' cannot be converted to '{wanted}'")


def _for_pint(unit: str) -> str:
    """Spellings such as `uW/cm2-sr-nm` and `W m-2 nm-1` in Pint's grammar."""
    if len(unit) > 80 or re.search(r"\d{3}|(\*\*|\^)[^a-zA-Z]*(\*\*|\^)", unit):
        raise ValueError(unit)
    unit = unit.replace("·", " ").replace("−", "-").replace("°C", "K")
    unit = re.sub(r"[Ww]atts?", "W", unit.replace("⋅", " ").replace("μ", "µ"))
    unit = re.sub(r"(?<=[a-zA-Z\d²])\.(?=[a-zA-Zµ])", " ", unit)
    # In `W/m2 nm`, everything after the only stroke divides.
    unit = re.sub(r"^([^/()]+)/((?!.*(?:-\d|⁻))[^/()]+)$", r"\1/(\2)", unit)
    unit = re.sub(r"/([^/()]*[a-zA-Z\d²]-[a-zA-Zµ][^/()]*)$", r"/(\1)", unit)
    unit = re.sub(r"(?<=[a-zA-Z\d²])-(?=[a-zA-Zµ])", " ", unit)
    return re.sub(r"(?<=[a-zA-Z])(-?\d)", r"**\1", unit)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
