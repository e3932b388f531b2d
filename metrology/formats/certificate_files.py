"""Certificates from a DCC, a FidRadDB file or a table, told apart by content."""

from collections.abc import Iterable

from metrology.errors import InputError
from metrology.formats.certificate_table import certificates_in
from metrology.formats.datafile import DataFile
from metrology.formats.external import ExternalCertificate
from metrology.formats.fidraddb import is_fidraddb, read_fidraddb
from metrology.formats.text import read_bytes

_SNIFFED_BYTES = 256


def read_certificates(file: DataFile, *, confined: bool = False) -> Iterable[ExternalCertificate]:
    start = _start(file)
    if start.startswith("<"):
        from metrology.formats.dcc.reading import read_dcc

        return read_dcc(read_bytes(file.path, file.name), file)
    if is_fidraddb(start):
        return [read_fidraddb(file)]
    if start.startswith("%PDF"):
        raise InputError(
            f"{file.name}: a PDF cannot be read as results. Import its DCC, or a table that names "
            "it in the column `pdf`"
        )
    return certificates_in(file, confined=confined)


def _start(file: DataFile) -> str:
    """The first ASCII characters, whatever the encoding. A missing file is the reader's to tell."""
    if not file.path.is_file():
        return ""
    with file.path.open("rb") as stream:
        return stream.read(_SNIFFED_BYTES).decode("ascii", "ignore").replace("\0", "").lstrip()
