"""Text from Avantes' AvaSoft, versions 6 to 8."""

import re
from collections.abc import Sequence
from dataclasses import replace

from metrology.formats.datafile import DataFile
from metrology.formats.headers import Header
from metrology.formats.instruments.spectrum import settings_in, with_signal
from metrology.formats.table import Table
from metrology.formats.tables.delimited import text_source
from metrology.formats.tables.grid import Grid
from metrology.formats.text import Encoding

_UNITS_ROW = re.compile(r"\s*\[nm\]\s*[;\t]", re.IGNORECASE)
_SERIAL = re.compile(r"\b\d{7}[A-Z]\d\b")
_SAMPLE = ("sample", "scope", "probe", "échantillon", "muestra")
_BACKGROUND = ("dark", "ref", "reference", "dunkel", "referenz", "noir", "référence", "referencia")


def read(file: DataFile, encoding: Encoding, head: Sequence[str]) -> Table | None:
    units_row = next((n for n, line in enumerate(head[:40]) if _UNITS_ROW.match(line)), 0)
    heading = head[: max(units_row - 1, 0)]
    serial = _SERIAL.search("".join(heading))
    if not (serial or "measured with spectrometer" in "".join(heading)):
        return None
    table = Grid(text_source(file, encoding, skip=len(heading)), file).whole()
    headers = [replace(table.headers[0], key="wavelength"), *table.headers[1:]]
    metadata = ({"serial": serial[0]} if serial else {}) | settings_in(heading)
    table = replace(table, headers=headers, format="avantes", metadata=metadata)
    if len(headers) < 2:
        return table
    main = _main(headers)
    return with_signal(table, main, raw=headers[main].key in _SAMPLE)


def _main(headers: Sequence[Header]) -> int:
    """What AvaSoft worked out from the counts, else the sample's counts."""
    signals = [i for i in range(1, len(headers)) if headers[i].key not in _BACKGROUND]
    worked_out = [index for index in signals if headers[index].key not in _SAMPLE]
    with_unit = [index for index in worked_out if headers[index].unit.casefold() != "counts"]
    return (with_unit or worked_out[-1:] or signals or [1])[0]
