"""Errors that repeats cannot show, judged from how a curve differs between neighbouring points."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.optimize import brentq

from metrology.uncertainty import Array, Uncertain
from metrology.uncertainty.matrices import Matrix

_SCAN_ORDER = 6
_FEWEST_ACROSS_BAND = 7
_FEWEST_DIFFERENCES = 12
_MEDIAN_OF_NORMAL = 0.6745
_SPECTRUM_ORDER = 4
_POOLED = 5
_BEYOND_NOISE = 3.0
# The error of an unmixed value, per unit of roughness; found on daylight tabulated every 5 nm.
_UNRESOLVED = 0.8


def differences(x: Array, order: int, stride: int = 1) -> Matrix:
    """Rows that cancel any polynomial below `order`, and leave white noise as large as it was."""
    columns = np.arange(x.size - order * stride)[:, None] + stride * np.arange(order + 1)
    apart = x[columns][:, :, None] - x[columns][:, None, :] + np.eye(order + 1)
    weights = 1 / apart.prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    rows = np.repeat(np.arange(len(columns)), order + 1)
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (len(columns), x.size))


def step_scatter(wavelength: Array, response: Array, u_response: Array, light: Uncertain) -> float:
    """The relative error that a step's repeats share, beyond what `light` already states.

    Noise in the source's table is such an error, and so is a lamp that wanders between steps.
    `response` has a column per channel. A median keeps a band's own sharp features out of it.
    """
    if wavelength.size <= _SCAN_ORDER:
        return 0.0
    rows = differences(wavelength, _SCAN_ORDER)
    bright = response > np.maximum(response.max(axis=0) / 2, 10 * u_response)
    bright &= bright.sum(axis=0) >= _FEWEST_ACROSS_BAND
    used = bright[_SCAN_ORDER // 2 : -_SCAN_ORDER // 2]
    if used.sum() < _FEWEST_DIFFERENCES:
        return 0.0
    power = (rows * rows) @ response**2
    stated = (light / light.value).transform(rows).u[:, None] ** 2 * power
    seen, known = np.abs(rows @ response)[used], ((rows * rows) @ u_response**2 + stated)[used]

    def excess(scatter: float) -> float:
        expected = np.sqrt(known + (scatter**2 + 1e-24) * power[used])
        return float(np.median(seen / expected)) / _MEDIAN_OF_NORMAL - 1

    # Two standard errors of a median of differences that overlap.
    if excess(0) <= 4 / np.sqrt(used.sum()) or excess(1) >= 0:
        return 0.0
    return float(brentq(excess, 0, 1, xtol=1e-6))


@dataclass(frozen=True)
class FineStructure:
    """What bands cannot resolve in a spectrum, judged from its roughness at their own scale."""

    rows: Matrix
    stride: int

    @classmethod
    def of(cls, wavelength: Array, width_nm: float) -> "FineStructure | None":
        """None if the bands are too few. Closer than their width, they share their structure."""
        most = (wavelength.size - 1) // _SPECTRUM_ORDER
        if not most:
            return None
        stride = int(np.clip(round(width_nm / np.diff(wavelength).mean()), 1, most))
        return cls(differences(wavelength, _SPECTRUM_ORDER, stride), stride)

    def variance(self, values: Array, explained: Array) -> Array:
        """`values` has a column per spectrum. Noise gives `rows @ values` the variance `explained`.

        The bands at each end take the nearest estimate.
        """
        seen, noise = self._pooled((self.rows @ values) ** 2), self._pooled(explained)
        return _UNRESOLVED**2 * np.where(seen > _BEYOND_NOISE * noise, seen - noise, 0)

    def _pooled(self, squares: Array) -> Array:
        ends = self.stride * _SPECTRUM_ORDER // 2
        padded = np.pad(np.nan_to_num(squares), [(ends, ends), (0, 0)], "edge")
        count = _POOLED * self.stride
        return ndimage.convolve1d(padded, np.ones(count) / count, axis=0, mode="nearest")
