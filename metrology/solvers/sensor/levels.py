"""The lit stacks as levels of net signal, and where the sensor saturates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from metrology.solvers.sensor.dark import DarkLevels, pooled_flicker
from metrology.solvers.sensor.recordings import Recording, Summary
from metrology.uncertainty import Uncertain

# EMVA 1288 counts a stack as saturated from 0.1 to 0.2 % of its pixels.
MOST_SATURATED_SHARE = 0.001
_COLLAPSE = 0.75


@dataclass(frozen=True, eq=False)
class Level:
    """One lit stack. `net` is its mean of C − C₀, and `shot` the variance that the light adds.

    They are row `index` of `signals` and `shot_variances`, which all levels share because their
    darks correlate them. `shot` is None where there is no temporal variance.
    """

    summary: Summary
    net: float
    u_net: float
    shot: float | None
    index: int
    signals: Uncertain
    shot_variances: Uncertain

    @property
    def recording(self) -> Recording:
        return self.summary.recording

    @property
    def exposure_ms(self) -> float:
        return self.recording.exposure_ms

    @property
    def dose(self) -> float:
        """What the light gathered is proportional to, among levels of one lamp."""
        return self.recording.photons or self.exposure_ms

    @property
    def spread(self) -> float:
        """The pixels' standard deviation about `net`, over `net`."""
        return min(float(np.sqrt(self.summary.spatial_variance)) / self.net, 0.9)


def find_levels(summaries: Sequence[Summary], dark: DarkLevels) -> list[Level]:
    """In ascending order of signal."""
    darks = dark.levels_for([summary.recording for summary in summaries])
    means = np.array([summary.mean for summary in summaries])
    net = means - darks.value
    bright = [
        index
        for index, summary in enumerate(summaries)
        if net[index] > max(net.max() / 4, 0) and summary.saturated_share <= MOST_SATURATED_SHARE
    ]
    flicker = pooled_flicker([summaries[index] for index in bright], list(net[bright]))
    noise = np.array([_variance_bound(summary) / summary.pixels for summary in summaries])
    counts = np.array([summary.recording.count for summary in summaries])
    u = np.sqrt((noise + flicker * net**2) / counts)
    signals = Uncertain.independent(means, u, "Lit frames", unit="DN") - darks
    variances = Uncertain.independent(
        np.nan_to_num([summary.variance for summary in summaries]),
        np.nan_to_num([summary.u_variance for summary in summaries]),
        "Variance of the lit frames",
        unit="DN²",
    )
    in_dark = dark.variances_at([summary.recording.exposure_ms for summary in summaries])
    shots, u_net = variances - (in_dark or 0), signals.u
    levels = []
    for index, summary in enumerate(summaries):
        shot = float(shots.value[index]) if in_dark and summary.recording.count > 1 else None
        levels.append(Level(summary, float(net[index]), u_net[index], shot, index, signals, shots))
    return sorted(levels, key=lambda level: level.net)


def signals_of(levels: Sequence[Level]) -> Uncertain:
    return levels[0].signals[[level.index for level in levels]]


def shot_variances_of(levels: Sequence[Level]) -> Uncertain:
    return levels[0].shot_variances[[level.index for level in levels]]


def find_full_well(levels: Sequence[Level]) -> float | None:
    """The counts at which the pixels fill up before the converter does: their noise collapses."""
    slopes: list[float] = []
    for level in levels:
        if level.summary.saturated_share > MOST_SATURATED_SHARE:
            return None
        if level.shot is None or level.net < levels[-1].net / 20:
            continue
        slope = level.shot / level.net
        if slopes and level.net > levels[-1].net / 2:
            expected = min(slopes[-1], float(np.median(slopes)))
            if slope + 3 * level.summary.u_variance / level.net < _COLLAPSE * expected:
                return level.summary.mean - 3 * float(np.sqrt(expected * level.net))
        slopes.append(slope)
    return None


def _variance_bound(summary: Summary) -> float:
    return summary.variance if summary.recording.count > 1 else summary.spatial_variance
