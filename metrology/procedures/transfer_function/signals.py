"""Images and readings as signals that are linear in radiance."""

import numpy as np

from metrology.errors import InputError
from metrology.formats import units
from metrology.formats.frames import Stack
from metrology.procedures.transfer_function.settings import TransferSettings
from metrology.solvers.planck import Passband
from metrology.uncertainty import Array

_COLDEST_K, _HOTTEST_K = 100, 5000


def passband(settings: TransferSettings) -> Passband:
    if settings.band_um:
        return Passband.between(*settings.band_um)
    if settings.wavelength_um:
        return Passband(np.array([settings.wavelength_um]), np.ones(1))
    raise InputError(
        "temperatures are not linear in radiance; give the camera's `band_um` to convert them",
        field="settings.band_um",
    )


def temperature_unit(thermogram: str) -> str:
    return "°C" if thermogram == "C" else thermogram


def radiance(temperatures: Array, unit: str, band: Passband, name: str) -> Array:
    """A table of the band's radiance stands in for an integral at every pixel."""
    kelvin = units.convert(temperatures, temperature_unit(unit), "K")
    plausible = (kelvin > _COLDEST_K) & (kelvin < _HOTTEST_K)
    if plausible.mean() < 0.9:
        raise InputError(
            f"{name}: {temperatures[~plausible][0]:g} {temperature_unit(unit)} is no plausible "
            "temperature; check `thermogram`"
        )
    known = np.geomspace(kelvin[plausible].min(), kelvin[plausible].max() + 1, 2000)
    return np.where(plausible, np.interp(kelvin, known, band.radiance(known)), np.nan)


def linear_mean(stack: Stack, thermogram: str | None, settings: TransferSettings) -> Array:
    if stack.metadata.get("bands", 1) > 1:
        raise InputError(f"{stack.name}: is a cube of several bands; save the one band to use")
    if not thermogram:
        return stack.mean()
    band, total = passband(settings), np.zeros(stack.shape)
    for frame in stack:
        total += radiance(frame.astype(float), thermogram, band, stack.name)
    return total / stack.count
