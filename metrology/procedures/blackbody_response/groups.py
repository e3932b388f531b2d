"""Which rows of a sweep lie on one straight line."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from metrology.procedures.blackbody_response.readings import Readings
from metrology.uncertainty import Array


@dataclass(frozen=True, eq=False)
class Group:
    """Rows on one line. `scale` brings a row of another integration time to `time_us`."""

    rows: np.ndarray
    series: str
    time_us: float
    internal_c: float
    scale: Array

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [self.series, f"{self.time_us:g} µs" * (self.time_us > 0)]))


def line_groups(readings: Readings) -> Iterator[Group]:
    """A line per series and integration time; per series where that leaves too few rows."""
    for series in dict.fromkeys(readings.series):
        own = readings.series == series
        parts = [readings.groups == group for group in np.unique(readings.groups[own])]
        if any(np.unique(readings.set_points_c[part]).size < 3 for part in parts):
            offsets = readings.sweep.offset_groups
            shares_offset = offsets is None or np.unique(offsets[own]).size == 1
            parts = [own] if shares_offset else parts
        for part in parts:
            if np.unique(readings.set_points_c[part]).size >= 3:
                yield _group(readings, np.flatnonzero(part), str(series))


def _group(readings: Readings, rows: np.ndarray, series: str) -> Group:
    exposure = readings.sweep.exposure[rows]
    time_us = np.nan if readings.time_us is None else float(exposure[0])
    internal_c = np.nan if readings.internal_c is None else float(readings.internal_c[rows].mean())
    return Group(rows, series, time_us, internal_c, exposure / exposure[0])
