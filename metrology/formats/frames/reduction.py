"""Each pixel's mean, variance and maximum over a stack, in parallel and in bounded memory.

The work is cut the same way and joined in the same order whoever does it, so the result does
not depend on the number of cores, or on a cluster, even in its last bit.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from metrology.formats.frames.checks import reading
from metrology.formats.frames.moments import BLOCK_PIXELS, Moments, aligned_zeros, moments_of
from metrology.formats.frames.raw import RawFrames, fill
from metrology.formats.frames.stack import Stack
from metrology.formats.frames.workers import local_workers, workers

_FRAMES_PER_STRIP = 512
_FRAMES_PER_BATCH = 32
_HELD_BYTES = 160_000_000
_BYTES_PER_PIXEL = 46


@dataclass(frozen=True)
class Reduction:
    """Maps over `count` frames. `variance` has the divisor count − 1; it is NaN for one frame."""

    count: int
    mean: np.ndarray
    variance: np.ndarray
    maximum: np.ndarray
    frame_means: np.ndarray


@dataclass(frozen=True)
class _Share:
    frames: range
    pixels: range
    task: Callable[[], Moments]


def reduce_frames(
    stack: Stack, *, progress: Callable[[str, int, int], None] | None = None
) -> Reduction:
    (reduction,) = reduce_each([stack], progress=progress)
    return reduction


def reduce_each(
    stacks: Sequence[Stack], *, progress: Callable[[str, int, int], None] | None = None
) -> Iterator[Reduction]:
    """One reduction for each stack in turn. Short stacks are worked on side by side."""
    plans = [list(_shares(stack)) for stack in stacks]
    shares = list(chain.from_iterable(plans))
    largest = max((len(share.pixels) for share in shares), default=1)
    most_held = max(_HELD_BYTES // (_BYTES_PER_PIXEL * largest), 2)
    done, total = 0.0, sum(stack.count for stack in stacks)
    with workers() as pool:
        results = pool.in_order((share.task for share in shares), most_held)
        for stack, plan in zip(stacks, plans, strict=True):
            size, whole = math.prod(stack.shape), None
            for share in plan:
                part = next(results)
                whole = part if len(plan) == 1 else _merged(whole or _blank(stack), share, part)
                done += len(share.frames) * len(share.pixels) / size
                if progress:
                    progress("Reading frames", round(done), total)
            assert whole is not None
            yield _finished(whole, stack.shape)


def read_ahead(stack: Stack) -> Iterator[np.ndarray]:
    """The frames in turn. Files of one frame each are decoded side by side."""
    if not stack.parts or any(part.count > 1 for part in stack.parts):
        yield from stack
        return
    most_held = max(_HELD_BYTES // (_BYTES_PER_PIXEL * math.prod(stack.shape)), 2)
    with local_workers() as pool:
        yield from pool.in_order((partial(_only_frame, part) for part in stack.parts), most_held)


def _only_frame(stack: Stack) -> np.ndarray:
    (frame,) = stack
    return frame


def _shares(stack: Stack) -> Iterator[_Share]:
    """Uncompressed frames are cut into strips, whose sums never leave the cache."""
    size, raw = math.prod(stack.shape), stack.reader
    if isinstance(raw, RawFrames):
        # Strips of one size keep the cores busy to the end.
        strip = math.ceil(size / math.ceil(size / BLOCK_PIXELS))
        for frames in _runs(stack.count, _FRAMES_PER_STRIP):
            own = replace(raw, offsets=raw.offsets[frames.start : frames.stop])
            for pixels in _runs(size, strip):
                yield _Share(frames, pixels, partial(_reduce_strip, own, pixels))
        return
    # Frames in one compressed stream can only be reached by reading those before.
    step = _FRAMES_PER_BATCH if stack.reader and stack.seekable else 2**16
    for frames in _runs(stack.count, step):
        batch = stack.section(frames.start, frames.stop)
        yield _Share(frames, range(size), partial(_reduce_batch, batch))


def _runs(total: int, step: int) -> list[range]:
    return [range(start, min(start + step, total)) for start in range(0, total, step)]


def _reduce_strip(raw: RawFrames, pixels: range) -> Moments:
    def pieces() -> Iterator[np.ndarray]:
        piece = aligned_zeros(len(pixels), raw.dtype)
        as_stored = raw.values(piece) is piece
        with raw.path.open("rb", buffering=0) as stream:
            for offset in raw.offsets:
                stream.seek(offset + pixels.start * raw.dtype.itemsize)
                fill(stream, piece, raw.name)
                yield piece if as_stored else raw.values(piece)

    with reading(raw.name, "frame"):
        return moments_of(pieces(), len(pixels))


def _reduce_batch(batch: Stack) -> Moments:
    with reading(batch.name, "frame"):
        return moments_of((frame.ravel() for frame in batch), math.prod(batch.shape))


def _blank(stack: Stack) -> Moments:
    mean, scatter, maximum = np.empty((3, math.prod(stack.shape)))
    return Moments(stack.count, mean, scatter, maximum, np.zeros(stack.count))


def _merged(whole: Moments, share: _Share, part: Moments) -> Moments:
    """Add later frames to earlier ones in place, by the pairwise formula for variances."""
    place, before = slice(share.pixels.start, share.pixels.stop), share.frames.start
    whole.frame_sums[before : share.frames.stop] += part.frame_sums
    mean, scatter, maximum = whole.mean[place], whole.scatter[place], whole.maximum[place]
    if before == 0:
        mean[:], scatter[:], maximum[:] = part.mean, part.scatter, part.maximum
        return whole
    weight = part.count / (before + part.count)
    with np.errstate(invalid="ignore", over="ignore"):
        step = part.mean - mean
        scatter += part.scatter + step**2 * (before * weight)
        mean += step * weight
    np.maximum(maximum, part.maximum, out=maximum)
    return whole


def _finished(whole: Moments, shape: tuple[int, int]) -> Reduction:
    variance = whole.scatter
    variance /= whole.count - 1 or math.nan
    mean, maximum = (
        whole.mean.reshape(shape),
        whole.maximum.astype(float, copy=False).reshape(shape),
    )
    frame_means = whole.frame_sums / mean.size
    return Reduction(whole.count, mean, variance.reshape(shape), maximum, frame_means)
