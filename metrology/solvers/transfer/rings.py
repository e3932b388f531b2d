"""The ripple that a square pupil puts on an edge's tails, at its cut-off frequency.

It falls off as 1/x², and it is the corner at which the MTF reaches zero. Cut off at the image's
border, it would round that corner, so what the image shows of it is carried on outwards.
"""

from dataclasses import dataclass

import numpy as np

from metrology.uncertainty import Array

_CUTOFFS = np.arange(0.1, 0.7, 0.001)
_BIN_PX = 0.25
# This keeps the ripple finite at the edge, where the spline takes up any difference.
_SOFTENING_PX = 1.5
# In standard deviations. Noise alone reaches about 3.5 at one of so many frequencies.
_CLEAR = 6


@dataclass(frozen=True)
class Rings:
    height: float = 0.0
    cutoff: float = 0.0

    def edge(self, x: Array) -> Array | float:
        return self.height * _ripple(x, self.cutoff) if self.height else 0.0

    def otf(self, frequency: Array) -> Array:
        below, above = (
            np.exp(-2 * np.pi * _SOFTENING_PX * np.abs(frequency + shift))
            for shift in (-self.cutoff, self.cutoff)
        )
        return self.height * np.pi**2 / _SOFTENING_PX * frequency * (below - above)


def find_rings(across_px: Array, residuals: Array) -> Rings:
    """The ripple that best fits `residuals`, which are shares of the step, if one stands out."""
    bins = ((across_px - across_px.min()) / _BIN_PX).astype(int)
    counts = np.bincount(bins)
    x, sums = (np.bincount(bins, values)[counts > 0] for values in (across_px, residuals))
    counts = counts[counts > 0]
    ripples = _ripple(x / counts, _CUTOFFS[:, None])
    norms = np.sqrt(ripples**2 @ counts)
    matches = ripples @ sums / norms
    best = np.abs(matches).argmax()
    # From the bins, not the pixels, so that a column pattern counts as noise.
    noise = np.sqrt(max(np.sum(sums**2 / counts) - matches[best] ** 2, 0) / counts.size)
    if abs(matches[best]) <= _CLEAR * noise:
        return Rings()
    return Rings(float(matches[best] / norms[best]), float(_CUTOFFS[best]))


def _ripple(x: Array, cutoff: Array | float) -> Array:
    return np.sin(2 * np.pi * cutoff * x) / (x * x + _SOFTENING_PX**2)
