"""Tables and images written for the user. The file's suffix picks the format."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TextIO

import numpy as np

from metrology.errors import InputError
from metrology.results.plain import plain, to_json

Cells = Iterable[Sequence[Any]]


def csv_text(columns: Mapping[str, Any]) -> str:
    stream = io.StringIO()
    _write_csv(stream, list(columns), _by_row(columns))
    return stream.getvalue()


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    """As JSON it is one list per column, like a table of a result."""
    if path.suffix.lower() == ".json":
        path.write_text(to_json(columns), encoding="utf-8")
    else:
        _write_cells(path, "table", list(columns), _by_row(columns))


def write_rows(path: Path, title: str, names: Sequence[str], rows: Iterable[Mapping]) -> int:
    """Stream rows to a file that appears whole or not at all. Gives their number."""
    cells = ([plain(row.get(name)) for name in names] for row in rows)
    return _write_cells(path, title, names, cells)


def _write_cells(path: Path, title: str, names: Sequence[str], cells: Cells) -> int:
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".xlsx", ".json"):
        raise InputError(f"{path.name}: a table is written as .csv, .xlsx or .json")
    if not path.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist; create it first")
    with TemporaryDirectory(dir=path.parent, prefix=".writing-") as folder:
        scratch = Path(folder, path.name)
        if suffix == ".xlsx":
            count = _write_xlsx(scratch, title, names, cells)
        else:
            with scratch.open("w", encoding="utf-8", newline="") as stream:
                if suffix == ".csv":
                    count = _write_csv(stream, names, cells)
                else:
                    count = _write_json(stream, title, names, cells)
        scratch.replace(path)
    return count


def _by_row(columns: Mapping[str, Any]) -> Cells:
    return zip(*(plain(values) for values in columns.values()), strict=True)


def _write_csv(stream: TextIO, names: Sequence[str], rows: Cells) -> int:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, names))
    count = 0
    for row in rows:
        writer.writerow(map(_inert, row))
        count += 1
    return count


def _write_json(stream: TextIO, title: str, names: Sequence[str], rows: Cells) -> int:
    stream.write(f"{{{to_json(title)}: [")
    count = 0
    for count, row in enumerate(rows, 1):
        stream.write(",\n"[count == 1 :] + to_json(dict(zip(names, row, strict=True))))
    stream.write("\n]}\n")
    return count


def _write_xlsx(path: Path, title: str, names: Sequence[str], rows: Cells) -> int:
    from xlsxwriter import Workbook

    with Workbook(path, {"constant_memory": True, "tmpdir": str(path.parent)}) as book:
        sheet = book.add_worksheet(title)
        sheet.freeze_panes(1, 0)
        sheet.set_column(0, max(len(names) - 1, 0), 16)
        bold = book.add_format({"bold": True})
        for count, row in enumerate(chain([names], rows)):
            for column, cell in enumerate(row):
                # `write` would take text that starts with = or {= for a formula.
                write = sheet.write_string if isinstance(cell, str) else sheet.write
                if cell != "" and write(count, column, cell, None if count else bold):
                    raise InputError(f"{path.name}: too much for one sheet; write .csv instead")
    return count


def write_images(path: Path, images: Mapping[str, np.ndarray]) -> None:
    """An .npz holds all images by name. Otherwise the first goes to `path`, the rest beside it."""
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".npy", ".tif", ".tiff"):
        raise InputError(f"{path.name}: images are written as .npz, .npy or .tif")
    if suffix == ".npz":
        with path.open("wb") as stream:
            np.savez(stream, allow_pickle=False, **images)
        return
    for index, (name, image) in enumerate(images.items()):
        with (path.with_stem(f"{path.stem}_{name}") if index else path).open("wb") as stream:
            if suffix == ".npy":
                np.save(stream, image)
            else:
                import tifffile

                tifffile.imwrite(stream, image, photometric="minisblack")


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell[:1] in tuple("=+-@\t\r") else cell
