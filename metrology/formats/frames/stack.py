"""What every frame format offers."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Stack:
    """`count` frames of one `shape`, (rows, columns). A cube's frames are its bands.

    `files` are all that it reads. `metadata` may hold exposure_ms, internal_temperature_c,
    bit_depth, serial, date and wavelengths_nm.
    """

    name: str
    format: str
    count: int
    shape: tuple[int, int]
    files: tuple[Path, ...]
    read: Callable[[], Iterator[np.ndarray]]
    metadata: Mapping[str, Any] = field(default_factory=dict)

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.read()

    def mean(self) -> np.ndarray:
        return sum(self, np.zeros(self.shape)) / self.count
