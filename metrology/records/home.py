"""Which folder keeps the files of a lab on a server.

A copy of that folder reaches the same database. Its work would be recorded there while the raw
data and PDFs stayed in the copy, to be lost with it.
"""

import json
import tempfile
from pathlib import Path

from metrology.errors import LabError
from metrology.records.filestore import write_whole

HOME_NAME = ".home.json"


def mark_home(folder: Path, database: str) -> None:
    write_whole(folder / HOME_NAME, json.dumps(_mark(folder, database)).encode())


def claim_home(folder: Path, database: str) -> None:
    """Refuse a copy whose original is still there; follow a move. Call it under the write lock."""
    mark = _read_mark(folder)
    if mark == _mark(folder, database):
        return
    if mark.get("database") == database:
        home = Path(str(mark.get("folder")))
        if _read_mark(home) == mark and not _same_folder(folder, home):
            raise LabError(
                f"{folder} is a copy of {home} and shares its database, so files stored here "
                "would be missing there. Work in that folder, or rename it if this one replaces "
                "it. For a separate lab, use `metrology backup` and `metrology restore`"
            )
    mark_home(folder, database)


def _mark(folder: Path, database: str) -> dict[str, str]:
    return {"folder": str(folder.resolve()), "database": database}


def _read_mark(folder: Path) -> dict[str, str]:
    try:
        mark = json.loads((folder / HOME_NAME).read_bytes())
    except (OSError, ValueError):
        return {}
    return mark if isinstance(mark, dict) else {}


def _same_folder(folder: Path, other: Path) -> bool:
    """By trial, since two mounts of one share need not agree on device or inode."""
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".") as probe:
        return (other / Path(probe.name).name).exists()
