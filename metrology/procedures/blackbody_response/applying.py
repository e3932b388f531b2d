"""`apply`: signals or frames become band radiance and temperature."""

from dataclasses import dataclass

import numpy as np

from metrology.errors import InputError
from metrology.formats.frames import is_frames
from metrology.formats.units import ZERO_CELSIUS_K
from metrology.formats.writing import write_images, write_table
from metrology.procedures._blackbody import (
    internal_temperatures_c,
    room_temperature_k,
)
from metrology.procedures._regions import region_mask
from metrology.procedures.blackbody_response.calibration import Blend, Job, blend_for, stored_band
from metrology.procedures.blackbody_response.linearity import RADIANCE_UNIT
from metrology.procedures.blackbody_response.net import net_signal
from metrology.results import Column
from metrology.uncertainty import Array, Uncertain

_OUTPUTS = ("temperature_c", "U_temperature_c", "radiance", "U_radiance")
_RANGE_SLACK_K = 1.0
_FEWEST_DOF = 6


@dataclass(frozen=True, eq=False)
class Scene:
    """Band radiance, and the temperature in °C that gives it. NaN where none does."""

    radiance: Uncertain
    temperature: Uncertain


def apply(job: Job) -> None:
    stored_band(job.calibration.arrays)
    if is_frames(job.data.path):
        _apply_to_frames(job)
    else:
        _apply_to_table(job)
    _describe(job)


def _describe(job: Job) -> None:
    arrays = job.calibration.arrays
    curve = "recovered" if "shape_0" in arrays else "reference"
    job.report.note(
        f"Radiance is ∫L·r dλ, where r is the {curve} curve with a peak of 1. U holds the scatter "
        "about the calibration line, the line itself, and the source of the calibration."
    )
    if arrays["lines"][:, -1].sum() < _FEWEST_DOF and not arrays.get("noise_is_stated", False):
        job.report.warn(
            "The sweep has too few rows to show how the noise grows with the signal, so U may be "
            "too small at the hot end. Calibrate with more rows, or with the column u_signal."
        )


def _apply_to_frames(job: Job) -> None:
    stack, options = job.frames(job.data), job.options
    recorded_ms = stack.metadata.get("exposure_ms")
    time_us = options.integration_time_us or (recorded_ms and 1000 * recorded_ms) or None
    internal_c = options.internal_temperature_c
    if internal_c is None:
        internal_c = stack.metadata.get("internal_temperature_c")
    blend = blend_for(job, time_us, internal_c, has_cold=False)

    total, peak = np.zeros(stack.shape), np.full(stack.shape, -np.inf)
    for frame in stack:
        total += frame
        np.maximum(peak, frame, out=peak)
    image = _unsaturated(job, total / stack.count, peak, stack.metadata.get("bit_depth"))
    image = _evened_out(job, blend, image)
    outputs = _expanded(job, _scene(job, blend, image.ravel(), None))
    _warn_of_range(job, outputs["temperature_c"], "pixels")
    if options.roi:
        region = image[region_mask(options.roi, stack)]
        if not np.isfinite(region).any():
            raise InputError(f"{stack.name}: every pixel of `roi` is saturated or bad")
        mean = _scene(job, blend, np.array([np.nanmean(region)]), None)
        job.report.quantity("temperature", mean.temperature[0], "°C", label="Region's temperature")
        job.report.quantity("radiance", mean.radiance[0], RADIANCE_UNIT, label="Region's radiance")

    if job.out.suffix.lower() in (".csv", ".json"):
        rows, columns = np.indices(stack.shape).reshape(2, -1)
        write_table(job.out, {"row": rows, "column": columns, **outputs})
    else:
        shaped = {name: x.reshape(stack.shape).astype(np.float32) for name, x in outputs.items()}
        write_images(job.out, shaped)


def _apply_to_table(job: Job) -> None:
    table, options = job.table(job.data), job.options
    name = "signal" if len(table.headers) > 1 else table.headers[0].title
    unit = job.calibration.quantities["linearity_rmse"].unit
    read = table.numbers(name, unit)
    signal = _unsaturated(job, read, read, None)
    cold = table.numbers("cold_signal", unit) if table.has("cold_signal") else None
    times: list[float | None] = [options.integration_time_us] * len(table)
    housings: list[float | None] = [options.internal_temperature_c] * len(table)
    if table.has("integration_time_us") and times[0] is None:
        times = table.numbers("integration_time_us").tolist()
    if table.has("internal_temperature_c") and housings[0] is None:
        housings = internal_temperatures_c(table).tolist()

    conditions: dict[tuple[float | None, float | None], list[int]] = {}
    for row, (time_us, housing) in enumerate(zip(times, housings, strict=True)):
        if time_us is not None and time_us <= 0:
            raise table.error(row, f"the integration time is {time_us:g} µs, but must be above 0")
        conditions.setdefault((time_us, housing), []).append(row)
    outputs = {name: np.zeros(len(table)) for name in _OUTPUTS}
    for condition, rows in conditions.items():
        blend = blend_for(job, *condition, has_cold=cold is not None)
        scene = _scene(job, blend, signal[rows], None if cold is None else cold[rows])
        for name, values in _expanded(job, scene).items():
            outputs[name][rows] = values

    headings = zip(
        ("Temperature", "U", "Radiance", "U"), ("°C", "K", *[RADIANCE_UNIT] * 2), strict=True
    )
    columns = job.report.table(
        "readings",
        "Readings as band radiance and temperature",
        Column("signal", read, "Signal", unit, digits=8),
        *(
            Column(name, outputs[name], *shown)
            for name, shown in zip(_OUTPUTS, headings, strict=True)
        ),
        Column("in_range", _warn_of_range(job, outputs["temperature_c"], "readings")),
    )
    write_table(job.out, columns)


def _unsaturated(job: Job, signal: Array, peak: Array, bit_depth: int | None) -> Array:
    limit = job.settings.saturation
    if limit is None:
        limit = 2**bit_depth - 1 if bit_depth else np.inf
    if count := int(np.sum(peak >= limit)):
        job.report.warn(f"{count} values are saturated, at {limit:g} or above, and have no result.")
    return np.where(peak >= limit, np.nan, signal)


def _evened_out(job: Job, blend: Blend, image: Array) -> Array:
    if all(line.maps is not None and line.maps.shape[1:] == image.shape for line in blend.lines):
        gain, offset = blend.mean("maps")
        return image * gain + offset
    job.report.omit("the non-uniformity of the pixels", "calibrate from frames of this size")
    return image


def _radiance(job: Job, blend: Blend, signal: Array, cold: Array | None) -> Uncertain:
    usable = np.isfinite(signal)
    stored_cold, time_us = float(blend.mean("cold")), float(blend.mean("time_us"))
    if np.isnan(stored_cold) and cold is not None and job.settings.has_offset:
        job.report.warn("cold_signal was not used, because the calibration had no cold view.")
        cold = None
    elif cold is None and np.isfinite(stored_cold):
        job.report.omit("the drift of the offset since the calibration", "give a new cold_signal")
        cold = np.full(signal.size, stored_cold)
    net = net_signal(
        job,
        np.where(usable, signal, signal[usable].mean() if usable.any() else 0),
        cold=cold,
        time_us=time_us if np.isfinite(time_us) else None,
        from_frames=bool(job.calibration.arrays["from_frames"]),
    )
    gain = float(blend.mean("gain"))
    radiance = np.where(usable, (net.value - blend.mean("offset")) / gain, np.nan)
    scatter, line, shared, shape = blend.uncertainties(radiance)
    dof = min(each.dof for each in blend.lines)
    found = Uncertain.exact(radiance)
    found += Uncertain.shared(0, np.hypot(scatter, line), "Fit of the line", type="A", dof=dof)
    found += Uncertain.shared(0, shared, "Source and detector in the calibration")
    if blend.lines[0].shape is not None:
        found += Uncertain.shared(0, shape, "Shape of the recovered response")
    if blend.u_offset:
        between = np.full(signal.size, blend.u_offset / gain)
        found += Uncertain.shared(0, between, "Offset between housing temperatures")
    return found


def _scene(job: Job, blend: Blend, signal: Array, cold: Array | None) -> Scene:
    band, options = stored_band(job.calibration.arrays), job.options
    emitted = radiance = _radiance(job, blend, signal, cold)
    if options.emissivity < 1:
        if options.room_temperature_c is None:
            room_k = float(room_temperature_k(job, matters=True))
        else:
            room_k = options.room_temperature_c + ZERO_CELSIUS_K
        reflected = (1 - options.emissivity) * band.radiance(room_k)
        emitted = (radiance - reflected) / options.emissivity
        job.report.omit("the scene's emissivity and surroundings", "vary them to see their effect")
    kelvin, slope = band.temperature(emitted.value)
    temperature = Uncertain.linear(kelvin - ZERO_CELSIUS_K, (slope, emitted))
    return Scene(radiance, temperature)


def _expanded(job: Job, scene: Scene) -> dict[str, Array]:
    columns = []
    for values in (scene.temperature, scene.radiance):
        # An image has few distinct whole degrees of freedom, and each factor is slow to find.
        freedom = np.floor(np.minimum(np.nan_to_num(values.dof, nan=1), 1000) + 1e-6)
        distinct, place = np.unique(freedom, return_inverse=True)
        columns += [values.value, values.u * job.report.coverage.factor(distinct)[place]]
    return dict(zip(_OUTPUTS, columns, strict=True))


def _warn_of_range(job: Job, celsius: Array, what: str) -> np.ndarray:
    low, high = job.calibration.arrays["range_k"] - ZERO_CELSIUS_K
    inside = (celsius >= low - _RANGE_SLACK_K) & (celsius <= high + _RANGE_SLACK_K)
    if outside := int(np.sum(~inside & np.isfinite(celsius))):
        job.report.warn(
            f"{outside} of {celsius.size} {what} are outside the calibrated range, {low:.0f} to "
            f"{high:.0f} °C; their results are extrapolated."
        )
    if missing := int(np.isnan(celsius).sum()):
        job.report.warn(
            f"{missing} {what} have no temperature: they are saturated, bad or below the offset."
        )
    return inside
