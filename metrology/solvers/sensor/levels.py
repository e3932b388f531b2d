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
    """`signal` is the mean of C − C₀, and `shot_variance` the variance that the light adds."""

    summary: Summary
    signal: Uncertain
    shot_variance: Uncertain | None

    @property
    def recording(self) -> Recording:
        return self.summary.recording

    @property
    def net(self) -> float:
        return float(self.signal)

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
    darks = Uncertain.concatenate([dark.level_for(summary.recording) for summary in summaries])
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
    levels = []
    for index, summary in enumerate(summaries):
        in_dark = dark.variance_at(summary.recording.exposure_ms)
        shot = variances[index] - in_dark if in_dark and summary.recording.count > 1 else None
        levels.append(Level(summary, signals[index], shot))
    return sorted(levels, key=lambda level: level.net)


def find_full_well(levels: Sequence[Level]) -> float | None:
    """The counts at which the pixels fill up before the converter does: their noise collapses."""
    slopes: list[float] = []
    for level in levels:
        if level.summary.saturated_share > MOST_SATURATED_SHARE:
            return None
        if level.shot_variance is None or level.net < levels[-1].net / 20:
            continue
        slope = level.shot_variance / level.net
        if slopes and level.net > levels[-1].net / 2:
            expected = min(slopes[-1], float(np.median(slopes)))
            if float(slope) + 3 * float(slope.u) < _COLLAPSE * expected:
                return level.summary.mean - 3 * float(np.sqrt(expected * level.net))
        slopes.append(float(slope))
    return None


def _variance_bound(summary: Summary) -> float:
    return summary.variance if summary.recording.count > 1 else summary.spatial_variance
