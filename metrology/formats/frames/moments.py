"""Running mean and variance of pixels, in blocks that stay in the processor's cache."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

# Smaller blocks spend more time in the interpreter, and larger ones leave the cache.
BLOCK_PIXELS = 196_608
_CACHE_LINE_BYTES = 64


@dataclass(frozen=True)
class Moments:
    """Of a run of pixels over `count` frames. `scatter` is Σ(x − mean)²."""

    count: int
    mean: np.ndarray
    scatter: np.ndarray
    maximum: np.ndarray
    frame_sums: np.ndarray


def moments_of(pieces: Iterable[np.ndarray], size: int) -> Moments:
    """`pieces` are the same `size` pixels of each frame, of which there are at most 2¹⁶."""
    starts = range(0, size, BLOCK_PIXELS)
    sums: list[_WholeSums | _RealSums] = []
    frame_sums = []
    with np.errstate(invalid="ignore", over="ignore"):
        for piece in pieces:
            blocks = [piece[start : start + BLOCK_PIXELS] for start in starts]
            if not sums:
                sums = _sums_for(blocks)
            elif isinstance(sums[0], _WholeSums) and not _is_whole(piece):
                sums = [own.as_real() for own in sums]
            frame_sums.append(sum(own.add(block) for own, block in zip(sums, blocks, strict=True)))
        count = len(frame_sums)
        mean, scatter = np.empty((2, size))
        for start, own in zip(starts, sums, strict=True):
            place = slice(start, start + BLOCK_PIXELS)
            own.finish(count, mean[place], scatter[place])
    maximum = np.concatenate([own.maximum for own in sums])
    return Moments(count, mean, scatter, maximum, np.array(frame_sums))


def aligned_zeros(size: int, dtype: DTypeLike) -> np.ndarray:
    """NumPy aligns to 16 bytes only; vectors that straddle cache lines cost a sixth more time."""
    length = size * np.dtype(dtype).itemsize
    spare = np.zeros(length + _CACHE_LINE_BYTES, np.uint8)
    start = -spare.ctypes.data % _CACHE_LINE_BYTES
    return spare[start : start + length].view(dtype)


def _is_whole(piece: np.ndarray) -> bool:
    return piece.dtype.kind == "u" and piece.itemsize <= 2


def _sums_for(blocks: list[np.ndarray]) -> "list[_WholeSums | _RealSums]":
    if not _is_whole(blocks[0]):
        return [_RealSums(block) for block in blocks]
    scratch = aligned_zeros(blocks[0].size, np.uint32)
    return [_WholeSums(scratch[: block.size]) for block in blocks]


class _Tally:
    """An exact sum that gathers in a narrow type, which is quick, until it could overflow."""

    def __init__(self, size: int, narrow: type[np.unsignedinteger], wide: type) -> None:
        self._recent = aligned_zeros(size, narrow)
        self._earlier: np.ndarray | None = None
        self._wide = wide
        self._room = self._capacity = int(np.iinfo(narrow).max)

    def add(self, values: np.ndarray, largest: int) -> None:
        if largest > self._room:
            if self._earlier is None:
                self._earlier = self._recent.astype(self._wide)
            else:
                self._earlier += self._recent
            self._recent[:], self._room = 0, self._capacity
        self._room -= largest
        self._recent += values

    def store(self, out: np.ndarray) -> None:
        out[:] = self._recent
        if self._earlier is not None:
            out += self._earlier


class _WholeSums:
    """Sums of counts of up to 16 bits."""

    def __init__(self, scratch: np.ndarray) -> None:
        self.maximum = aligned_zeros(scratch.size, np.uint16)
        self._scratch = scratch
        self._total = _Tally(scratch.size, np.uint16, np.uint32)
        self._squares = _Tally(scratch.size, np.uint32, np.uint64)

    def add(self, block: np.ndarray) -> float:
        largest = int(np.maximum.reduce(block))
        np.maximum(self.maximum, block, out=self.maximum)
        self._total.add(block, largest)
        wide = self._scratch
        wide[:] = block
        block_sum = np.add.reduce(
            wide, dtype=np.uint32 if largest * wide.size < 2**32 else np.uint64
        )
        np.square(wide, out=wide)
        self._squares.add(wide, largest**2)
        return float(block_sum)

    def as_real(self) -> "_RealSums":
        """For a folder in which a frame of real numbers follows: colour after grey, say."""
        real = _RealSums(np.zeros(self.maximum.size))
        real.maximum += self.maximum
        self._total.store(real.total)
        self._squares.store(real.squares)
        return real

    def finish(self, count: int, mean: np.ndarray, scatter: np.ndarray) -> None:
        # Up to 1,400 frames these whole numbers stay under 2⁵³, so the difference is exact.
        self._total.store(mean)
        self._squares.store(scatter)
        scatter *= count
        scatter -= mean * mean
        scatter /= count
        mean /= count


class _RealSums:
    """Sums about the first frame, since squares of the values themselves would cancel."""

    def __init__(self, first: np.ndarray) -> None:
        self._origin = first.astype(float)
        self.maximum = self._origin.copy()
        self.total = np.zeros(first.size)
        self.squares = np.zeros(first.size)

    def add(self, block: np.ndarray) -> float:
        wide = block.astype(float)
        np.maximum(self.maximum, wide, out=self.maximum)
        block_sum = wide.sum()
        wide -= self._origin
        self.total += wide
        wide *= wide
        self.squares += wide
        return float(block_sum)

    def as_real(self) -> "_RealSums":
        return self

    def finish(self, count: int, mean: np.ndarray, scatter: np.ndarray) -> None:
        shift = self.total / count
        mean[:] = self._origin + shift
        scatter[:] = np.maximum(self.squares - shift * self.total, 0)
