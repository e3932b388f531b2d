"""Undo a monochromator's triangular slit function by Lucy–Richardson iteration."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from metrology.solvers.spectral.grid import smoother, stretches
from metrology.uncertainty import Array
from metrology.uncertainty.matrices import Matrix

_MOST_ITERATIONS = 20
_NODES = 5
# The slope lies anywhere between those two.
_SLOPE_DOUBT = 12**-0.5
_QUADRATURE = np.linspace(-1, 1, 41)[1:-1]


@dataclass(frozen=True)
class Deconvolved:
    """`jacobian` is the iteration's linear part, which carries noise and gradients through it.

    `last_change` is what the last iteration added, and so about what is left undone.
    """

    response: Array
    jacobian: Matrix
    iterations: int
    last_change: Array


def slit_matrix(wavelength: Array, fwhm: Array, illumination: Array) -> Matrix:
    """Row i gives the mean of a response over step i's slit, weighted by the light within it.

    The response is a quartic about the nearest step, so that the slit keeps its variance, FWHM²/6,
    however coarse they are. Sampling the triangle at half its width would lose a quarter of that,
    and a cubic between steps has a kink at each, which narrows a coarsely scanned band.
    """
    blocks = [
        _slit_block(wavelength[part], fwhm[part], illumination[part])
        for part in stretches(wavelength)
    ]
    return sparse.csr_array(sparse.block_diag(blocks))


def _slit_block(x: Array, fwhm: Array, illumination: Array) -> Matrix:
    if x.size < _NODES:
        return sparse.eye_array(x.size)
    places = np.clip(x[:, None] + fwhm[:, None] * _QUADRATURE, x[0], x[-1])
    weights = (1 - np.abs(_QUADRATURE)) * np.interp(places, x, illumination)
    weights /= weights.sum(axis=1, keepdims=True)
    nearest = np.searchsorted((x[:-1] + x[1:]) / 2, places)
    nodes = np.clip(nearest - _NODES // 2, 0, x.size - _NODES)[..., None] + np.arange(_NODES)
    lagrange = np.ones(nodes.shape)
    for own in range(_NODES):
        for other in set(range(_NODES)) - {own}:
            root = x[nodes[..., other]]
            lagrange[..., own] *= (places - root) / (x[nodes[..., own]] - root)
    rows = np.repeat(np.arange(x.size), nodes[0].size)
    entries = (weights[..., None] * lagrange).ravel()
    return sparse.csr_array((entries, (rows, nodes.ravel())), shape=(x.size, x.size))


def centre_uncertainty(wavelength: Array, fwhm: Array, illumination: Array) -> Array:
    """How well each step's mean wavelength is known, in nm, beside a line of the source.

    The light's slope moves it by the slit's variance times d(ln E)/dλ. Where the steps are too
    coarse for a line, the slopes on either side of a step disagree.
    """
    slopes = np.diff(np.log(illumination)) / np.diff(wavelength)
    return _SLOPE_DOUBT * fwhm**2 / 6 * np.pad(np.abs(np.diff(slopes)), 1)


def lucy_richardson(
    wavelength: Array, measured: Array, u_measured: Array, slit: Matrix
) -> Deconvolved:
    """Deconvolve each column of `measured`.

    The iteration needs positive data. Clipping would turn noise into area, so the data stand on
    a pedestal instead, which the slit leaves unchanged. It stops once the residual, averaged with
    its neighbours, is well within the noise at all but a stray point.
    """
    pedestal = 2 * np.abs(measured).max(axis=0) + np.finfo(float).tiny
    back = sparse.csr_array(sparse.diags_array(1 / slit.sum(axis=0)) @ slit.T)
    averaging = smoother(wavelength, float(np.median(np.diff(wavelength))))
    tolerance = 0.6 * u_measured + 5e-5 * pedestal
    identity = sparse.eye_array(wavelength.size, format="csr")
    data = estimate = measured + pedestal
    jacobian, iterations = identity, 0
    while iterations < _MOST_ITERATIONS:
        before = estimate
        estimate = estimate * (back @ (data / (slit @ estimate)))
        jacobian = jacobian + back @ (identity - slit @ jacobian)
        iterations += 1
        residual = averaging @ (data - slit @ estimate)
        if iterations > 1 and np.mean(np.abs(residual) > tolerance) < 1e-4:
            break
    return Deconvolved(
        estimate - pedestal, sparse.csr_array(jacobian), iterations, estimate - before
    )
