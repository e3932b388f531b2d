"""An xlsx workbook's rows. Calamine reads the values; `sheet_scan` finds what it leaves out."""

import datetime
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from metrology.errors import InputError, MetrologyError, suggestion
from metrology.formats import numerals
from metrology.formats.datafile import DataFile
from metrology.formats.tables.cells import NUMBER, Row, Source
from metrology.formats.tables.grid import layout_of
from metrology.formats.tables.sheet_scan import SheetScan, Workbook


def workbook_source(file: DataFile) -> Source:
    """The sheet that `file` names, else the first that holds a table."""
    from python_calamine import CalamineWorkbook

    with _damage_reported(file.name), zipfile.ZipFile(file.path) as archive:
        workbook = Workbook(archive, file.name)
        with file.path.open("rb") as stream:
            values = CalamineWorkbook.from_filelike(stream)

        def load(title: str) -> Source:
            scan = workbook.scan(title)
            return _source(values.get_sheet_by_name(title), scan, file)

        if file.sheet is not None:
            return load(_named(file, list(workbook.sheets)))
        titles = workbook.visible or list(workbook.sheets)
        if len(titles) == 1:
            return load(titles[0])
        ranks = {title: _rank(load(title), file) for title in titles}
        best = [title for title in titles if ranks[title] == max(ranks.values())]
        source = load(best[0])
    if len(best) == 1:
        return source
    warning = (
        f"{file.name}: the sheet '{best[0]}' was read, and not '{best[1]}'. "
        f'For another, give sheet = "{best[1]}".'
    )
    return replace(source, warnings=(warning,))


@contextmanager
def _damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except (MetrologyError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A panic in Calamine's Rust is not an Exception.
        raise InputError(
            f"{name}: is not a sound xlsx workbook; save it again as .xlsx or CSV"
        ) from error


def _named(file: DataFile, titles: list[str]) -> str:
    for title in titles:
        if title.strip().casefold() == str(file.sheet).strip().casefold():
            return title
    if str(file.sheet).isdecimal() and 1 <= int(str(file.sheet)) <= len(titles):
        return titles[int(str(file.sheet)) - 1]
    hint = suggestion(str(file.sheet), titles)
    raise InputError(f"{file.name}: there is no sheet '{file.sheet}'; {hint}")


def _rank(source: Source, file: DataFile) -> int:
    """2 for a table, 1 for notes, 0 for nothing."""
    try:
        layout = layout_of(source, file)
    except InputError:
        return 0
    return 2 if layout.recognised or layout.pattern.count(NUMBER) > 1 else 1


def _source(sheet: Any, scan: SheetScan, file: DataFile) -> Source:
    if sheet.start is None:
        return Source(lambda _: iter(()), "\t", "xlsx", 0)
    mark = file.decimal or _mark_in_text(sheet)
    return Source(partial(_rows, sheet, scan, mark), "\t", "xlsx", sheet.height)


def _mark_in_text(sheet: Any) -> str:
    """Numbers that are stored as text may have decimal commas."""
    texts = (cell for row in sheet.iter_rows() for cell in row if isinstance(cell, str))
    commas = "\n".join(cell.strip() for cell in texts if "," in cell)
    return "," if numerals.proven_marks(commas) == {","} else "."


def _rows(sheet: Any, scan: SheetScan, mark: str, _passed: int) -> Iterator[Row]:
    """Calamine starts at the sheet's first row, but at the first column that is filled."""
    first_column = sheet.start[1]
    for line, values in enumerate(sheet.iter_rows(), 1):
        cells = [_as_text(value, mark) for value in values]
        for column in scan.percentages.get(line, ()):
            index = column - first_column
            if 0 <= index < len(cells) and isinstance(values[index], float):
                cells[index] = _as_text(float(f"{values[index] * 100:.15g}"), mark) + "%"
        for column, error in scan.errors.get(line, ()):
            if 0 <= column - first_column < len(cells):
                cells[column - first_column] = error
        yield line, cells


def _as_text(value: Any, mark: str) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 1e16:
            return str(int(value))
        text = repr(value).replace(".", mark)
        # A true number is never ambiguous, and an exponent shows that 1,234 has no thousands.
        return (
            f"{text}e0" if mark == "," and len(set(numerals.readings(text).values())) > 1 else text
        )
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)
