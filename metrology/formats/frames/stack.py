"""What every frame format offers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from metrology.formats.frames.checks import check_size, mixed_sizes

# Gives the frames from `start` up to `stop`. It can be pickled, to run on another machine.
Reader = Callable[[int, int], Iterator[np.ndarray]]


@dataclass(frozen=True)
class Stack:
    """`count` frames of one `shape`, (rows, columns). A cube's frames are its bands.

    `files` are all that it reads. `metadata` may hold exposure_ms, internal_temperature_c,
    bit_depth, serial, date, wavelengths_nm, and for a cube its number of `bands`. `parts` are
    the stacks that it joins, such as the files of a folder. Frames keep the file's number type,
    so convert them before you subtract.
    """

    name: str
    format: str
    count: int
    shape: tuple[int, int]
    files: tuple[Path, ...]
    read: Callable[[], Iterator[np.ndarray]]
    metadata: Mapping[str, Any] = field(default_factory=dict)
    reader: Reader | None = None
    parts: tuple["Stack", ...] = ()
    # Whether a late frame is as quick to reach as the first.
    seekable: bool = True

    @classmethod
    def of(
        cls,
        name: str,
        format: str,
        count: int,
        shape: tuple[int, int],
        files: tuple[Path, ...],
        reader: Reader,
        metadata: Mapping[str, Any] | None = None,
    ) -> "Stack":
        known = {key: value for key, value in (metadata or {}).items() if value is not None}
        return cls(name, format, count, shape, files, partial(reader, 0, count), known, reader)

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.read()

    def between(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """The frames from `start` up to `stop`, without reading those before where possible."""
        stop = min(stop, self.count)
        if start >= stop:
            return iter(())
        return self.reader(start, stop) if self.reader else islice(self, start, stop)

    def section(self, start: int, stop: int) -> "Stack":
        """The frames from `start` up to `stop`, as a stack that holds only the parts it needs."""
        if start == 0 and stop >= self.count:
            return self
        if self.parts:
            return join_stacks(self.name, [*_sections(self.parts, start, stop)])
        reader = partial(_read_after, self, start)
        count = min(stop, self.count) - start
        return Stack.of(self.name, self.format, count, self.shape, self.files, reader)

    def mean(self) -> np.ndarray:
        total = np.zeros(self.shape)
        with np.errstate(invalid="ignore", over="ignore"):
            for frame in self:
                total += frame
        return total / self.count


def join_stacks(name: str, parts: Sequence[Stack]) -> Stack:
    """The frames of all `parts` in turn, with the metadata on which they agree."""
    first = parts[0]
    for part in parts:
        if part.shape != first.shape:
            raise mixed_sizes(part.name, part.shape, first.name, first.shape)
    count = sum(part.count for part in parts)
    check_size(name, count, first.shape)
    files = tuple(dict.fromkeys(file for part in parts for file in part.files))
    metadata = {
        key: value
        for key, value in first.metadata.items()
        if all(np.array_equal(part.metadata.get(key, ()), value) for part in parts)
    }
    reader = partial(_read_parts, tuple(parts))
    joined = Stack.of(name, first.format, count, first.shape, files, reader, metadata)
    seekable = all(part.seekable or part.count == 1 for part in parts)
    return replace(joined, parts=tuple(parts), seekable=seekable)


def _sections(parts: Sequence[Stack], start: int, stop: int) -> Iterator[Stack]:
    before = 0
    for part in parts:
        if before >= stop:
            return
        if before + part.count > start:
            yield part.section(max(start - before, 0), stop - before)
        before += part.count


def _read_parts(parts: Sequence[Stack], start: int, stop: int) -> Iterator[np.ndarray]:
    for section in _sections(parts, start, stop):
        yield from section


def _read_after(stack: Stack, skipped: int, start: int, stop: int) -> Iterator[np.ndarray]:
    return stack.between(skipped + start, skipped + stop)
