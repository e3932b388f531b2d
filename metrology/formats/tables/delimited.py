"""A text file's rows."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice, repeat

from metrology.errors import InputError
from metrology.formats import limits
from metrology.formats.datafile import DataFile
from metrology.formats.tables.cells import Batch, Row, Source, is_remark
from metrology.formats.tables.separators import (
    ONE_COLUMN,
    SPACES,
    WIDE_GAP,
    WIDE_GAPS,
    find_delimiter,
)
from metrology.formats.text import Encoding, count_lines, open_bytes

_FORMATS = {",": "csv", ";": "csv", "\t": "tsv"}
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 600, 400_000
_OPEN_QUOTE = re.compile(r'[,;|\t] *"[^"]*$')
_SPACED_CELL = re.compile(r'"([^"]*)"|([^ \t\n]+)')
_NO_NUMBER_FIRST = re.compile(r"\n(?! *[-+]?\.?[0-9])")
_CONTROLS = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")


def text_source(file: DataFile, encoding: Encoding, skip: int = 0) -> Source:
    """`skip` lines are passed over: an instrument's own heading."""
    with open_bytes(file.path, file.name) as stream, encoding.open(stream) as text:
        _check_is_text(text.read(4000), file.name)
        text.seek(0)
        line_count = count_lines(text, file.name)
        text.seek(0)
        sample = _sample(islice(text, skip, None))
    if sample and (stated := re.fullmatch(r'"?sep=([^\w"])"?[,;\s]*', sample[0], re.IGNORECASE)):
        delimiter, skip = stated[1], skip + 1
    else:
        delimiter = find_delimiter(sample, file)
    doubts = [f"{file.name}, {encoding.doubt}. If that is wrong, save the file as UTF-8."]
    return Source(
        partial(_rows, file, encoding, delimiter, skip),
        SPACES if delimiter == WIDE_GAPS else delimiter,
        _FORMATS.get(delimiter, "text"),
        line_count,
        tuple(doubts if encoding.doubt else ()),
        partial(_plain_batches, file, encoding, delimiter),
    )


def _sample(lines: Iterable[str]) -> list[str]:
    sample, size = [], 0
    for line in islice(lines, _SAMPLE_LINES):
        sample.append(line.replace("\x00", "").rstrip("\n"))
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(sample) > 3:
            break
    return sample


def _check_is_text(start: str, name: str) -> None:
    if len(_CONTROLS.findall(start)) > 2 + len(start) / 200 or start.startswith("%PDF"):
        raise InputError(
            f"{name}: is not a table or a spectrum in a known format; export it as CSV or text"
        )
    if re.match(r"\s*(<[?!a-zA-Z]|\{\s*\")", start):
        raise InputError(f"{name}: holds XML, HTML or JSON, not a table; export it as CSV")


def _rows(
    file: DataFile, encoding: Encoding, delimiter: str, skip: int, passed: int
) -> Iterator[Row]:
    skip = max(skip, passed)
    with open_bytes(file.path, file.name) as stream, encoding.open(stream) as text:
        lines = map(_tidy, islice(text, skip, None))
        if delimiter in (SPACES, WIDE_GAPS, ONE_COLUMN):
            for number, line in enumerate(lines, skip + 1):
                yield number, _split(line, delimiter)
        else:
            yield from _csv_rows(lines, delimiter, skip, file.name)


def _plain_batches(
    file: DataFile, encoding: Encoding, delimiter: str, line: int, width: int, size: int
) -> Iterator[Batch]:
    """Stops a batch before anything irregular, and before the end, where notes may be."""
    with open_bytes(file.path, file.name) as stream, encoding.open(stream) as text:
        lines = islice(text, line - 1, None)
        held = None
        while len(batch := list(islice(lines, size))) == size:
            columns = _plain_columns(batch, delimiter, width)
            if columns is None:
                return
            if held:
                yield range(line, line + size), held
                line += size
            held = columns


def _plain_columns(lines: list[str], delimiter: str, width: int) -> list[list[str]] | None:
    text = "".join(lines)
    if not text.isascii() or any(mark in text for mark in '"\x00\x1a'):
        return None
    if _NO_NUMBER_FIRST.search("\n" + text.removesuffix("\n")):
        return None
    if delimiter in (SPACES, ONE_COLUMN):
        widths, cells = set(map(len, map(str.split, lines))), text.split()
    elif delimiter == WIDE_GAPS:
        return None
    else:
        widths = {count + 1 for count in set(map(str.count, lines, repeat(delimiter)))}
        cells = text.removesuffix("\n").replace("\n", delimiter).split(delimiter)
        if " " in text or "\t" in text:
            cells = list(map(str.strip, cells))
    return [cells[index::width] for index in range(width)] if widths == {width} else None


def _tidy(line: str) -> str:
    if line[0] in "0123456789" and "\x00" not in line and "\x1a" not in line:
        return line
    # Fixed-width exports pad with NULs, DOS ends with Ctrl-Z, and joined files keep their marks.
    line = line.replace("\x00", "").replace("\x1a", "").lstrip("\ufeff")
    return line.replace('"', "") if is_remark(line) and _OPEN_QUOTE.search(line) else line


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == ONE_COLUMN:
        return [line.strip().removeprefix('"').removesuffix('"')]
    if delimiter == WIDE_GAPS:
        return WIDE_GAP.split(line.strip())
    if '"' in line or not line.isascii():
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    return line.split()


def _csv_rows(lines: Iterator[str], delimiter: str, skip: int, name: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = skip + 1
    try:
        for cells in reader:
            following = skip + reader.line_num + 1
            if following > number + 1:
                _check_quotes(cells, delimiter, f"{name}, line {number}")
            yield number, cells
            number = following
    except csv.Error as error:
        raise InputError(
            f"{name}, line {number}: a cell is longer than {csv.field_size_limit():,} "
            "characters; look for a quotation mark that is not closed"
        ) from error


def _check_quotes(cells: list[str], delimiter: str, where: str) -> None:
    """A cell may hold line breaks, but an unclosed quote would swallow the rows below it."""
    limits.check_count(len(cells), limits.MOST_COLUMNS, "columns", where)
    for cell in filter(lambda cell: "\n" in cell, cells):
        tight = len(re.findall(rf"{re.escape(delimiter)}(?! )", cell))
        if tight >= max(2, len(cells) - 1):
            raise InputError(f"{where}: a quotation mark is not closed; close or remove it")
