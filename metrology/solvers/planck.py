"""Planck's law, with the exact SI constants."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from metrology.uncertainty import Array
from metrology.uncertainty.matrices import trapezoid_weights

_H, _C, _K = 6.62607015e-34, 299792458.0, 1.380649e-23
C1 = 2 * _H * _C**2 * 1e24  # W·µm⁴/(m²·sr)
C2 = _H * _C / _K * 1e6  # µm·K


def planck(*, wavelength_um: ArrayLike, temperature_k: ArrayLike) -> Array:
    """Spectral radiance c₁/(λ⁵·(exp(c₂/λT) − 1)), in W/(m²·sr·µm). Arguments broadcast."""
    wavelength = np.asarray(wavelength_um, dtype=float)
    with np.errstate(over="ignore"):
        return C1 / wavelength**5 / np.expm1(C2 / (wavelength * np.asarray(temperature_k)))


def planck_derivative(*, wavelength_um: ArrayLike, temperature_k: ArrayLike) -> Array:
    """∂P/∂T, in W/(m²·sr·µm·K). Arguments broadcast."""
    temperature = np.asarray(temperature_k, dtype=float)
    exponent = C2 / (np.asarray(wavelength_um, dtype=float) * temperature)
    radiance = planck(wavelength_um=wavelength_um, temperature_k=temperature)
    return radiance * exponent / temperature / -np.expm1(-exponent)


@dataclass(frozen=True, eq=False)
class Passband:
    """Band radiance ∫P(λ, T)·r(λ) dλ as a sum: `weights` hold r(λ)·dλ at `wavelength_um`."""

    wavelength_um: Array
    weights: Array

    @classmethod
    def between(cls, low_um: float, high_um: float) -> Self:
        """r = 1 within the band. Gauss–Legendre in ln λ is exact to rounding here."""
        nodes, weights = np.polynomial.legendre.leggauss(64)
        half = np.log(high_um / low_um) / 2
        wavelength = low_um * np.exp(half * (nodes + 1))
        return cls(wavelength, weights * half * wavelength)

    @classmethod
    def of(cls, *, wavelength_um: ArrayLike, response: ArrayLike) -> Self:
        """A tabulated response, by the trapezoid rule on its ascending wavelengths."""
        wavelength = np.asarray(wavelength_um, dtype=float)
        return cls(wavelength, trapezoid_weights(wavelength) * np.asarray(response))

    def radiance(self, temperature_k: ArrayLike) -> Array:
        """In W/(m²·sr), with the shape of `temperature_k`."""
        column = np.asarray(temperature_k, dtype=float)[..., None]
        return planck(wavelength_um=self.wavelength_um, temperature_k=column) @ self.weights

    def derivative(self, temperature_k: ArrayLike) -> Array:
        """In W/(m²·sr·K)."""
        column = np.asarray(temperature_k, dtype=float)[..., None]
        slope = planck_derivative(wavelength_um=self.wavelength_um, temperature_k=column)
        return slope @ self.weights

    def temperature(self, radiance: ArrayLike) -> tuple[Array, Array]:
        """The blackbody temperature in K that gives `radiance`, and dT/dL there.

        Both are NaN where nothing from 30 K to 10 000 K does. 1/T is nearly linear in ln L, so
        a spline inverts a whole image to better than 1 µK.
        """
        from scipy.interpolate import CubicHermiteSpline

        known = np.geomspace(30, 10_000, 600)
        known = known[self.radiance(known) > 1e-250]
        levels = self.radiance(known)
        slopes = -levels / self.derivative(known) / known**2
        spline = CubicHermiteSpline(np.log(levels), 1 / known, slopes, extrapolate=False)
        radiance = np.asarray(radiance, dtype=float)
        logarithm = np.log(np.where(radiance > 0, radiance, np.nan))
        temperature = 1 / spline(logarithm)
        return temperature, -(temperature**2) * spline(logarithm, 1) / radiance
