"""How the residual spatial noise of corrected frames falls as more of them are averaged."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from metrology.solvers.sensor.levels import Level
from metrology.solvers.sensor.model import nonlinearity_factor
from metrology.solvers.sensor.uniformity import Field, Uniformity
from metrology.uncertainty import Array

FEWEST_FRAMES = 4
_MOST_CURVES = 4
_MOST_PIXELS = 20_000


@dataclass(frozen=True, eq=False)
class AveragingCurve:
    """`residual_dn[p − 1]` is the spatial standard deviation of the mean of p frames.

    `frames` is the fewest that come within the tolerance of what the whole stack gives.
    """

    level: Level
    residual_dn: Array
    frames: int

    @property
    def levels_off(self) -> bool:
        """White noise alone comes within any tolerance only near the stack's end."""
        return self.frames <= 0.6 * self.residual_dn.size


def find_averaging(
    levels: Sequence[Level], uniformity: Uniformity, field: Field, *, tolerance: float
) -> list[AveragingCurve]:
    """For the longest stacks, one for each exposure, the brightest first."""
    chosen: dict[float, Level] = {}
    for level in sorted(levels, key=lambda each: (-each.recording.count, -each.net)):
        if level.recording.count >= FEWEST_FRAMES:
            chosen.setdefault(level.exposure_ms, level)
    curves = []
    for level in list(chosen.values())[:_MOST_CURVES]:
        residual = _residuals(level, *_independent_pattern(level, uniformity, field), field)
        frames = int(np.argmax(residual <= (1 + tolerance) * residual[-1])) + 1
        curves.append(AveragingCurve(level, residual, frames))
    return curves


def _independent_pattern(level: Level, uniformity: Uniformity, field: Field) -> tuple[Array, int]:
    """r_NU, and how many of the stack's first frames had no part in it.

    A map that they helped to make would cancel their noise.
    """
    count = level.recording.count
    if level not in uniformity.levels:
        return uniformity.pattern, count
    if len(uniformity.levels) == 1:
        half = field.second_half(level)
        return field.pattern(half), count - half.frames
    return field.pattern(uniformity.flat - field.flat(level)), count


def _residuals(level: Level, pattern: Array, frames: int, field: Field) -> Array:
    places = np.flatnonzero(field.good)
    places = places[:: -(-places.size // _MOST_PIXELS)]
    dark, pattern = field.dark.at(level.exposure_ms).take(places), pattern.take(places)
    total = np.zeros(places.size)
    residuals = []
    for count, frame in enumerate(islice(level.recording.frames(), frames), 1):
        net = frame.take(places) - dark
        total += net / (nonlinearity_factor(net, field.coefficients) * pattern)
        residuals.append(total.std(ddof=1) / count)
    return np.array(residuals)
