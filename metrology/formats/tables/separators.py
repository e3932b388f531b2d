"""What separates the cells of a text file."""

import re
from collections import Counter
from collections.abc import Sequence

from metrology.formats import numerals
from metrology.formats.datafile import DataFile
from metrology.formats.tables.cells import is_remark, is_rule

SPACES, WIDE_GAPS, ONE_COLUMN = " ", "  ", ""
_QUOTED = re.compile(r'"[^"]*"')
_ONLY_NUMBERS = re.compile(r"[-+.,;\s]*+\d[-+.,;\deE\s]*+")
WIDE_GAP = re.compile(r"[ \t]{2,}|\t")


def find_delimiter(sample: Sequence[str], file: DataFile) -> str:
    lines = [line for line in sample if line.strip() and not (is_remark(line) or is_rule(line))]
    lines = [re.sub(r"(?<=[,;])\t+(?=[-+.\d])", " ", _QUOTED.sub("q", line)) for line in lines]
    # Where the rows are all numbers, the punctuation in the titles has no say.
    numeric = [line for line in lines if _ONLY_NUMBERS.fullmatch(line)]
    if len(numeric) > max(1, len(lines) / 4) and all(";" in line for line in numeric):
        return ";"
    if len(numeric) > max(1, len(lines) / 4) and all("\t" in line.strip() for line in numeric):
        return SPACES if _tabs_only_align(lines) else "\t"
    # A semicolon or a tab between decimal commas outranks them; so do spaces.
    for rival in sorted("\t;|", key=lambda mark: -sum(mark in line for line in lines)):
        count = sum(rival in line.strip() for line in lines)
        if count and count >= _regular_commas(lines, rival) and count > _spaced(lines, rival):
            return SPACES if rival == "\t" and _tabs_only_align(lines) else rival
    if _spaced(lines) > _regular_commas(lines, None):
        return WIDE_GAPS if _has_wide_gaps(lines) else SPACES
    if _has_wide_gaps(lines) and not _regular_commas(lines, None) > len(lines) / 2:
        return WIDE_GAPS
    return "," if _regular_commas(lines, None) and not _is_one_column(lines, file) else ONE_COLUMN


def _regular_commas(lines: Sequence[str], rival: str | None) -> int:
    """How many lines agree on their commas, those in the rival's numbers aside."""
    counts: Counter[int] = Counter()
    for line in lines:
        cells = line.split(rival) if "," in line else []
        split = len(cells) > 1
        counts[sum(c.count(",") for c in cells if not (split and numerals.is_number(c)))] += 1
    del counts[0]
    best = max(counts.values(), default=0)
    # Commas in a title do not make a column of plain numbers a CSV file.
    return best if best >= sum(map(_is_lone_number, lines)) else 0


def _is_lone_number(line: str) -> bool:
    return "," not in line and len(line.split()) == 1 and numerals.is_number(line)


def _spaced(lines: Sequence[str], without: str = "\n") -> int:
    """How many lines agree on their count of spaced cells, with a number among them."""
    counts: Counter[int] = Counter()
    for line in lines:
        cells = line.split()
        if len(cells) > 1 and without not in line and not re.search(r"[,:=]\s", line):
            numbers = sum(map(numerals.is_number, cells[:20]))
            counts[len(cells)] += numbers > 0 and not any(c.count(",") > 1 for c in cells)
    best = max(counts.values(), default=0)
    return best if best > sum(map(_is_lone_number, lines)) else 0


def _has_wide_gaps(lines: Sequence[str]) -> bool:
    """Aligned text, whose cells may hold single spaces."""
    rows = [WIDE_GAP.split(line.strip()) for line in lines]
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    cells = [cell for row in rows[len(rows) // 2 :] if len(row) == width for cell in row]
    phrases = any(" " in cell and not all(map(numerals.is_number, cell.split())) for cell in cells)
    words = not any(map(numerals.is_number, cells))
    # A header of phrases counts only where every row below it is as widely spaced.
    first = next((index for index, row in enumerate(rows) if len(row) == width), 0)
    titled = count == len(rows) - first > 0 and any(" " in cell for cell in rows[first])
    return width > 1 and count > max(1, len(rows) / 2) and (phrases or words or titled)


def _tabs_only_align(lines: Sequence[str]) -> bool:
    """Rows with the same count of cells and differing counts of tabs have no empty cells."""
    rows = [line.split("\t") for line in lines if "\t" in line.strip()]
    filled = {sum(bool(cell.strip()) for cell in row) for row in rows}
    doubled = any("\t\t" in line.strip() for line in lines)
    numeric = all(map(numerals.is_number, lines[-1].split()))
    return doubled and numeric and len(filled) == 1 and len(set(map(len, rows))) > 1


def _is_one_column(lines: Sequence[str], file: DataFile) -> bool:
    """Numbers with decimal commas under a header with no comma."""
    start = next((i for i, line in enumerate(lines) if numerals.is_number(line)), None)
    if start is None or not all(map(numerals.is_number, lines[start:])):
        return False
    if file.decimal or len(file.columns) > 1:
        return file.decimal == "," and len(file.columns) < 2
    return start > 0 and bool(re.fullmatch(r"[^\s,]+( ?[(\[/][^,]*)?", lines[start - 1].strip()))
