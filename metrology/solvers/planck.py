"""Planck's law, with the exact SI constants."""

import numpy as np
from numpy.typing import ArrayLike

from metrology.uncertainty import Array

_H, _C, _K = 6.62607015e-34, 299792458.0, 1.380649e-23
C1 = 2 * _H * _C**2 * 1e24  # W·µm⁴/(m²·sr)
C2 = _H * _C / _K * 1e6  # µm·K


def planck(*, wavelength_um: ArrayLike, temperature_k: ArrayLike) -> Array:
    """Spectral radiance c₁/(λ⁵·(exp(c₂/λT) − 1)), in W/(m²·sr·µm). Arguments broadcast."""
    wavelength = np.asarray(wavelength_um, dtype=float)
    with np.errstate(over="ignore"):
        return C1 / wavelength**5 / np.expm1(C2 / (wavelength * np.asarray(temperature_k)))
