"""Uncompressed frames at known places in a file.

They are read, not mapped: mapped pages count towards a process's memory, and a mapped file
that shrinks kills the process.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from metrology.formats.frames.checks import reading, truncated

_GROUP_BYTES = 64_000_000
_CHUNK_BYTES = 4_000_000


@dataclass(frozen=True)
class RawFrames:
    """Each frame lies row by row from its offset. A pixel is `stored * scale + zero`."""

    path: Path
    name: str
    dtype: np.dtype
    shape: tuple[int, int]
    offsets: Sequence[int]
    scale: float = 1.0
    zero: float = 0.0

    def __call__(self, start: int, stop: int) -> Iterator[np.ndarray]:
        with reading(self.name, "frame"), self.path.open("rb", buffering=0) as stream:
            for offset in self.offsets[start:stop]:
                frame = np.empty(self.shape, self.dtype)
                stream.seek(offset)
                fill(stream, frame, self.name)
                yield self.values(frame)

    def values(self, stored: np.ndarray) -> np.ndarray:
        stored = native(stored)
        if self.scale == 1 and self.zero == 0:
            return stored
        bits = 8 * stored.itemsize
        if self.scale == 1 and stored.dtype.kind == "i" and self.zero == 2 ** (bits - 1):
            unsigned = np.dtype(f"u{stored.itemsize}")
            return stored.view(unsigned) ^ unsigned.type(2 ** (bits - 1))
        with np.errstate(all="ignore"):
            return stored.astype(float) * self.scale + self.zero


@dataclass(frozen=True)
class InterleavedFrames:
    """Frames woven together `by_pixel` or by row. Each pass over the file gathers a group."""

    path: Path
    name: str
    dtype: np.dtype
    shape: tuple[int, int]
    count: int
    offset: int
    by_pixel: bool
    transposed: bool = False

    def __call__(self, start: int, stop: int) -> Iterator[np.ndarray]:
        frame_bytes = self.shape[0] * self.shape[1] * self.dtype.itemsize
        step = max(_GROUP_BYTES // frame_bytes, 1)
        gather = self._gather_pixels if self.by_pixel else self._gather_rows
        group = np.empty((min(step, stop - start), *self.shape), self.dtype)
        with reading(self.name, "frame"), self.path.open("rb", buffering=0) as stream:
            for first in range(start, stop, step):
                frames = group[: min(step, stop - first)]
                gather(stream, first, frames)
                for frame in frames:
                    yield native((frame.T if self.transposed else frame).copy())

    def _gather_rows(self, stream: IO[bytes], first: int, frames: np.ndarray) -> None:
        rows, columns = self.shape
        line = np.empty((len(frames), columns), self.dtype)
        for row in range(rows):
            stream.seek(self.offset + (row * self.count + first) * columns * self.dtype.itemsize)
            fill(stream, line, self.name)
            frames[:, row] = line

    def _gather_pixels(self, stream: IO[bytes], first: int, frames: np.ndarray) -> None:
        flat = frames.reshape(len(frames), -1)
        step = max(_CHUNK_BYTES // (self.count * self.dtype.itemsize), 1)
        stream.seek(self.offset)
        for pixel in range(0, flat.shape[1], step):
            chunk = np.empty((min(step, flat.shape[1] - pixel), self.count), self.dtype)
            fill(stream, chunk, self.name)
            flat[:, pixel : pixel + step] = chunk[:, first : first + len(frames)].T


def fill(stream: IO[bytes], array: np.ndarray, name: str) -> None:
    """Read a whole contiguous `array` from where `stream` stands."""
    missing = array.reshape(-1).view(np.uint8).data
    while len(missing):
        got = stream.readinto(missing)  # type: ignore[attr-defined]
        if not got:
            raise truncated(name, "it ends within a frame")
        missing = missing[got:]


def native(frame: np.ndarray) -> np.ndarray:
    if frame.dtype.kind == "b":
        return frame.astype(np.uint8)
    return frame.astype(frame.dtype.newbyteorder("="), copy=False)


def evenly_spaced(first: int, step: int, count: int) -> range:
    return range(first, first + step * count, step)
