"""The map r_NU, how well it corrects frames that did not make it, and EMVA's DSNU and PRNU."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from metrology.solvers.sensor.dark import DarkLevels, DarkMaps
from metrology.solvers.sensor.levels import Level
from metrology.solvers.sensor.model import linearising_slope, nonlinearity_factor
from metrology.solvers.sensor.recordings import Summary
from metrology.uncertainty import Array

_FAINTEST_SHARE = 0.2
_BOX = 5


@dataclass(frozen=True, eq=False)
class Flat:
    """A sum of linearised frames, whose pattern is r_NU. `variance` is a pixel's, from noise."""

    total: Array
    variance: float
    frames: int

    def __add__(self, other: "Flat") -> "Flat":
        return Flat(
            self.total + other.total, self.variance + other.variance, self.frames + other.frames
        )

    def __sub__(self, other: "Flat") -> "Flat":
        return self + Flat(-other.total, -other.variance, -other.frames)


@dataclass(frozen=True, eq=False)
class Field:
    """What turns a stack's counts into linear signal on the good pixels."""

    dark: DarkMaps
    coefficients: Array
    good: np.ndarray

    def flat(self, level: Level, mean: np.ndarray | None = None, count: int | None = None) -> Flat:
        """Of a whole stack, or of `count` of its frames whose mean is given."""
        count = count or level.recording.count
        mean = level.recording.maps().mean if mean is None else mean
        net = np.where(self.good, mean - self.dark.at(level.exposure_ms), 0)
        total = count * net / nonlinearity_factor(net, self.coefficients)
        slope = float(linearising_slope(level.net, self.coefficients))
        return Flat(total, count * level.summary.variance * slope**2, count)

    def second_half(self, level: Level) -> Flat:
        count = level.recording.count
        half = count // 2
        total = np.zeros(self.good.shape)
        for frame in islice(level.recording.frames(), count - half, None):
            total += frame
        return self.flat(level, total / half, half)

    def pattern(self, flat: Flat) -> Array:
        """r_NU, with a mean of 1 over the good pixels, and 1 at the others."""
        relative = flat.total / flat.total[self.good].mean()
        return np.where(self.good & (relative > 0), relative, 1.0)

    def noise(self, flat: Flat) -> float:
        """The relative variance of a pixel of the pattern."""
        return flat.variance / float(flat.total[self.good].mean()) ** 2


@dataclass(frozen=True, eq=False)
class Uniformity:
    """Relative standard deviations at the level `top`. `after` is None if no frame was spare.

    `u_pixel` is the relative standard uncertainty of one pixel's r_NU. `raw` and `corrected` are
    the frames that were judged, over their mean.
    """

    pattern: Array
    flat: Flat
    levels: Sequence[Level]
    before: float
    after: float | None
    u_pixel: float
    raw: Array
    corrected: Array | None = None

    @property
    def top(self) -> Level:
        return self.levels[-1]


def find_uniformity(levels: Sequence[Level], field: Field) -> Uniformity:
    """r_NU sums the brighter levels, which weights them as their shot noise deserves."""
    top, good = levels[-1], field.good
    used = [level for level in levels if level.net >= _FAINTEST_SHARE * top.net]
    flat = _summed(field.flat(level) for level in used)
    net = top.recording.maps().mean - field.dark.at(top.exposure_ms)
    temporal = np.nan_to_num(top.summary.variance) / top.recording.count
    before = _deviation(net[good].var(ddof=1) - temporal) / top.net
    u_pixel = float(np.sqrt(field.noise(flat)))
    found = Uniformity(field.pattern(flat), flat, used, before, None, u_pixel, net / top.net)

    judged = _held_out(top, flat, field)
    if judged is None:
        return found
    rest = flat - judged
    corrected = field.pattern(judged) / field.pattern(rest)
    variance, temporal = float(corrected[good].var(ddof=1)), np.nan_to_num(field.noise(judged))
    # What noise cannot explain is a change of the pattern with level, and will be there in use.
    unexplained = variance - temporal - np.nan_to_num(field.noise(rest))
    significant = unexplained > 2 * variance * np.sqrt(2 / good.sum())
    u_pixel = _deviation(np.nan_to_num(u_pixel) ** 2 + unexplained * significant)
    after = _deviation(variance - temporal)
    return replace(found, after=after, u_pixel=u_pixel, corrected=corrected)


def emva_dsnu_dn(dark: DarkLevels) -> float | None:
    """The spatial standard deviation of the longest dark stack, less its temporal noise."""
    longest = max(dark.summaries, key=lambda summary: summary.recording.count)
    return _deviation(_fixed_variance(longest)) if longest.recording.count > 1 else None


def emva_prnu(
    levels: Sequence[Level], dark: DarkLevels, good: np.ndarray, saturation_net_dn: float
) -> tuple[float | None, float | None]:
    """Of the longest stack nearest half of saturation: high-pass filtered, and as it is."""
    level = max(
        levels,
        key=lambda each: (each.recording.count, -abs(each.net - saturation_net_dn / 2)),
    )
    darks = [dark.summaries[index] for index in dark.matching(level.exposure_ms)]
    unlit = max(darks or dark.summaries, key=lambda summary: summary.recording.count)
    if min(level.recording.count, unlit.recording.count) < 2:
        return None, None
    plain = _deviation(_fixed_variance(level.summary) - _fixed_variance(unlit)) / level.net
    lit, unlit_fine = (_fine_variance(summary, good) for summary in (level.summary, unlit))
    return (None if np.isnan(lit) else _deviation(lit - unlit_fine) / level.net), plain


def _held_out(top: Level, flat: Flat, field: Field) -> Flat | None:
    """The top level; or its second half, when the other levels would make a poorer map."""
    whole, count = field.flat(top), top.recording.count
    others = flat.frames > count
    if others and (count < 2 or flat.total.sum() >= 1.5 * whole.total.sum()):
        return whole
    return field.second_half(top) if count > 1 else None


def _summed(flats: Iterable[Flat]) -> Flat:
    return sum(flats, Flat(np.zeros(1), 0.0, 0))


def _fixed_variance(summary: Summary) -> float:
    return summary.spatial_variance - summary.variance / summary.recording.count


def _fine_variance(summary: Summary, good: np.ndarray) -> float:
    """Less a 5×5 box mean, scaled up by what that takes from a white pattern. NaN if too small."""
    if min(good.shape) < _BOX:
        return np.nan
    image = np.where(good, summary.recording.maps().mean.astype(float), np.nan)
    smooth = image
    for axis in (0, 1):
        smooth = np.moveaxis(sliding_window_view(smooth, _BOX, axis), -1, 0).sum(axis=0) / _BOX
    edge = _BOX // 2
    fine = image[edge:-edge, edge:-edge] - smooth
    fine = fine[np.isfinite(fine)]
    if fine.size < 2:
        return np.nan
    return float(fine.var(ddof=1)) / (1 - _BOX**-2) - summary.variance / summary.recording.count


def _deviation(variance: float) -> float:
    return float(np.sqrt(max(variance, 0.0)))
