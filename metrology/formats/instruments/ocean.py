"""Text from Ocean Optics' programs: OOIBase32, SpectraSuite, OceanView and Jaz."""

import re
from collections.abc import Sequence
from dataclasses import replace

from metrology.errors import InputError
from metrology.formats import dates
from metrology.formats.datafile import DataFile
from metrology.formats.headers import Header
from metrology.formats.instruments.spectrum import saturation_warnings, settings_in, with_signal
from metrology.formats.table import Table
from metrology.formats.tables.delimited import text_source
from metrology.formats.tables.grid import Grid
from metrology.formats.text import Encoding

# The words between the arrows are translated; the arrows are not.
_MARKER = re.compile(r"\s*>{4,}[^<>]+<{4,}")
_JAZ_TITLES = {"W": "Wavelength", "D": "Dark", "R": "Reference", "S": "Sample", "P": "Processed"}
_AXES = {
    "pixel": Header("Pixel", "pixel", "px"),
    "wavenumber": Header("Wavenumber", "wavenumber", "cm⁻¹"),
    "raman": Header("Raman shift", "raman_shift", "cm⁻¹"),
    "micron": Header("Wavelength", "wavelength", "µm"),
    "wavelength": Header("Wavelength", "wavelength", "nm"),
    "gigahertz": Header("Frequency", "frequency", "GHz"),
}


def read(file: DataFile, encoding: Encoding, head: Sequence[str]) -> Table | None:
    start = next((n for n, line in enumerate(head, 1) if _MARKER.match(line)), None)
    if start is None:
        return None
    heading = "".join(head[:start])
    table = Grid(text_source(file, encoding, skip=start), file).whole()
    if len(table.headers) < 2 or not table.holds_numbers(0):
        raise InputError(
            f"{file.name}: is not in columns of wavelength and signal; export one spectrum a file"
        )
    titles = [_JAZ_TITLES.get(header.title, header.title) for header in table.headers[1:]]
    if len(titles) == 1 and titles[0].startswith("column"):
        titles = ["Signal"]
    headers = [_axis(heading), *(Header(title, title.casefold()) for title in titles)]
    table = replace(
        table,
        headers=headers,
        format="ocean",
        metadata=_settings(head[:start]),
        warnings=(*table.warnings, *_warnings(heading, len(table), file.name)),
    )
    if "Processed" in titles or len(titles) == 1:
        main = titles.index("Processed") + 1 if len(titles) > 1 else 1
        if re.search("absolute irradiance", head[0], re.IGNORECASE):
            headers[main] = Header("Irradiance", "irradiance", "µW/(cm²·nm)")
        return with_signal(table, main, raw=False)
    return table


def _axis(heading: str) -> Header:
    mode = re.search(r"^X-?Axis mode: *(.*)", heading, re.IGNORECASE | re.MULTILINE)
    stated = (axis for word, axis in _AXES.items() if mode and word in mode[1].casefold())
    return next(stated, _AXES["wavelength"])


def _settings(lines: Sequence[str]) -> dict[str, object]:
    found = settings_in(lines, dates.MONTH_FIRST if "OOIBase" in lines[0] else None)
    # In any language, SpectraSuite ends each setting with the serial number in brackets.
    serials = re.findall(r":.*\(([\w+-]*\d[\w+-]*)\)\s*$", "".join(lines), re.MULTILINE)
    return ({"serial": serials[0]} if len(serials) > 2 else {}) | found


def _warnings(heading: str, count: int, name: str) -> list[str]:
    warnings = saturation_warnings(heading, name)
    declared = re.search(r"p[ií]xel[^:\n]*: *(\d{3,7})\s*$", heading, re.IGNORECASE | re.MULTILINE)
    # Spliced spectra have more rows than they declare, so only fewer are suspect.
    if declared and count < int(declared[1]):
        warnings.append(f"{name}: has {count} of its {declared[1]} pixels, and may be cut short.")
    return warnings
