"""The one table reader."""

import csv
import io
from collections import Counter
from dataclasses import replace

from metrology.errors import InputError, suggestion
from metrology.formats.datafile import DataFile
from metrology.formats.headers import Header, parse_header
from metrology.formats.table import Table
from metrology.formats.text import read_text

Row = tuple[int, list[str]]


def read_table(file: DataFile) -> Table:
    rows = _rows(read_text(file.path, file.name), file.name)
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows]
    if not rows:
        raise InputError(f"{file.name}: the file is empty")
    width = Counter(filled).most_common(1)[0][0]
    start = next(index for index, count in enumerate(filled) if count >= width)
    titles, body = rows[start][1], rows[start + 1 :]
    if all(_is_number(cell) for cell in titles):
        titles, body = [f"column {number + 1}" for number in range(len(titles))], rows[start:]
    if not body:
        raise InputError(f"{file.name}: there are no rows under the header")
    for line, cells in body:
        if any(cell.strip() for cell in cells[len(titles) :]):
            raise InputError(f"{file.name}, line {line}: has more cells than the header")
    columns = [
        [cells[index] if index < len(cells) else "" for _, cells in body]
        for index in range(len(titles))
    ]
    headers = _renamed([parse_header(title) for title in titles], file)
    return Table(file, headers, columns, [line for line, _ in body], tuple(file.columns))


def _rows(text: str, name: str) -> list[Row]:
    delimiter = max(",;\t", key=text.count)
    if delimiter in text:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        try:
            rows = [(reader.line_num, cells) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{name}, line {reader.line_num}: {error}") from error
    else:
        rows = [(number, line.split()) for number, line in enumerate(text.splitlines(), 1)]
    return [row for row in rows if "".join(row[1]).strip() and not row[1][0].startswith("#")]


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _renamed(headers: list[Header], file: DataFile) -> list[Header]:
    titles = [header.title for header in headers]
    renamed = list(headers)
    for ours, theirs in file.columns.items():
        if theirs not in titles and theirs not in range(1, len(titles) + 1):
            hint = suggestion(str(theirs), titles)
            raise InputError(f"{file.name}: there is no column '{theirs}'; {hint}")
        index = theirs - 1 if isinstance(theirs, int) else titles.index(theirs)
        header = parse_header(ours)
        renamed[index] = replace(header, unit=header.unit or headers[index].unit)
    return renamed
