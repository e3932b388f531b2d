"""Optronic Laboratories' lamp and sphere certificates (.std)."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metrology.errors import InputError
from metrology.formats import dates, numerals, units
from metrology.formats.datafile import DataFile
from metrology.formats.headers import Header
from metrology.formats.table import Table
from metrology.formats.tables.delimited import text_source
from metrology.formats.tables.grid import Grid
from metrology.formats.text import Encoding

_NUMBER = r"\s*,\s*(\d+(?:\.\d*)?)"
# A title, a unit, a date, the first and last wavelength, and the step (0 when uneven).
_HEADING = re.compile(
    rf'\s*"([^"]*)"\s*,\s*"\s*\[([^"]*)\]\s*"\s*,\s*("[^"]*"|[^,]*){_NUMBER * 3}[\s,]*'
)


def read(file: DataFile, encoding: Encoding, head: Sequence[str]) -> Table | None:
    line = next((n for n, text in enumerate(head) if text.strip()), 0)
    heading = _HEADING.fullmatch(head[line][:1000]) if head else None
    if not heading:
        return None
    title, unit, date = heading[1], units.from_header(heading[2]), heading[3].strip('" ')
    first, last, step = map(float, heading.groups()[3:])
    table = Grid(text_source(file, encoding, skip=line + 1), file).whole()
    if len(table.headers) == 1 and step:
        wavelengths = [f"{each:.10g}" for each in first + step * np.arange(len(table))]
        table = replace(table, cells=[wavelengths, *table.cells])
    if len(table.cells) != 2:
        raise InputError(f"{file.name}: its rows should each hold a wavelength and a value")
    name = _quantity(unit)
    serial = re.search(r"S/N\s*:?\s*([\w-]+)", title)
    metadata = {
        "title": title.strip(),
        "source_serial": serial and serial[1],
        "date": dates.settled(date, dates.MONTH_FIRST),
    }
    ends = [numerals.readings(str(table.cells[0][row])).get(".") for row in (0, -1)]
    short = f"{file.name}: its rows do not run from {first:g} to {last:g} nm, as its heading says."
    return replace(
        table,
        headers=[Header("Wavelength", "wavelength", "nm"), Header(name, name.casefold(), unit)],
        format="optronic",
        metadata={key: value for key, value in metadata.items() if value},
        main=1,
        warnings=(*table.warnings, *([short] if set(ends) != {first, last} else [])),
    )


def _quantity(unit: str) -> str:
    if not re.match(r"[mµun]?W.*m", unit):
        return "Value"
    if not re.search(r"m(\^?-?2|²|⁻²)", unit):
        return "Value"
    return "Radiance" if "sr" in unit else "Irradiance"
