"""PNG files, and the luminance of colour pictures."""

import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from metrology.formats.frames.checks import check_length, check_size, reading, truncated
from metrology.formats.frames.stack import Stack

LUMINANCE_WEIGHTS = (0.213, 0.715, 0.072)

_SAMPLES_BY_COLOUR_TYPE = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
_HEADER_BYTES = 33
_TAIL_BYTES = 4096


def luminance(picture: np.ndarray) -> np.ndarray:
    """One value a pixel from grey or RGB samples on the last axis. Alpha is dropped."""
    if picture.ndim == 2:
        return picture
    if picture.shape[-1] < 3:
        return picture[..., 0].copy()
    red, green, blue = (picture[..., channel] for channel in range(3))
    if np.array_equal(red, green) and np.array_equal(green, blue):
        return green.copy()
    with np.errstate(invalid="ignore", over="ignore"):
        return picture[..., :3] @ np.array(LUMINANCE_WEIGHTS)


def open_png(path: Path, name: str) -> Stack:
    check_length(path, name, _HEADER_BYTES)
    with path.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
        stream.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        tail = stream.read()
    chunk, columns, rows, _, colour_type = struct.unpack_from(">4sIIBB", header, 12)
    if chunk != b"IHDR" or colour_type not in _SAMPLES_BY_COLOUR_TYPE:
        raise ValueError("no valid image header")
    check_size(name, 1, (rows, columns), _SAMPLES_BY_COLOUR_TYPE[colour_type])
    if b"IEND" not in tail:
        raise truncated(name, "its end mark is missing")
    return Stack.of(name, "png", 1, (rows, columns), (path,), partial(_read_png, path, name))


def _read_png(path: Path, name: str, start: int, stop: int) -> Iterator[np.ndarray]:
    # Pillow would cut 16-bit colour to 8 bits without a word.
    import imagecodecs

    with reading(name, "PNG"):
        picture = imagecodecs.png_decode(path.read_bytes())
    yield luminance(picture)
