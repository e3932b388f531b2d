"""From rows of cells to a `Table`, whole or in parts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from metrology.errors import InputError
from metrology.formats import limits
from metrology.formats.conventions import Conventions
from metrology.formats.datafile import DataFile
from metrology.formats.headers import Header
from metrology.formats.table import Table
from metrology.formats.tables.body import Body
from metrology.formats.tables.cells import Batch, Row, Source
from metrology.formats.tables.layout import Layout, find_layout

_HEAD_ROWS, _HEAD_CELLS = 400, 40_000
_BATCH_CELLS = 20_000
# Sixteen bytes a cell, where a list of Python strings takes sixty.
_TEXT = np.dtypes.StringDType()


def layout_of(source: Source, file: DataFile) -> Layout:
    head: list[Row] = []
    cell_count = 0
    for line, cells in source.rows(0):
        limits.check_count(len(cells), limits.MOST_COLUMNS, "columns", f"{file.name}, line {line}")
        if "".join(cells).strip():
            head.append((line, cells))
            cell_count += len(cells)
        if len(head) >= _HEAD_ROWS or (cell_count > _HEAD_CELLS and len(head) > 5):
            break
    return find_layout(head, file, spaced=source.delimiter == " ")


class Grid:
    """One file's table. Its columns are not yet renamed as the session file asks."""

    def __init__(self, source: Source, file: DataFile) -> None:
        self._source = source
        self._file = file
        self._layout = layout_of(source, file)
        self._conventions = Conventions(source.delimiter, file.decimal, file.date_format)

    def whole(self) -> Table:
        cell_count = self._source.line_count * self._layout.width
        limits.check_count(cell_count, limits.MOST_CELLS, "cells", self._file.name)
        parts: list[list[np.ndarray]] = [[] for _ in range(self._layout.width)]
        lines: list[int] = []
        body = self._body()
        for batch in self._surveyed(body):
            lines += batch[0]
            for part, cells in zip(parts, batch[1], strict=True):
                part.append(np.array(cells, _TEXT))
        columns = [np.concatenate(parts.pop(0)) for _ in range(len(parts))]
        return self._table(lines, columns, body.warnings())

    def chunks(self, rows: int) -> Iterator[Table]:
        """A first pass settles the conventions, and finds a ragged row before any is used."""
        body = self._body()
        last_line = max(lines[-1] for lines, _ in self._surveyed(body))
        for lines, columns in self._batches(self._body(), rows):
            table = self._table(lines, columns, body.warnings())
            yield table if lines[-1] == last_line else replace(table, warnings=())

    def _body(self) -> Body:
        return Body(self._layout, self._source.delimiter, self._file.name)

    def _batches(self, body: Body, size: int) -> Iterator[Batch]:
        passed = 0
        if plain_batches := self._source.plain_batches:
            for lines, columns in plain_batches(self._layout.first_line, self._layout.width, size):
                passed = lines[-1]
                yield lines, columns
        yield from map(_transposed, body.batches(self._source.rows(passed), size))

    def _surveyed(self, body: Body) -> Iterator[Batch]:
        size = max(_BATCH_CELLS // self._layout.width, 50)
        empty = True
        for lines, columns in self._batches(body, size):
            for index, cells in enumerate(columns):
                self._conventions.note(index, cells)
            empty = False
            yield lines, columns
        if empty:
            raise InputError(f"{self._file.name}: there are no rows under the header")

    def _table(self, lines: Sequence[int], columns: Sequence[object], warnings: list[str]) -> Table:
        stated = self._layout.headers or [Header("", "")] * self._layout.width
        evidence = self._conventions.columns
        kept = [
            index for index, header in enumerate(stated) if header.title or evidence[index].filled
        ]
        conventions = replace(self._conventions, columns=evidence.copy())
        conventions.columns.clear()
        conventions.columns.update(enumerate(evidence[index] for index in kept))
        return Table(
            self._file,
            [_titled(stated[index], number) for number, index in enumerate(kept, 1)],
            [columns[index] for index in kept],
            lines,
            format=self._source.format,
            warnings=(*self._source.warnings, *warnings),
            conventions=conventions,
        )


def _transposed(batch: list[Row]) -> Batch:
    columns = zip(*(cells for _, cells in batch), strict=True)
    return [line for line, _ in batch], [list(map(str.strip, column)) for column in columns]


def _titled(header: Header, number: int) -> Header:
    if header.title:
        return header
    return Header(f"column {number}", header.key or f"column_{number}", header.unit)
