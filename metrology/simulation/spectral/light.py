"""Spectra on the fine grid over which the simulated instruments integrate."""

import numpy as np
from numpy.typing import ArrayLike

from metrology.solvers.planck import planck
from metrology.uncertainty import Array

STEP_NM = 0.05
FINE_NM = np.linspace(340, 1060, 14401)
_XENON_LINES = ((473, 0.4), (764, 0.7), (823, 3.0), (828, 1.5), (882, 3.5), (905, 1.5), (916, 2.0))
_SOLAR_LINES = (
    (393, 0.35),
    (431, 0.15),
    (486, 0.1),
    (518, 0.1),
    (589, 0.06),
    (656, 0.08),
    (688, 0.15),
)


def gaussian(centre_nm: ArrayLike, fwhm_nm: ArrayLike) -> Array:
    """Of peak 1 on the fine grid; a row for each of several centres."""
    offset = (FINE_NM - np.asarray(centre_nm)[..., None]) / np.asarray(fwhm_nm)[..., None]
    return np.exp(-np.minimum(4 * np.log(2) * offset**2, 200))


def lamp(temperature_k: float) -> Array:
    """A grey body, 1 at 560 nm."""
    radiance = planck(wavelength_um=FINE_NM / 1000, temperature_k=temperature_k)
    return radiance / np.interp(560, FINE_NM, radiance)


def plasma() -> Array:
    """A xenon continuum with narrow lines of several times its height."""
    lines = sum(height * gaussian(centre, 3.0) for centre, height in _XENON_LINES)
    return lamp(6000) * (1 + lines)


def sky(temperature_k: float = 9000) -> Array:
    """Blue daylight with absorption lines, as a spectroradiometer of 5 nm sees it."""
    return lamp(temperature_k) * (1 - sum(depth * gaussian(nm, 8.0) for nm, depth in _SOLAR_LINES))


def at(wavelength_nm: ArrayLike, spectrum: Array) -> Array:
    return np.interp(np.asarray(wavelength_nm, dtype=float), FINE_NM, spectrum)


def band_truth(response: Array, window_nm: float) -> tuple[float, float, float]:
    """Centroid, FWHM and area within the window about the peak, by plain sums on the fine grid."""
    top = int(response.argmax())
    inside = response * (np.abs(FINE_NM - FINE_NM[top]) <= window_nm / 2)
    half = response[top] / 2
    low = np.flatnonzero(response < half)
    left, right = low[low < top][-1], low[low > top][0]
    start = np.interp(half, response[[left, left + 1]], FINE_NM[[left, left + 1]])
    stop = np.interp(half, response[[right, right - 1]], FINE_NM[[right, right - 1]])
    return (
        float(inside @ FINE_NM / inside.sum()),
        float(stop - start),
        float(inside.sum() * STEP_NM),
    )
