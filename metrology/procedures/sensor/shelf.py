"""Where the stacks' maps wait for the analyses: in memory if they are small, else on disk."""

import math
from pathlib import Path

import numpy as np

from metrology.errors import MetrologyError
from metrology.formats.frames.reduction import Reduction
from metrology.solvers.sensor.recordings import Maps

MOST_HELD_BYTES = 200_000_000


class Shelf:
    def __init__(self, scratch: Path, count: int, shape: tuple[int, int]) -> None:
        self._scratch = scratch
        size = (count, 3, *shape)
        fits = math.prod(size) * np.dtype(np.float32).itemsize <= MOST_HELD_BYTES
        self._held = np.empty(size, np.float32) if fits else None

    def put(self, number: int, reduction: Reduction) -> None:
        maps = reduction.mean, reduction.variance, reduction.maximum
        if self._held is not None:
            np.stack(maps, out=self._held[number])
            return
        try:
            np.save(self._scratch / f"{number}.npy", np.stack(maps, dtype=np.float32))
        except OSError as error:
            raise MetrologyError(
                f"there is no room for working files in {self._scratch.parent}; "
                "free some, or set TMPDIR"
            ) from error

    def get(self, number: int) -> Maps:
        if self._held is not None:
            return Maps(*self._held[number])
        return Maps(*np.load(self._scratch / f"{number}.npy"))
