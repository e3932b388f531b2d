"""Noise-equivalent temperature difference, predicted from a design or measured."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from metrology.solvers.planck import planck_derivative
from metrology.uncertainty import Array, Uncertain

_CM2_PER_M2 = 1e4


def predicted_nedt(
    *,
    f_number: float,
    detector_diameter_cm: float,
    bandwidth_hz: float,
    detectivity: float,
    bandpass_um: float,
    field_stop_cm: float,
    transmittance: float,
    wavelength_um: ArrayLike,
    temperature_k: ArrayLike,
) -> Array:
    """F²·√(π/4)·d·√BW / (D*·Δλ·∂P/∂T·(π/4)²·s²·τ), in K. D* is in cm·√Hz/W.

    It holds for round optics, detector and field stop, a narrow band, and detector noise alone.
    """
    circle = math.pi / 4
    noise_w = math.sqrt(circle * bandwidth_hz) * detector_diameter_cm / detectivity
    throughput = (circle * field_stop_cm / f_number) ** 2
    slope = planck_derivative(wavelength_um=wavelength_um, temperature_k=temperature_k)
    return noise_w / (slope / _CM2_PER_M2 * bandpass_um * throughput * transmittance)


def pooled_noise(variances: Sequence[float], freedoms: Sequence[float]) -> Uncertain:
    """The standard deviation of one reading, from several series with their degrees of freedom."""
    dof = float(sum(freedoms))
    deviation = math.sqrt(np.average(variances, weights=freedoms))
    u = deviation / math.sqrt(2 * dof)
    return Uncertain.shared(deviation, u, "Noise, from a finite sample", type="A", dof=dof)


def measured_nedt(
    *,
    noise: float | Uncertain,
    signal_step: float | Uncertain,
    temperature_step_k: float | Uncertain,
) -> Uncertain:
    """noise·ΔT/(S₂ − S₁), in K."""
    return Uncertain.exact(noise) * temperature_step_k / signal_step
