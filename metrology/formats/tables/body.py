"""The rows of data, without the comments among them and the totals and notes below them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from metrology.errors import InputError
from metrology.formats import numerals, vocabulary
from metrology.formats.tables import cells as cell_kinds
from metrology.formats.tables.cells import DATE, NUMBER, TEXT, Row
from metrology.formats.tables.layout import Layout

_TOTAL = re.compile(r"(grand )?totals?|sum(me)?|gesamt", re.IGNORECASE)
_SUMMARY = re.compile(
    rf"{_TOTAL.pattern}|mean|average|avg|mittelwert|moyenne|median"
    r"|min(imum)?|max(imum)?|std\.? ?(dev\.?)?|standard deviation",
    re.IGNORECASE,
)
_END_MARK = re.compile(r"[\W_]*(end|eof|ende|fin)\b.*|>>>.*|\[end\w*\]", re.IGNORECASE)
_MOST_FOOTER_ROWS = 300
_MOST_LISTED_LINES = 5


@dataclass
class Body:
    """`left_out` collects the lines that a reader might have taken for data."""

    layout: Layout
    delimiter: str
    name: str
    left_out: list[int] = field(default_factory=list)

    def batches(self, rows: Iterable[Row], size: int) -> Iterator[list[Row]]:
        """Rows of the table's width, `size` at a time."""
        held: list[Row] = []
        for row in rows:
            cells = row[1]
            if row[0] < self.layout.first_line or not cells:
                continue
            if cells[0][:1].isalnum() or self._is_data(*row):
                held.append(row)
                if len(held) >= size + self._held_back:
                    yield self._fitted(held[:size])
                    del held[:size]
        del held[self._footer_start(held) :]
        for start in range(0, len(held), size):
            yield self._fitted(held[start : start + size])

    def warnings(self) -> list[str]:
        if not self.left_out:
            return []
        listed = ", ".join(map(str, sorted(self.left_out)[:_MOST_LISTED_LINES]))
        more = len(self.left_out) - _MOST_LISTED_LINES
        lines = f"line {listed}" if len(self.left_out) == 1 else f"lines {listed}"
        lines += f" and {more} more" if more > 0 else ""
        return [f"{self.name}, {lines}: left out as a comment, a note or a row of totals."]

    @property
    def _held_back(self) -> int:
        return _MOST_FOOTER_ROWS if self.layout.width < 100 else 10

    @cached_property
    def _starts_typed(self) -> bool:
        """Whether the first column is of numbers or dates, so that text there is no data."""
        pattern = self.layout.pattern
        key = next((header.key for header in self.layout.headers if header.title), "")
        if pattern.lstrip()[:1] not in (NUMBER, DATE) or key in vocabulary.IDENTIFIERS:
            return False
        return TEXT not in pattern or key in vocabulary.KNOWN

    def _is_data(self, line: int, cells: list[str]) -> bool:
        joined, first = "".join(cells), cells[0].strip()
        if not joined.strip() or cell_kinds.is_rule(joined):
            return False
        if not cell_kinds.COMMENT_MARK.match(first) or numerals.is_missing(first):
            return True
        filled = sum(bool(cell.strip()) for cell in cells)
        could_be_row = filled > 1 or self.layout.width == 1
        spaced_remark = self.delimiter == " " and len(cells) != self.layout.width
        tag = not cell_kinds.is_remark(first) or re.fullmatch(r"# \d+", first)
        if tag and could_be_row and not (self._starts_typed or spaced_remark):
            return True
        unmarked = cell_kinds.COMMENT_MARK.sub("", first, count=1)
        if self._starts_typed:
            was_row = could_be_row and numerals.is_number(unmarked or cells[min(1, filled - 1)])
        else:
            was_row = filled > 1 and len(cells) >= self.layout.width
        if was_row:
            self.left_out.append(line)
        return False

    def _footer_start(self, rows: list[Row]) -> int:
        start = len(rows)
        while start > 1 and self._is_note(rows[start - 1][1]):
            start -= 1
        if self._starts_typed:
            start = self._settings_start(rows, start)
        notes = [row for row in rows[start:] if not _END_MARK.fullmatch(" ".join(row[1]).strip())]
        self.left_out += [line for line, _ in notes]
        return start

    def _is_note(self, cells: list[str]) -> bool:
        kinds = cell_kinds.kinds(cells)
        texts = [cell.strip() for cell, kind in zip(cells, kinds, strict=False) if kind == TEXT]
        # Where rows have names, `max` or `mean` may be one.
        summary = _SUMMARY if self._starts_typed and kinds.lstrip()[:1] == TEXT else _TOTAL
        if len(texts) == 1 and summary.fullmatch(texts[0].rstrip(":")):
            return bool(self.layout.pattern) or self.layout.width > 1
        if not texts or re.match(r"[-+−.,]?\d", texts[0]):
            return False
        if _END_MARK.fullmatch(" ".join(cells).strip()) and NUMBER not in kinds:
            return self._starts_typed or len(kinds) == 1 < self.layout.width
        if self.layout.width == 1:
            return False
        sentence = len(kinds) == 1 and len(texts[0].split()) > 3
        return sentence or (self._starts_typed and kinds[0] == TEXT and NUMBER not in kinds)

    def _settings_start(self, rows: list[Row], end: int) -> int:
        """Some instruments list their settings below the data, after a blank line."""
        start = end
        while start > 1 and re.match(r"\s*\[?[^\W\d]{2}", rows[start - 1][1][0]):
            start -= 1
            if numerals.is_missing(rows[start][1][0]):
                return end
        gap = 0 < start < end and rows[start][0] > rows[start - 1][0] + 1
        return start if gap and self.layout.width > 1 else end

    def _fitted(self, rows: list[Row]) -> list[Row]:
        width = self.layout.width
        return [row if len(row[1]) == width else (row[0], self._fit(*row)) for row in rows]

    def _fit(self, line: int, cells: list[str]) -> list[str]:
        width, where = self.layout.width, f"{self.name}, line {line}"
        if self.delimiter == "\t" and len(cells) < width == len(words := " ".join(cells).split()):
            cells = words if all(map(numerals.is_number, words)) else cells
        if any(cell.strip() for cell in cells[width:]):
            others = "the header" if self.layout.headers else "the other rows"
            hint = "; put quotes round a cell that holds a comma" if self.delimiter == "," else ""
            raise InputError(f"{where}: has more cells than {others} ({width}){hint}")
        if self.delimiter == " " and len(cells) < width:
            raise InputError(
                f"{where}: has {len(cells)} of {width} cells, and spaces do not show which is "
                "missing; fill it in, or save the table as CSV"
            )
        return cells[:width] + [""] * (width - len(cells))
