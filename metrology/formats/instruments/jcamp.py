"""JCAMP-DX spectra, versions 4 and 5, with one block or several."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from metrology.errors import InputError
from metrology.formats import dates, limits, numerals, units
from metrology.formats.datafile import DataFile
from metrology.formats.headers import parse_header
from metrology.formats.instruments import jcamp_data
from metrology.formats.instruments.spectrum import Column, cut_short, spectrum_table
from metrology.formats.table import Table
from metrology.formats.text import Encoding, read_bytes
from metrology.uncertainty import Array

_DATA_LABELS = ("XYDATA", "XYPOINTS")


@dataclass
class _Block:
    labels: dict[str, str] = field(default_factory=dict)
    data: list[jcamp_data.Line] = field(default_factory=list)

    def number(self, label: str, name: str, default: float | None = None) -> float:
        text = self.labels.get(label, "")
        found = numerals.readings(text)
        if found:
            return found.get("," if "," in text else ".", next(iter(found.values())))
        if default is None or text:
            raise InputError(f"{name}: ##{label} is missing or is not a number")
        return default


def read(file: DataFile, encoding: Encoding, head: Sequence[str]) -> Table | None:
    lines = [line.strip() for line in head if line.strip() and not line.startswith("$$")]
    if not (lines and re.match(r"##\s*(TITLE|JCAMP.?DX)\s*=", lines[0], re.IGNORECASE)):
        return None
    content = read_bytes(file.path, file.name, limits.MOST_INSTRUMENT_BYTES)
    blocks = _blocks(content.decode(encoding.name, "replace"), file.name)
    declared = sum(block.number("NPOINTS", file.name, 0) for block in blocks)
    limits.check_count(int(declared), limits.MOST_ROWS, "points", file.name)
    points = [_points(block, file.name) for block in blocks]
    x = points[0][0]
    columns = [_axis(blocks[0], x)]
    for block, (own_x, y) in zip(blocks, points, strict=True):
        if np.array_equal(own_x, x):
            columns.append(_signal(block, y))
    warnings = []
    if len(columns) <= len(blocks):
        warnings.append(f"{file.name}: blocks on other wavelengths than the first were left out.")
    if len(columns) > 2:
        columns[1:] = _told_apart(blocks, columns[1:])
    elif _is_ocean(blocks[0]) and columns[1].unit == "%" and np.nanmedian(columns[1].values) > 500:
        columns[1] = Column("Signal", "counts", columns[1].values)
    metadata = _metadata(blocks[0], file.name)
    return spectrum_table(file, "jcamp", columns, metadata, warnings=warnings)


def _blocks(text: str, name: str) -> list[_Block]:
    blocks, label = [_Block()], ""
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = line.partition("$$")[0].strip(" \t\x00\x1a")
        if line.startswith("##"):
            label, _, value = line[2:].partition("=")
            label = re.sub(r"[\s/_-]", "", label).upper()
            if label == "TITLE":
                limits.check_count(len(blocks), limits.MOST_COLUMNS, "blocks", name)
                blocks.append(_Block())
            blocks[-1].labels.setdefault(label, value.strip())
        elif line and label in _DATA_LABELS:
            blocks[-1].data.append((number, line))
    if not (spectra := [block for block in blocks if block.data]):
        raise InputError(
            f"{name}: has no ##XYDATA or ##XYPOINTS. Peak tables and NTUPLES are not read; "
            "export the spectrum itself"
        )
    if "END" not in spectra[-1].labels:
        raise cut_short(name)
    return spectra


def _points(block: _Block, name: str) -> tuple[Array, Array]:
    x_factor = block.number("XFACTOR", name, 1)
    form = block.labels.get("XYDATA", "")
    if "++" in form:
        count = int(block.number("NPOINTS", name))
        y, starts = jcamp_data.ordinates(block.data, count, name)
        x = np.linspace(block.number("FIRSTX", name), block.number("LASTX", name), len(y))
    else:
        x, y = jcamp_data.pairs(block.data, name).T
        x, starts = x * x_factor, []
        count = int(block.number("NPOINTS", name, len(y)))
    if len(y) != count or not count:
        raise InputError(f"{name}: declares {count} points but holds {len(y)}; it is damaged")
    _check_abscissae(x, [(index, stated * x_factor) for index, stated in starts], x_factor, name)
    return x, y * block.number("YFACTOR", name, 1)


def _check_abscissae(x: Array, starts: list[tuple[int, float]], factor: float, name: str) -> None:
    """Each line states its own x, rounded. They must agree with the even grid."""
    tolerance = 2 * abs(x[-1] - x[0]) / max(len(x) - 1, 1) + abs(factor)
    for index, stated in starts:
        if index < len(x) and abs(stated - x[index]) > tolerance:
            raise InputError(
                f"{name}: a line starts at x = {stated:g}, where FIRSTX and LASTX give "
                f"{x[index]:g}; export the spectrum as x and y pairs"
            )


def _axis(block: _Block, x: Array) -> Column:
    stated = block.labels.get("XUNITS", "")
    unit = units.known_symbol(stated) or parse_header(stated).unit
    unit = units.known_symbol(unit) or ("cm⁻¹" if "wavenumber" in stated.casefold() else "")
    if "raman" in block.labels.get("DATATYPE", "").casefold():
        return Column("Raman shift", unit, x)
    titles = {"length": "Wavelength", "wavenumber": "Wavenumber"}
    if title := titles.get(units.kind_of(unit) or ""):
        return Column(title, unit, x)
    return Column("x", unit or stated, x)


def _signal(block: _Block, y: Array) -> Column:
    stated = block.labels.get("YUNITS", "")
    if "%" in stated:
        title = re.sub(r"[%()\[\]]", "", stated).strip().capitalize()
        return Column(
            {"T": "Transmittance", "R": "Reflectance"}.get(title, title or "Signal"), "%", y
        )
    if not stated or stated.casefold().startswith("arbitrary"):
        return Column("Signal", "", y)
    if units.is_unit(stated):
        return Column("Signal", units.from_header(stated), y)
    header = parse_header(stated)
    return Column(header.key.replace("_", " ").capitalize() or "Signal", header.unit, y)


def _told_apart(blocks: Sequence[_Block], columns: Sequence[Column]) -> list[Column]:
    if _is_ocean(blocks[0]) and len(columns) == len(blocks):
        # SpectraSuite labels every block with the displayed quantity, but stores raw counts.
        described = [block.labels.get("SAMPLEDESCRIPTION", "").split()[:1] for block in blocks]
        titles = ["Sample", *("".join(words).capitalize() or "Block" for words in described[1:])]
        return [Column(t, "counts", c.values) for t, c in zip(titles, columns, strict=True)]
    later = enumerate(columns[1:], 2)
    return [columns[0], *(replace(each, title=f"{each.title} {n}") for n, each in later)]


def _is_ocean(block: _Block) -> bool:
    return "OCEANOPTICS" in block.labels.get("ORIGIN", "").upper()


def _metadata(block: _Block, name: str) -> dict[str, Any]:
    labels = block.labels
    written = (labels.get("LONGDATE") or labels.get("DATE") or "").strip()
    # The standard's short date starts with its year.
    if short := re.fullmatch(r"(\d\d)/ ?(\d\d?)/ ?(\d\d?)", written):
        written = f"{19 if int(short[1]) >= 69 else 20}{short[1]}-{short[2]}-{short[3]}"
    serials = (value for label, value in labels.items() if "SERIAL" in label)
    timed = _is_ocean(block) and numerals.is_number(labels.get(".ACQUISITIONTIME", ""))
    return {
        "title": labels.get("TITLE"),
        "instrument": labels.get("SPECTROMETERDATASYSTEM"),
        "serial": next(serials, None),
        "date": dates.settled(written) or dates.settled(written.partition(" ")[0]),
        "exposure_ms": timed and block.number(".ACQUISITIONTIME", name, 0),
    }
