"""The rows at the top of a table: their titles, and a row of units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from metrology.errors import InputError
from metrology.formats import units
from metrology.formats.datafile import DataFile
from metrology.formats.headers import Header, with_unit
from metrology.formats.table import clean
from metrology.formats.tables import cells as cell_kinds
from metrology.formats.tables.cells import EMPTY, NUMBER, TEXT

_BRACKETED = re.compile(r"\((.*)\)|\[(.*)\]")
_UNITS_LABEL = re.compile(r"units?:?|einheit(en)?|unités?|text|[ymdj/.-]{6,10}", re.IGNORECASE)


@dataclass(frozen=True)
class Line:
    """`kinds` has a letter for each cell, and `typed` only those of numbers and dates."""

    number: int
    cells: list[str]
    kinds: str
    remark: bool

    @property
    def filled(self) -> int:
        return len(self.kinds) - self.kinds.count(EMPTY)

    @property
    def typed(self) -> str:
        return re.sub("[^nd]", EMPTY, self.kinds).rstrip()

    @cached_property
    def titles(self) -> list[str]:
        """The cells as a header would mean them, without a comment mark."""
        titles = [clean(cell) for cell in self.cells]
        if titles[0] != "#" and titles[0][:2] not in ("%T", "%R"):
            titles[0] = re.sub(rf"^{cell_kinds.COMMENT_MARK.pattern}\s*", "", titles[0])
        return [" ".join(title.split()) for title in titles]

    @classmethod
    def of(cls, number: int, cells: list[str]) -> "Line":
        remark = cell_kinds.is_remark(cells[0]) and not re.fullmatch(r"\s*# \d+\s*", cells[0])
        return cls(number, cells, cell_kinds.kinds(cells), remark)


def regrouped(line: Line, width: int) -> Line:
    """In spaced text, the words of `Wavelength (nm)  Spectral radiance (W/m2)` are two titles."""
    words = line.cells[1:] if cell_kinds.COMMENT_MARK.fullmatch(line.cells[0]) else line.cells
    groups: list[str] = []
    for word in words:
        unclosed = groups and re.search(r"[(\[][^)\]]*$", groups[-1])
        follows = groups and groups[-1][-1:] not in ")]" and word[:1] in "([/"
        if unclosed or follows or (groups and groups[-1].endswith(" /")):
            groups[-1] += f" {word}"
        else:
            groups.append(word)
    ending_in_units = re.split(r"(?:(?<=[)\]])|(?<=_[nuµ]m)) (?![(\[])", " ".join(groups))
    for cells in (groups, words, ending_in_units, _with_bare_units(groups)):
        if len(cells) == width:
            return Line(line.number, cells, cell_kinds.kinds(cells), line.remark)
    return Line(line.number, [" ".join(line.cells)], TEXT, line.remark)


def _with_bare_units(words: Sequence[str]) -> list[str]:
    groups: list[str] = []
    for word in words:
        if groups and (word == "in" or units.is_unit(word)):
            groups[-1] += f" {word}"
        else:
            groups.append(word)
    return groups


def is_units(line: Line, typical: Line | None) -> bool:
    if typical is None:
        return all(_BRACKETED.fullmatch(x) or x in ("", "-") for x in map(clean, line.cells))
    marked = []
    for index, cell in enumerate(line.titles):
        is_marked = bool(_BRACKETED.fullmatch(cell)) or units.is_unit(cell)
        if typical.kinds[index : index + 1] == TEXT:
            if cell.strip("-–—") and not (
                _BRACKETED.fullmatch(cell) or _UNITS_LABEL.fullmatch(cell)
            ):
                return False
        elif cell and cell != "1":
            if not is_marked and cell_kinds.kind(cell) != TEXT:
                return False
            marked.append(is_marked)
    return any(marked) and NUMBER not in line.kinds[:1]


def with_units(headers: Sequence[Header], line: Line, file: DataFile) -> list[Header]:
    result = list(headers)
    for index, (header, cell) in enumerate(zip(headers, line.titles, strict=False)):
        match = _BRACKETED.fullmatch(cell)
        spelling = (match[1] or match[2] or "") if match else cell
        stated = with_unit(header, "" if _UNITS_LABEL.fullmatch(spelling) else spelling)
        if header.unit and stated.unit and not _is_same(header.unit, stated.unit):
            raise InputError(
                f"{file.name}, line {line.number}: the row of units gives '{header.title}' the "
                f"unit {stated.unit}, but its header says {header.unit}; remove one of them"
            )
        result[index] = header if header.unit else stated
    return result


def _is_same(unit: str, other: str) -> bool:
    if (units.known_symbol(unit) or unit) == (units.known_symbol(other) or other):
        return True
    try:
        return abs(float(units.convert(1.0, unit, other)) - 1) < 1e-9
    except InputError:
        return False
