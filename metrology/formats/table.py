"""A table of cells, and the typed columns that procedures ask of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any

import numpy as np

from metrology.errors import InputError, suggestion
from metrology.formats import units
from metrology.formats.datafile import DataFile
from metrology.formats.headers import Header, parse_header
from metrology.uncertainty import Array


@dataclass(frozen=True)
class Table:
    """Columns are asked for by our name, with the unit wanted: `numbers("wavelength_um")`.

    `lines` has each row's line in the file. `named` lists the columns that the session file
    named. `metadata` is what an instrument's own file said: serial, exposure_ms, date.
    """

    file: DataFile
    headers: Sequence[Header]
    cells: Sequence[Sequence[Any]]
    lines: Sequence[int]
    named: Sequence[str] = ()
    format: str = "csv"
    metadata: Mapping[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def unit(self, name: str) -> str:
        """The column's unit in the file; empty when it has none."""
        return self.headers[self._index(name)].unit

    def others(self, *names: str) -> list[str]:
        """Titles of the columns besides `names`: those that the session named, else all."""
        taken = {index for name in names for index in self._matches(name)}
        titles = [header.title for index, header in enumerate(self.headers) if index not in taken]
        return [title for title in titles if title in self.named] or titles

    def error(self, row: int, message: str) -> InputError:
        """An error to raise about a row, counted from 0."""
        return InputError(f"{self.file.name}, line {self.lines[row]}: {message}")

    def text(self, name: str) -> list[str]:
        return [str(cell).strip() for cell in self.cells[self._index(name)]]

    def numbers(
        self, name: str, unit: str | None = None, *, blanks: bool = False, difference: bool = False
    ) -> Array:
        """A column of finite numbers; with `blanks`, an empty cell is NaN.

        A unit in `name` is required of the file and converted to. `unit` is converted to only
        where the file has one: a signal may have none.
        """
        header = self.headers[self._index(name)]
        values = np.array(
            [self._number(row, header, cell, blanks) for row, cell in enumerate(self.text(name))]
        )
        wanted = parse_header(name)
        if wanted.unit and not header.unit and wanted.unit != "px":
            raise InputError(
                f"{self.file.name}: column '{header.title}' has no unit. Put it in the header, as "
                f"in '{name}', or in the session file: columns = {{ {name} = \"{header.title}\" }}"
            )
        target = unit or wanted.unit
        if not (target and header.unit):
            return values
        difference = difference or wanted.key.startswith("u_")
        try:
            converted = units.convert(values, header.unit, target, difference=difference)
        except InputError as error:
            raise InputError(f"{self.file.name}, column '{header.title}': {error}") from error
        if not difference:
            self._check_physical(header, wanted, values)
        return converted

    def dates(self, name: str) -> list[date | None]:
        """A column of dates, with None for an empty cell."""
        found: list[date | None] = []
        for row, cell in enumerate(self.text(name)):
            try:
                layout = self.file.date_format or "%Y-%m-%d"
                found.append(datetime.strptime(cell, layout).date() if cell else None)
            except ValueError:
                raise self.error(row, f"{name} '{cell}' is not a date; write 2026-03-04") from None
        return found

    def _number(self, row: int, header: Header, cell: str, blanks: bool) -> float:
        if not cell:
            if blanks:
                return math.nan
            raise self.error(row, f"'{header.title}' is empty; fill it in or delete the row")
        try:
            value = float(cell.replace(",", ".") if self.file.decimal == "," else cell)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(row, f"'{cell}' in column '{header.title}' is not a number")
        return value

    def _check_physical(self, header: Header, wanted: Header, values: Array) -> None:
        if wanted.key.endswith("temperature") and units.kind_of(header.unit) == "temperature":
            wrong, reason = units.convert(values, header.unit, "K") <= 0, "is below absolute zero"
        elif wanted.key == "wavelength":
            wrong, reason = values <= 0, "is not positive"
        else:
            return
        if wrong.any():
            row = int(wrong.argmax())
            raise self.error(row, f"{wanted.key} {values[row]:g} {header.unit} {reason}")

    def _matches(self, name: str) -> list[int]:
        exact = [index for index, header in enumerate(self.headers) if header.title == name]
        key = parse_header(name).key
        alike = [index for index, header in enumerate(self.headers) if header.key == key]
        named = [index for index in alike if self.headers[index].title in self.named]
        return named or exact or alike

    def _index(self, name: str) -> int:
        matches = self._matches(name)
        if len(matches) == 1:
            return matches[0]
        titles = [header.title for header in self.headers]
        problem = "more than one column could be" if matches else "there is no column"
        hint = "" if matches else f" ({suggestion(name, titles)})"
        raise InputError(
            f"{self.file.name}: {problem} '{name}'{hint}. Name it in the header, or in the "
            f'session file: columns = {{ {name} = "its title or number" }}'
        )
