"""Bruker OPUS files: a directory of blocks, each a spectrum or a list of parameters."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from metrology.errors import InputError
from metrology.formats import dates
from metrology.formats.datafile import DataFile
from metrology.formats.instruments.spectrum import Column, cut_short, spectrum_table
from metrology.formats.table import Table
from metrology.uncertainty import Array

_REFERENCE = 2
_DATA, _DATA_STATUS, _INSTRUMENT = 0, 1, 2
_SINGLE_CHANNEL = 1
_PLAIN, _COMPACT = 0, 4
_MOST_BLOCKS, _MOST_PARAMETERS = 500, 1000
_RESULTS = {
    4: "Absorbance",
    5: "Transmittance",
    6: "Kubelka-Munk",
    10: "Raman",
    11: "Emission",
    12: "Reflectance",
    14: "Power",
    15: "Log reflectance",
    16: "ATR",
    17: "Photoacoustic",
}
_AXES = {"WN": ("Wavenumber", "cm⁻¹"), "MI": ("Wavelength", "µm"), "NM": ("Wavelength", "nm")}


@dataclass(frozen=True)
class _Block:
    """The bits of `code` say whose the block is, what it holds, and of which quantity."""

    code: int
    offset: int
    content: memoryview

    @property
    def beam(self) -> int:
        return self.code >> 2 & 3

    @property
    def holds(self) -> int:
        return self.code >> 4 & 63

    @property
    def quantity(self) -> int:
        """The upper two bits count channels."""
        return self.code >> 10 & 31

    @property
    def is_derivative(self) -> bool:
        return bool(self.code >> 17 & 3)

    @property
    def form(self) -> int:
        return self.code >> 19 & 7

    @property
    def identity(self) -> int:
        """What a spectrum shares with its status block."""
        return self.code & 0x7FC0F


@dataclass(frozen=True)
class _Spectrum:
    block: _Block
    status: dict[str, Any]
    y: Array

    @property
    def title(self) -> str:
        single = "Reference" if self.block.beam == _REFERENCE else "Sample"
        return _RESULTS.get(self.block.quantity, single)

    @property
    def grid(self) -> tuple[float, float, int]:
        return float(self.status["FXV"]), float(self.status["LXV"]), len(self.y)


def recognises(start: bytes) -> bool:
    return start.startswith(b"\n\n\xfe\xfe")


def read(file: DataFile, content: bytes) -> Table:
    """The signal is the latest result, such as an absorbance, else the sample's own spectrum."""
    try:
        blocks = list(_blocks(memoryview(content)))
        spectra = sorted(_spectra(blocks, len(content)), key=_precedence)
        if not spectra:
            raise InputError(
                f"{file.name}: holds no single spectrum. Interferograms and series are not read; "
                "extract the spectrum in OPUS"
            )
        main = spectra[0]
        axis = _AXES.get(main.status.get("DXU", ""), ("x", ""))
        axis = ("Raman shift", axis[1]) if main.title == "Raman" else axis
        columns = {"": Column(*axis, np.linspace(*main.grid))}
        for each in spectra:
            if each.grid == main.grid:
                columns.setdefault(each.title, Column(each.title, "", each.y))
        metadata = _metadata(blocks, main)
    except (struct.error, ValueError, KeyError, TypeError):
        raise cut_short(file.name) from None
    versions = sum(each.title == main.title for each in spectra)
    warning = f"{file.name}: holds {versions} {main.title.lower()} spectra; the last was read."
    warnings = [warning] if versions > 1 else []
    return spectrum_table(file, "opus", list(columns.values()), metadata, warnings=warnings)


def _blocks(content: memoryview) -> Iterator[_Block]:
    directory, room = struct.unpack_from("<II", content, 12)
    for entry in range(min(room, _MOST_BLOCKS)):
        code, words, offset = struct.unpack_from("<III", content, directory + 12 * entry)
        if not offset:
            return
        if offset + 4 * words > len(content):
            raise ValueError("a block ends beyond the file")
        yield _Block(code, offset, content[offset : offset + 4 * words])


def _parameters(block: _Block) -> dict[str, Any]:
    found: dict[str, Any] = {}
    offset = 0
    for _ in range(_MOST_PARAMETERS):
        if offset + 8 > len(block.content) or block.content[offset : offset + 3] == b"END":
            break
        name, kind, words = struct.unpack_from("<3sxHH", block.content, offset)
        value = bytes(block.content[offset + 8 : offset + 8 + 2 * words])
        if kind in (0, 1):
            found[name.decode("latin-1")] = struct.unpack_from("<d" if kind else "<i", value)[0]
        else:
            found[name.decode("latin-1")] = value.partition(b"\x00")[0].decode("latin-1")
        offset += 8 + 2 * words
    return found


def _spectra(blocks: list[_Block], file_size: int) -> Iterator[_Spectrum]:
    statuses = [(each, _parameters(each)) for each in blocks if each.holds == _DATA_STATUS]
    data = [block for block in blocks if _is_spectrum(block)]
    if sum(len(block.content) for block in data) > file_size:
        raise ValueError("blocks overlap")
    for block in data:
        own = [status for each, status in statuses if each.identity == block.identity]
        fitting = [status for status in own if 0 < status["NPT"] <= len(block.content) // 4]
        spectra = (_Spectrum(block, status, _values(block, status)) for status in fitting[:20])
        # Where a spectrum was processed again, its extremes tell which status is its own.
        if best := min(spectra, key=_misfit, default=None):
            yield best


def _is_spectrum(block: _Block) -> bool:
    known = block.quantity == _SINGLE_CHANNEL or block.quantity in _RESULTS
    single = block.form in (_PLAIN, _COMPACT) and not block.is_derivative
    return block.holds == _DATA and known and single


def _values(block: _Block, status: dict[str, Any]) -> Array:
    stored = np.frombuffer(block.content, "<i4" if status.get("DPF") == 2 else "<f4")
    count = status["NPT"]
    values = stored[-count:] if block.form == _COMPACT else stored[:count]
    return values.astype(float) * float(status.get("CSF", 1))


def _misfit(spectrum: _Spectrum) -> float:
    high, low = (float(spectrum.status.get(key, 0)) for key in ("MXY", "MNY"))
    return abs(spectrum.y.max() - high) + abs(spectrum.y.min() - low)


def _precedence(spectrum: _Spectrum) -> tuple[bool, bool, int]:
    block = spectrum.block
    return block.quantity not in _RESULTS, block.beam == _REFERENCE, -block.offset


def _metadata(blocks: list[_Block], main: _Spectrum) -> dict[str, Any]:
    instruments = [block for block in blocks if block.holds == _INSTRUMENT]
    instruments.sort(key=lambda block: block.beam == _REFERENCE)
    instrument = _parameters(instruments[0]) if instruments else {}
    return {
        "instrument": str(instrument.get("INS", "")),
        "serial": str(instrument.get("SRN", "")).strip(),
        "date": dates.settled(str(main.status.get("DAT", "")), dates.DAY_FIRST),
    }
