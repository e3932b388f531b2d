"""Recognise a frame file by its content."""

from pathlib import Path

import numpy as np

from metrology.errors import InputError
from metrology.formats.frames.stack import Stack


def is_frames(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(6) == b"\x93NUMPY"


def open_frames(path: Path, name: str) -> Stack:
    if not is_frames(path):
        raise InputError(f"{name}: is not a stack of frames in a known format")
    frames = np.load(path, mmap_mode="r")
    frames = frames.reshape(-1, *frames.shape[-2:])
    return Stack(name, "numpy", len(frames), frames.shape[1:], (path,), lambda: iter(frames))
