"""The check of signal against band radiance, and the calibration lines that `apply` inverts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from metrology.procedures.blackbody_response.curves import Spectrum
from metrology.procedures.blackbody_response.methods import Answer
from metrology.procedures.blackbody_response.readings import Readings
from metrology.procedures.blackbody_response.settings import ResponseSettings
from metrology.results import Column, Figure, Line, Points
from metrology.results.figures import Layer
from metrology.solvers.blackbody_response.lines import StraightLine, fit_line
from metrology.solving.run import Run
from metrology.uncertainty import Array, Uncertain

RADIANCE_UNIT = "W/(m²·sr)"
_STORED_CURVES = 40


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


def report_lines(
    run: Run[ResponseSettings], readings: Readings, answer: Answer, reference: Spectrum | None
) -> None:
    groups = list(_groups(readings))
    band = answer.response.passband()
    radiance = readings.sweep.radiance(band)
    lines = _check_lines(readings, groups, radiance.value)
    signal, report = readings.sweep.signal.value, run.report
    with_reference = []
    if reference and answer.recovery:
        others = _check_lines(readings, groups, readings.sweep.radiance(reference.passband()).value)
        rmse = [line.rmse for line in others]
        with_reference = [Column("rmse_with_reference", rmse, "With the reference", digits=3)]

    residuals = np.concatenate([line.residuals for line in lines])
    rmse = float(np.sqrt(np.mean(residuals**2)))
    report.quantity("linearity_rmse", rmse, readings.unit, label="Linearity, RMSE of the signal")
    report.quantity(
        "linearity_rmse_pct", 100 * rmse / np.ptp(signal), "%", label="Linearity, RMSE over range"
    )
    shares = [
        100 * line.rmse / np.ptp(signal[group.rows])
        for group, line in zip(groups, lines, strict=True)
    ]
    report.table(
        "linearity",
        "Straight lines of net signal against band radiance",
        *_conditions(groups),
        Column("gain", [line.gain for line in lines], "Gain", f"per {RADIANCE_UNIT}", digits=5),
        Column("offset", [line.offset for line in lines], "Offset", readings.unit, digits=5),
        Column("rmse", [line.rmse for line in lines], "RMSE", readings.unit, digits=3),
        Column("rmse_pct", shares, "RMSE", "% of range", digits=2),
        *with_reference,
    )
    for figure in _figures(readings, groups, lines, radiance.value):
        report.figure(figure)
    _store(run, readings, answer, groups, radiance)


def _groups(readings: Readings) -> Iterator[Group]:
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


def has_lines(readings: Readings) -> bool:
    return any(_groups(readings))


def _check_lines(readings: Readings, groups: list[Group], radiance: Array) -> list[StraightLine]:
    signal = readings.sweep.signal.value
    return [fit_line(radiance=radiance[g.rows] * g.scale, signal=signal[g.rows]) for g in groups]


def _conditions(groups: list[Group]) -> list[Column]:
    series = [group.series for group in groups]
    times, internal = np.array([(group.time_us, group.internal_c) for group in groups]).T
    return [
        Column("series", series, "Series" * any(series)),
        Column("integration_time_us", times, "Integration" * bool(times[0] > 0), "µs"),
        Column(
            "internal_temperature_c", internal, "Housing" * (not np.isnan(internal[0])), "°C", 4
        ),
    ]


def _figures(
    readings: Readings, groups: list[Group], lines: list[StraightLine], radiance: Array
) -> list[Figure]:
    fitted: list[Layer] = []
    residuals: list[Layer] = []
    for colour, (group, line) in enumerate(zip(groups, lines, strict=True)):
        x, signal = radiance[group.rows] * group.scale, readings.sweep.signal.value[group.rows]
        ends = np.array([x.min(), x.max()])
        fitted.append(Line(ends, line.gain * ends + line.offset, style="faint", colour=colour))
        fitted.append(Points(x, signal, group.label, colour=colour))
        celsius = readings.set_points_c[group.rows]
        residuals.append(Points(celsius, line.residuals, group.label, colour=colour))
    per_unit = f" / {readings.unit}" if readings.unit else ""
    return [
        Figure(
            "linearity",
            "Net signal against band radiance.",
            f"Band radiance / {RADIANCE_UNIT}",
            f"Net signal{per_unit}",
            tuple(fitted),
            half_width=True,
        ),
        Figure(
            "residuals",
            "Residuals of the straight lines.",
            "Source temperature / °C",
            f"Residual{per_unit}",
            tuple(residuals),
            half_width=True,
        ),
    ]


def _store(
    run: Run[ResponseSettings],
    readings: Readings,
    answer: Answer,
    groups: list[Group],
    radiance: Uncertain,
) -> None:
    """Weighted lines this time: unweighted, the hottest rows' noise would swamp the coldest."""
    report, sweep, band = run.report, readings.sweep, answer.response.passband()
    report.array("band", [band.wavelength_um, band.weights])
    report.array("range_k", [sweep.temperature_k.value.min(), sweep.temperature_k.value.max()])
    report.array("series", [group.series for group in groups])
    report.array("from_frames", readings.maps is not None)
    if found := answer.recovery:
        step = len(found.curves) // _STORED_CURVES
        report.array("curves", np.vstack([found.wavelength_um, found.curves[::step]]))
    stored = []
    for index, group in enumerate(groups):
        x, u = radiance[group.rows] * group.scale, answer.noise.u[group.rows]
        signal = sweep.signal[group.rows]
        line = fit_line(radiance=x.value, signal=signal.value, u_signal=u)
        dof = group.rows.size - 2
        scatter = np.sqrt(np.sum((line.residuals / u) ** 2) / dof)
        # Noise that was stated is a floor. Otherwise the line's own scatter is all there is.
        u = u * (scatter if sweep.u_signal is None else max(scatter, 1))
        covariance = (line.estimator * u**2) @ line.estimator.T
        shared = (x * line.gain - signal).u
        order = np.argsort(x.value)
        report.array(f"levels_{index}", np.array([x.value, u, shared])[:, order])
        report.array(f"covariance_{index}", covariance)
        cold = np.nan
        if readings.cold is not None:
            cold = readings.cold[group.rows][group.scale == 1].mean()
        stored.append([line.gain, line.offset, cold, group.time_us, group.internal_c, dof])
        maps = (readings.maps or {}).get(int(readings.groups[group.rows[0]]))
        if maps is not None:
            report.array(f"maps_{index}", maps.astype(np.float32))
    report.array("lines", stored)
