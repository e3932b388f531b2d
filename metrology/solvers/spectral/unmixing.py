"""A spectrum from the signals of bands that overlap and leak."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from metrology.solvers.spectral.grid import area_weights
from metrology.uncertainty import Array, matrices

_MOST_NODES = 500


@dataclass(frozen=True)
class Unmixing:
    """`on_nodes` turns the band means, signal ÷ ∫kernel, into the spectrum at `nodes`."""

    nodes: Array
    on_nodes: Array

    def at(self, wavelength: Array) -> Array:
        return matrices.interpolation(self.nodes, wavelength) @ self.on_nodes


def unmixing(
    wavelength: Array, kernels: Array, width_nm: float, smoothing: float = 0.1
) -> Unmixing:
    """The smoothest spectrum f whose means over `kernels` (one a row) are those measured.

    It minimises Σ(mean − measured)² + (ℓ⁴/d)∫f″², where d is the bands' spacing and ℓ is
    `smoothing` times their width. A straight spectrum comes back exactly, and bands that nearly
    coincide are averaged, not subtracted.
    """
    weighted = kernels * area_weights(wavelength)
    weighted /= weighted.sum(axis=1, keepdims=True)
    span = wavelength[-1] - wavelength[0]
    count = int(np.clip(8 * span / width_nm, 16, _MOST_NODES))
    nodes, step = np.linspace(wavelength[0], wavelength[-1], count, retstep=True)
    design = weighted @ matrices.interpolation(nodes, wavelength)
    spacing = max(np.ptp(weighted @ wavelength), width_nm) / len(kernels)
    curvature = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(count - 2, count))
    slope = sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(count - 1, count))
    length = smoothing * width_nm
    penalty = (curvature.T @ curvature) * length**4 / (spacing * step**3)
    # Too slight to matter, except that it makes the answer level when there is one band.
    penalty += (slope.T @ slope) * 1e-9 * length**2 / (spacing * step)
    return Unmixing(nodes, np.linalg.solve(design.T @ design + penalty.toarray(), design.T))
