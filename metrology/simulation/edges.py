"""A camera with a known transfer function, looking at edges and small targets.

It shares no code with the solvers: blur comes from closed forms, or from a sampled pupil.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from metrology.uncertainty import Array

# The optics' OTF at frequencies (fx, fy) in cycles per pixel.
Otf = Callable[[Array, Array], Array]


def gaussian_blur(sigma_px: float) -> Otf:
    return lambda fx, fy: np.exp(-2 * (np.pi * sigma_px) ** 2 * (fx**2 + fy**2))


def square_pupil(cutoff: float, defocus_rad: float = 0.0) -> Otf:
    """With the phase `defocus_rad`·ρ², where ρ = 1 at the middle of a side."""

    def one_axis(frequency: Array) -> Array:
        ratio = np.minimum(np.abs(frequency) / cutoff, 1)
        return (1 - ratio) * np.sinc(4 * defocus_rad / np.pi * ratio * (1 - ratio))

    return lambda fx, fy: one_axis(fx) * one_axis(fy)


def circular_pupil(cutoff: float) -> Otf:
    def otf(fx: Array, fy: Array) -> Array:
        angle = np.arccos(np.minimum(np.hypot(fx, fy) / cutoff, 1))
        return (2 * angle - np.sin(2 * angle)) / np.pi

    return otf


def aberrated_pupil(cutoff: float, phase_rad: tuple[float, float, float]) -> Otf:
    """A circular pupil with the phase a₁ρ + a₂ρ² + a₃ρ³, autocorrelated on a grid."""
    size = 256
    axis = (np.arange(size) + 0.5) * 2 / size - 1
    radius = np.hypot(*np.meshgrid(axis, axis))
    phase = np.polynomial.polynomial.polyval(radius, [0, *phase_rad])
    power = np.abs(np.fft.fft((radius <= 1) * np.exp(1j * phase), 2 * size)) ** 2
    overlap = np.fft.ifft(power.sum(axis=0)).real[: size + 1]
    frequency = np.linspace(0, cutoff, size + 1)
    return lambda fx, fy: np.interp(np.hypot(fx, fy), frequency, overlap / overlap[0])


@dataclass(frozen=True)
class EdgeCamera:
    """Optics in front of square pixels. Signals run from 0 on the dark side to 1."""

    optics: Otf
    fill_factor: float = 1.0

    def otf(self, fx: Array, fy: Array) -> Array:
        side = math.sqrt(self.fill_factor)
        return self.optics(fx, fy) * np.sinc(side * fx) * np.sinc(side * fy)

    def mtf(self, frequency: ArrayLike, angle_deg: float = 0.0) -> Array:
        return np.abs(self._along(np.asarray(frequency, dtype=float), angle_deg))

    def mtf50(self, angle_deg: float = 0.0) -> float:
        frequency = np.linspace(0, 1, 100_001)
        return float(frequency[np.argmax(self.mtf(frequency, angle_deg) < 0.5)])

    def edge_spread(self, position_px: ArrayLike, angle_deg: float = 0.0) -> Array:
        """½ + ∫ OTF(f)·sin(2πfx)/(πf) df, over a period long enough to keep the tails."""
        period, count = 4096, 2**18
        frequency = np.arange(1, count // 2 + 1) / period
        waves = self._along(frequency, angle_deg) / (2j * np.pi * frequency)
        x = (np.arange(count) - count // 2) * period / count
        periodic = np.fft.fftshift(np.fft.irfft(np.append(0, waves), count)) * count / period
        return np.interp(np.asarray(position_px, dtype=float), x, 0.5 + x / period + periodic)

    def slanted_edge(self, shape: tuple[int, int], angle_deg: float, offset_px: float = 0) -> Array:
        """An edge through the middle whose normal is `angle_deg` from the rows."""
        y, x = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
        angle = math.radians(angle_deg)
        return self.edge_spread(x * math.cos(angle) + y * math.sin(angle) - offset_px, angle_deg)

    def square_target(
        self, shape: tuple[int, int], centre_px: tuple[float, float], side_px: float = 3
    ) -> Array:
        """A square of unit radiance centred on (x, y), with the aliasing that sampling adds."""
        size = 2 * max(shape)
        base = np.fft.fftfreq(size)
        spectrum = np.zeros((size, size), dtype=complex)
        for fx in (base[None, :] + alias for alias in (-1, 0, 1)):
            for fy in (base[:, None] + alias for alias in (-1, 0, 1)):
                across, down = (
                    side_px * np.sinc(side_px * f) * np.exp(-2j * np.pi * f * centre)
                    for f, centre in zip((fx, fy), centre_px, strict=True)
                )
                spectrum += across * down * self.otf(fx, fy)
        return np.fft.ifft2(spectrum).real[: shape[0], : shape[1]]

    def _along(self, frequency: Array, angle_deg: float) -> Array:
        angle = math.radians(angle_deg)
        return self.otf(frequency * math.cos(angle), frequency * math.sin(angle))


@dataclass(frozen=True)
class WideAngleCamera:
    """A 320 × 240 long-wave camera whose field curves out of focus towards the corners."""

    pixel_pitch_um: float = 25.0
    f_number: float = 1.4
    wavelength_um: float = 10.0
    fill_factor: float = 0.8
    shape: tuple[int, int] = (240, 320)

    def at(self, x: float, y: float) -> EdgeCamera:
        radius = math.hypot(x - (self.shape[1] - 1) / 2, y - (self.shape[0] - 1) / 2) / 200
        cutoff = self.pixel_pitch_um / (self.wavelength_um * self.f_number)
        phase_rad = (0.0, 1.6 + 3.4 * radius**2, 0.4 + 0.8 * radius**4)
        return EdgeCamera(aberrated_pupil(cutoff, phase_rad), self.fill_factor)
