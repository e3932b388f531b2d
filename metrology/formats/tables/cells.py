"""Rows of cells, before anything is known about them."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from metrology.formats import dates, numerals

Row = tuple[int, list[str]]
"""A line's number, and its cells."""
Batch = tuple[Sequence[int], list[list[str]]]
"""Some rows' line numbers, and their cells by column."""

NUMBER, DATE, TEXT, MISSING, EMPTY = "n", "d", "t", "m", " "
COMMENT_MARK = re.compile(r"\s*(?:#+\|?|%+|//+|!+)")
_RULE = re.compile(r"[\s#%|+*=_~:─-]*[-=_*─]{3}[\s|+*=_~:─-]*|\s*```\w*\s*")
_LONGEST_TYPED = 400


@dataclass(frozen=True)
class Source:
    """`rows` starts again at each call. `delimiter` is a space for any run of white space.

    `plain_batches(first_line, width, size)` is a quick way through the regular start of a long
    text, and `rows(line)` can then pass over what it gave.
    """

    rows: Callable[[int], Iterator[Row]]
    delimiter: str
    format: str
    line_count: int
    warnings: tuple[str, ...] = ()
    plain_batches: Callable[[int, int, int], Iterator[Batch]] | None = None


def kind(cell: str) -> str:
    cell = cell.strip()
    if not cell:
        return EMPTY
    if len(cell) > _LONGEST_TYPED:
        return TEXT
    if numerals.is_number(cell.removesuffix("%")):
        return NUMBER
    if numerals.is_missing(cell):
        return MISSING
    return DATE if re.search(r"\d\d", cell) and dates.readings(cell) else TEXT


def kinds(cells: list[str]) -> str:
    """One letter for each cell, up to the last that is filled."""
    return "".join(map(kind, cells)).rstrip()


def is_rule(text: str) -> bool:
    """A line drawn under a header, or the fence round a pasted table."""
    return len(text) <= _LONGEST_TYPED and bool(_RULE.fullmatch(text))


def is_remark(line: str) -> bool:
    """A line that starts with a comment mark and a gap. `#12` may be a tag."""
    mark = COMMENT_MARK.match(line)
    return bool(mark and line[mark.end() : mark.end() + 1] in " \t\n-=")
