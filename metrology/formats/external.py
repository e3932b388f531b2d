"""A certificate that someone else issued, whatever file it came in."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from metrology.results.stated import StatedValue


@dataclass(frozen=True)
class Item:
    """`identifiers` are the names that may be its tag or serial number, the likeliest tag first."""

    identifiers: Sequence[str]
    name: str
    manufacturer: str = ""
    model: str = ""
    serial: str = ""


@dataclass(frozen=True)
class ExternalCertificate:
    """`where` names its file and line, for messages.

    `reference` is the standard that the issuer used, where the file says: a change of it can
    pass for drift. `files` are kept with the record. A file that does not know our tags has
    an empty `tag`, and describes its `item` instead. It is `void` when the file says that it
    has been superseded or withdrawn.
    """

    where: str
    number: str
    tag: str
    date: datetime.date
    issuer: str
    values: Sequence[StatedValue]
    due: datetime.date | None = None
    accreditation: str = ""
    condition: str = "as-found"
    reference: str = ""
    pdf: Path | None = None
    files: Sequence[Path] = ()
    item: Item | None = None
    warnings: Sequence[str] = ()
    void: bool = False
