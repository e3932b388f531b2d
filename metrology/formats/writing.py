"""Tables and images written for the user. The file's suffix picks the format."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from metrology.errors import InputError
from metrology.results.plain import plain, to_json


def csv_text(columns: Mapping[str, Any]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    for row in zip(*(plain(values) for values in columns.values()), strict=True):
        writer.writerow(map(_inert, row))
    return stream.getvalue()


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    if path.suffix.lower() == ".json":
        path.write_text(to_json(columns), encoding="utf-8")
    elif path.suffix.lower() == ".csv":
        path.write_text(csv_text(columns), encoding="utf-8")
    else:
        raise InputError(f"{path.name}: a table is written as .csv or .json")


def write_images(path: Path, images: Mapping[str, np.ndarray]) -> None:
    """An .npz holds all images by name. Otherwise the first goes to `path`, the rest beside it."""
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".npy", ".tif", ".tiff"):
        raise InputError(f"{path.name}: images are written as .npz, .npy or .tif")
    if suffix == ".npz":
        with path.open("wb") as stream:
            np.savez(stream, allow_pickle=False, **images)
        return
    for index, (name, image) in enumerate(images.items()):
        with (path.with_stem(f"{path.stem}_{name}") if index else path).open("wb") as stream:
            if suffix == ".npy":
                np.save(stream, image)
            else:
                import tifffile

                tifffile.imwrite(stream, image, photometric="minisblack")


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell[:1] in tuple("=+-@\t\r") else cell
