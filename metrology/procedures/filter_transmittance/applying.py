"""What lay before the filter, from what was measured behind it."""

import numpy as np

from metrology.errors import InputError, suggestion
from metrology.formats.table import Table
from metrology.procedures._spectral.filters import POLARISATION, FilterModes
from metrology.procedures._spectral.rows import ranges
from metrology.procedures._spectral.spectra_out import Inversion, spectrum_names, write_spectra
from metrology.procedures.filter_transmittance.settings import FilterOptions, FilterSettings
from metrology.solvers.spectral.grid import area_weights
from metrology.solvers.spectral.noise import group_statistics
from metrology.solvers.spectral.unmixing import unmixing
from metrology.solving.run import Application
from metrology.uncertainty import Array, Uncertain

Job = Application[FilterSettings, FilterOptions]


def apply(job: Job) -> None:
    """Spectra are divided by their mode's curve; one total per mode is unmixed to a spectrum."""
    table, modes = job.table(job.data), FilterModes.of_result(job.calibration)
    titles = table.others("wavelength_nm", "mode", "repeat")
    if not titles:
        raise InputError(f"{table.file.name}: there is no column of readings")
    readings = {title: table.numbers(title, table.unit(titles[0])) for title in titles}
    if job.settings.polarisation != "unpolarised":
        job.report.note(POLARISATION)
    job.report.omit("the uncertainty of the new readings", "add that of their instrument")
    unit = table.unit(titles[0])
    if table.has("mode") and not table.has("wavelength_nm"):
        wavelength, spectra = _from_totals(table, modes, readings)
        unit = unit and f"{unit}/nm"
    else:
        wavelength, spectra = _from_spectra(job, table, modes, readings)
    names = spectrum_names(table, titles)
    write_spectra(job, wavelength, {names[title]: each for title, each in spectra.items()}, unit)


def _from_totals(
    table: Table, modes: FilterModes, readings: dict[str, Array]
) -> tuple[Array, dict[str, Uncertain]]:
    used, group = np.unique(modes.of_rows(table), return_inverse=True)
    modes = modes.some(used)
    weights = unmixing(modes.wavelength_nm, modes.curves, modes.width_nm).at(modes.points)
    gain = modes.scale * (modes.curves @ area_weights(modes.wavelength_nm))
    inversion = Inversion(modes.points, weights, gain, "")
    return modes.points, {
        title: inversion.spectrum(Uncertain.exact(group_statistics(values, group)[0]))
        for title, values in readings.items()
    }


def _from_spectra(
    job: Job, table: Table, modes: FilterModes, readings: dict[str, Array]
) -> tuple[Array, dict[str, Uncertain]]:
    wavelength, mode = table.numbers("wavelength_nm"), _modes_of_rows(job, table, modes)
    rows, parts = [], []
    for index in np.unique(mode):
        own = np.flatnonzero(mode == index)
        curve = _curve(job, modes, int(index), wavelength[own])
        passes = curve.value >= job.options.lowest_pct / 100 * modes.curves[index].max()
        rows.append(own[passes])
        parts.append(curve[passes])
    kept = np.concatenate(rows)
    if not kept.size:
        raise InputError(f"{table.file.name}: the filter passes none of these wavelengths")
    points, group = np.unique(wavelength[kept], return_inverse=True)
    grid = np.unique(wavelength)
    if points.size < grid.size:
        where = ranges(~np.isin(grid, points), grid)
        job.report.warn(f"The filter passes too little at {where}, so those were left out.")
    # Where modes overlap, the sum of their readings is divided by the sum of their curves.
    summing = (group == np.arange(points.size)[:, None]).astype(float)
    passed = Uncertain.concatenate(parts).transform(summing)
    return points, {title: summing @ values[kept] / passed for title, values in readings.items()}


def _modes_of_rows(job: Job, table: Table, modes: FilterModes) -> np.ndarray:
    if table.has("mode"):
        return modes.of_rows(table)
    wanted = job.options.mode
    index = 0 if wanted is None and len(modes.names) == 1 else modes.find(str(wanted))
    if index is None:
        raise InputError(
            f"{table.file.name}: say which mode, with a `mode` column or --set mode=NAME; "
            f"{suggestion(str(wanted or ''), modes.names)}"
        )
    return np.full(len(table), index)


def _curve(job: Job, modes: FilterModes, index: int, wavelength: Array) -> Uncertain:
    """A mode's transmittance; 0 where it was masked or not measured."""
    stored = {
        each.name: np.asarray(each.values)
        for each in job.calibration.tables["transmittance"].columns
    }
    own = np.isin(
        stored["mode"], [x for x in np.unique(stored["mode"]) if modes.find(str(x)) == index]
    )
    grid, values = stored["wavelength_nm"][own], stored["transmittance"][own]
    measured = np.isfinite(np.interp(wavelength, grid, values, np.nan, np.nan))
    if single := job.calibration.curves.get("transmittance"):
        return single.uncertain.interpolate(single.points, wavelength) * measured
    grid, values, noise = (
        each[np.isfinite(values)] for each in (grid, values, stored["u_random"][own])
    )
    curve = Uncertain.independent(values, noise, "Noise of the transmittance") * modes.scale[index]
    curve -= modes.shift_nm[index] * np.gradient(values, grid)
    return curve.interpolate(grid, wavelength) * measured
