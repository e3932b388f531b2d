"""Stacks written one frame at a time, named as `write_images` names whole images."""

import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

import numpy as np

from metrology.errors import InputError
from metrology.formats.frames.opening import open_frames

_CLASSIC_TIFF_BYTES = 2**32 - 2**27


def write_stacks(path: Path, count: int, steps: Iterable[Mapping[str, np.ndarray]]) -> None:
    """Each of the `count` steps gives the next frame of every stack, by name.

    An .npz holds all stacks. Otherwise the first goes to `path`, and the rest beside it.
    """
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".npy", ".tif", ".tiff"):
        raise InputError(f"{path.name}: images are written as .npz, .npy or .tif")
    with TemporaryDirectory(dir=path.parent, prefix=".writing-") as folder:
        arrays = _write_arrays(Path(folder), count, steps)
        if suffix == ".npz":
            with zipfile.ZipFile(path, "w") as archive:
                for array in arrays:
                    archive.write(array, array.name)
            return
        for index, array in enumerate(arrays):
            target = path.with_stem(f"{path.stem}_{array.stem}") if index else path
            if suffix == ".npy":
                array.replace(target)
            else:
                _write_tiff(target, iter(open_frames(array, array.name)), array.stat().st_size)


def _write_arrays(
    folder: Path, count: int, steps: Iterable[Mapping[str, np.ndarray]]
) -> list[Path]:
    streams: dict[str, IO[bytes]] = {}
    with ExitStack() as opened:
        for step in steps:
            for name, frame in step.items():
                if name not in streams:
                    streams[name] = opened.enter_context((folder / f"{name}.npy").open("wb"))
                    shape = frame.shape if count == 1 else (count, *frame.shape)
                    header = {"descr": frame.dtype.str, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(streams[name], header)
                streams[name].write(frame.tobytes())
    return [folder / f"{name}.npy" for name in streams]


def _write_tiff(path: Path, frames: Iterator[np.ndarray], size: int) -> None:
    import tifffile

    with tifffile.TiffWriter(path, bigtiff=size > _CLASSIC_TIFF_BYTES) as writer:
        for frame in frames:
            writer.write(frame, contiguous=True, photometric="minisblack")
