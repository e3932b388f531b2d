"""One family of transfer functions for a camera, with a single strength of blur per position."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from metrology.solvers.transfer.optics import (
    DEFOCUS,
    Optics,
    components,
    fit_amplitude,
    fit_phase,
    footprint,
    largest_rms_phase,
)
from metrology.solvers.transfer.spectrum import AT_NYQUIST, EdgeMtf, gaussian_otf
from metrology.uncertainty import Array

# No model of a real lens is expected to do better than this, however quiet the data.
_MODEL_FLOOR = 2e-4
_WIDEST_BLUR_PX = 40


@dataclass(frozen=True, eq=False)
class BlurFamily:
    """With `optics`, strength is the rms phase in radians and `shape` is (a₁, a₂, a₃) at 1 rad.

    Without, it is the standard deviation of a Gaussian blur in pixels. `sampled` adds the
    sampling term to the detector's footprint.
    """

    optics: Optics | None
    shape: Array
    fill_factor: float = 1.0
    sampled: bool = False

    def detector(self, fx: Array, fy: Array) -> Array:
        return footprint(fx, fy, self.fill_factor) * (footprint(fx, fy) if self.sampled else 1)

    def perfect(self, fx: Array, fy: Array) -> Array:
        """The OTF at zero strength."""
        return self.detector(fx, fy) * (self.optics.diffraction(fx, fy) if self.optics else 1)

    def geometrical(self, fx: Array, fy: Array) -> Callable[[float], Array]:
        """The factor by which a strength lowers the perfect OTF."""
        if not self.optics:
            return lambda strength: gaussian_otf(np.hypot(fx, fy), strength)
        overlap = self.optics.overlap(fx, fy)
        return lambda strength: overlap.geometrical(strength * self.shape)

    def otf(self, frequency: Array, strength: float, slant_deg: float = 0.0) -> Array:
        axes = components(frequency, slant_deg)
        return self.perfect(*axes) * self.geometrical(*axes)(strength)

    def strength_of(self, edge: EdgeMtf) -> float:
        axes = components(edge.frequency, edge.slant_deg)
        perfect, geometrical, scale = self.perfect(*axes), self.geometrical(*axes), _scale(edge)

        def misfit(strength: float) -> Array:
            return (np.abs(perfect * geometrical(strength)) - edge.mtf.value) / scale

        largest = largest_rms_phase(self.optics) if self.optics else _WIDEST_BLUR_PX
        return fit_amplitude(misfit, largest)


def fit_family(
    edges: Sequence[EdgeMtf], optics: Optics | None, *, fill_factor: float, sampled: bool
) -> tuple[BlurFamily, bool]:
    """The family, and whether the data separate a₁, a₂ and a₃.

    The shape comes from the most blurred position, where the aberrations show best. It is
    plain defocus unless three coefficients fit clearly better.
    """
    plain = BlurFamily(optics, DEFOCUS, fill_factor, sampled)
    if not optics:
        return plain, False
    edge = min(edges, key=lambda each: each.mtf.value[: AT_NYQUIST + 1].sum())
    axes = components(edge.frequency[::2], edge.slant_deg)
    overlap, perfect = optics.overlap(*axes), plain.perfect(*axes)
    measured, scale = edge.mtf.value[::2], _scale(edge)[::2]

    def misfit(phase_rad: Array) -> Array:
        return (np.abs(perfect * overlap.geometrical(phase_rad)) - measured) / scale

    def cost(phase_rad: Array) -> float:
        return float(np.sum(misfit(phase_rad) ** 2))

    fit = fit_phase(misfit, optics)
    best = fit.minima[0]
    # Neighbouring frequencies share their errors, so one degree of freedom is worth this much.
    correlation = np.nan_to_num(edge.mtf.covariance()[::2, ::2] / np.outer(scale, scale))
    unit_cost = max(np.linalg.eigvalsh(correlation)[-1], 1, cost(best) / 8)
    if cost(fit.defocus) - cost(best) < 6 * unit_cost:
        return BlurFamily(optics, DEFOCUS / optics.rms_phase(DEFOCUS), fill_factor, sampled), False

    tolerance = 0.2 * np.abs(best).max()
    jacobian = np.column_stack([(misfit(best + h) - misfit(best)) / 1e-4 for h in 1e-4 * np.eye(3)])
    spread = np.sqrt(unit_cost * np.abs(np.diag(np.linalg.pinv(jacobian.T @ jacobian))))
    rivals = (other for other in fit.minima if cost(other) - cost(best) < 4 * unit_cost)
    unique = all(np.abs(other - best).max() < tolerance for other in rivals)
    family = BlurFamily(optics, best / optics.rms_phase(best), fill_factor, sampled)
    return family, bool(unique and 2 * spread.max() < tolerance)


def _scale(edge: EdgeMtf) -> Array:
    """Low frequencies have the least noise, but flare sits there, so they get no extra weight."""
    u = edge.mtf.u
    return np.maximum(u, np.median(u[: AT_NYQUIST + 1])) + _MODEL_FLOOR
