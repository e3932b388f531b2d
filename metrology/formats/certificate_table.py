"""Certificates as a table with one row per result."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from metrology.formats import units
from metrology.formats.datafile import DataFile
from metrology.formats.external import ExternalCertificate
from metrology.formats.reader import read_table
from metrology.formats.table import Table
from metrology.results.stated import StatedValue

_REQUIRED = ("number", "tag", "issuer", "quantity")
_TEXT = ("unit", "point_unit", "accreditation", "condition", "reference", "pdf", "file")
_NUMBERS = ("value", "U", "k", "point", "lower", "upper")
_OF_CERTIFICATE = ("tag", "date", "issuer", "due", "accreditation", "condition", "reference", "pdf")

Row = dict[str, Any]


def certificates_in(table: Table) -> Iterator[ExternalCertificate]:
    columns: dict[str, Any] = {name: table.text(name) for name in _REQUIRED}
    columns |= {name: table.text(name) for name in _TEXT if table.has(name)}
    columns |= {name: table.numbers(name, blanks=True) for name in _NUMBERS if table.has(name)}
    columns |= {name: table.dates(name) for name in ("date", "due")[: 1 + table.has("due")]}
    rows_of: dict[str, list[int]] = {}
    for index, number in enumerate(columns["number"]):
        rows_of.setdefault(number, []).append(index)
    for indices in rows_of.values():
        yield _certificate(table, {index: _row(table, columns, index) for index in indices})


def _row(table: Table, columns: dict[str, Any], index: int) -> Row:
    cells = {name: column[index] for name, column in columns.items()}
    row: Row = {n: float(x) if n in _NUMBERS else x for n, x in cells.items() if not _is_empty(x)}
    for name in (*_REQUIRED, "date"):
        if name not in row:
            raise table.error(index, f"'{name}' is empty; every row needs one")
    if ("value" in row) == ("file" in row):
        raise table.error(index, "give a `value`, or the `file` of a spectrum, but not both")
    if "U" in row and (row["U"] < 0 or row.get("k", 0) <= 0):
        raise table.error(index, f"U = {row['U']:g} must not be negative, and needs its `k`")
    if row.get("lower", -math.inf) >= row.get("upper", math.inf):
        raise table.error(index, f"lower = {row['lower']:g} is not below upper = {row['upper']:g}")
    if "condition" in row:
        row["condition"] = row["condition"].casefold().replace(" ", "-")
        if row["condition"] not in ("as-found", "as-left"):
            raise table.error(index, f"condition '{row['condition']}' is not as-found or as-left")
    return row


def _is_empty(cell: Any) -> bool:
    return cell is None or cell == "" or (isinstance(cell, float) and math.isnan(cell))


def _certificate(table: Table, rows: dict[int, Row]) -> ExternalCertificate:
    first = next(iter(rows))
    shared: Row = {"number": rows[first]["number"]}
    values, files = [], []
    for index, row in rows.items():
        for name in row.keys() & _OF_CERTIFICATE:
            if shared.setdefault(name, row[name]) != row[name]:
                message = f"{shared['number']} has the {name} '{shared[name]}' on an earlier row"
                raise table.error(index, f"{message}, and '{row[name]}' here")
        if "file" in row:
            files.append(_beside(table, index, row["file"]))
            values += _spectrum(read_table(DataFile(files[-1], row["file"])), row)
        else:
            values.append(_value(table, row))
    if "pdf" in shared:
        shared["pdf"] = _beside(table, first, shared["pdf"])
    where = f"{table.file.name}, line {table.lines[first]}"
    return ExternalCertificate(where=where, values=values, files=files, **shared)


def _value(table: Table, row: Row) -> StatedValue:
    unit = units.symbol(row.get("unit") or table.unit("value"))
    point_unit = ""
    if "point" in row:
        # An error or a correction is given at readings, which are in its own unit.
        own = unit if row["quantity"].casefold() in ("error", "correction") else ""
        point_unit = units.symbol(row.get("point_unit") or table.unit("point") or own)
    numbers = {name: row[name] for name in _NUMBERS if name in row}
    return StatedValue(row["quantity"], unit=unit, point_unit=point_unit, **numbers)


def _spectrum(spectrum: Table, row: Row) -> list[StatedValue]:
    """Wavelength and value, and optionally `U` or `U_pct`; else the row's U holds throughout."""
    wavelength = spectrum.numbers("wavelength_nm")
    name = "value" if spectrum.has("value") else spectrum.others("wavelength_nm", "U")[0]
    unit = units.symbol(row.get("unit") or spectrum.unit(name))
    values = spectrum.numbers(name, unit)
    expanded = [row.get("U")] * len(spectrum)
    if spectrum.has("U"):
        stated = spectrum.numbers("U")
        relative = spectrum.unit("U") == "%" and unit != "%"
        expanded = (stated * abs(values) / 100 if relative else stated).tolist()
    limits = {name: row[name] for name in ("lower", "upper") if name in row}
    return [
        StatedValue(row["quantity"], value, unit, each, row.get("k", 2.0), point, "nm", **limits)
        for point, value, each in zip(wavelength.tolist(), values.tolist(), expanded, strict=True)
    ]


def _beside(table: Table, index: int, name: str) -> Path:
    path = table.file.path.parent / name.replace("\\", "/")
    if not path.is_file():
        raise table.error(index, f"'{name}': no such file; paths are relative to this table")
    return path
