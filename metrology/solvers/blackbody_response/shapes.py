"""The responses thought plausible: soft-edged bands times a smooth ripple, over x = ln λ.

The prior is a mixture of narrow Gaussians. A *style* (a few standard normal numbers) sets each
band's rough place, width and softness and the ripple's strength; the details vary about it.
Within one style the model is nearly linear, which is what makes each fit's weight reliable.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtr

from metrology.uncertainty import Array

_COSINES = 14
_PER_BAND = 5  # centre, ln width, softness of each edge, ln height
_DETAIL_SCALES = (0.08, 0.3, 0.8, 0.8, 0.7)
_SOFTEST_EDGE = 0.6  # an edge's standard deviation, over the band's width
_STRONGEST_RIPPLE = 0.7  # standard deviation of ln r
_RIPPLE_LENGTH = 0.15  # over the band's width


@dataclass(frozen=True)
class Prior:
    """`centre` and `width` say roughly where, in ln λ, all the bands lie together."""

    bands: int
    centre: float
    width: float

    @property
    def style_size(self) -> int:
        return 3 * self.bands + 1

    def details(self, styles: Array, window: float) -> tuple[Array, Array]:
        """The mean and scale of each parameter, for each style."""
        count = len(styles)
        place, breadth, softness = styles[:, :-1].reshape(count, 3, self.bands).transpose(1, 0, 2)
        means = np.zeros((count, self.bands, _PER_BAND))
        if self.bands == 1:
            means[..., 0] = self.centre + (0.1 + 0.15 * self.width) * place
            means[..., 1] = np.log(0.2) + 1.3 * breadth
        else:
            shares = (np.arange(self.bands) + 0.5) / self.bands - 0.5
            means[..., 0] = self.centre + self.width * (1.2 * shares + 0.4 * place / self.bands)
            means[..., 1] = np.log(0.25) + 0.6 * breadth
        means[..., 2] = means[..., 3] = -1.8 + 1.5 * softness
        scales = np.tile(_DETAIL_SCALES, (count, self.bands))
        ripple = _ripple_scales(styles[:, -1:], np.exp(means[..., 1]).sum(axis=1)[:, None], window)
        means = np.hstack([means.reshape(count, -1), np.zeros(ripple.shape)])
        return means, np.hstack([scales, ripple])


def _ripple_scales(style: Array, width: Array, window: float) -> Array:
    """A tilt, then the cosine spectrum of a Matérn process. Flat tops are common, so many
    styles have next to no ripple.
    """
    strength = _STRONGEST_RIPPLE * ndtr(style) ** 2
    length = _RIPPLE_LENGTH * width
    frequency = np.pi * np.arange(1, _COSINES + 1) / window
    cosines = np.sqrt(8 * length / window) / (1 + (frequency * length) ** 2)
    return strength * np.hstack([3 / np.maximum(width, 0.1), cosines])


@dataclass(frozen=True, eq=False)
class Shapes:
    """Curves on the even grid `x`, for many rows of parameters at once."""

    x: Array
    bands: int

    @classmethod
    def over(cls, window: Array, nodes: int, bands: int) -> "Shapes":
        return cls(np.linspace(window[0], window[1], nodes), bands)

    @cached_property
    def ripples(self) -> Array:
        phase = np.pi * (self.x - self.x[0]) / np.ptp(self.x)
        cosines = np.cos(np.arange(1, _COSINES + 1)[:, None] * phase)
        return np.vstack([self.x - self.x.mean(), cosines])

    def curves(self, parameters: Array) -> Array:
        bands = (self._band(parameters, index)[0] for index in range(self.bands))
        return sum(bands, np.zeros(1)) * self._ripple(parameters)

    def signals(self, parameters: Array, kernel: Array) -> tuple[Array, Array]:
        """`curves @ kernel.T`, and its derivatives as (row, signal, parameter)."""
        ripple = self._ripple(parameters)
        curves, slopes = np.zeros(ripple.shape), []
        for index in range(self.bands):
            band, derivatives = self._band(parameters, index, kernel, ripple)
            curves += band * ripple
            slopes += derivatives
        rippled = (kernel[:, None, :] * self.ripples).reshape(-1, self.x.size)
        by_ripple = (curves @ rippled.T).reshape(len(curves), len(kernel), -1)
        return curves @ kernel.T, np.concatenate([np.stack(slopes, axis=2), by_ripple], axis=2)

    def separate(self, parameters: Array) -> np.ndarray:
        """Whether the bands come in order, with a gap between each two."""
        bands = parameters[:, : _PER_BAND * self.bands].reshape(-1, self.bands, _PER_BAND)
        centre, half = bands[..., 0], np.exp(np.minimum(bands[..., 1], 3)) / 2
        return np.all((centre + half)[:, :-1] < (centre - half)[:, 1:], axis=1)

    def _ripple(self, parameters: Array) -> Array:
        return np.exp(np.clip(parameters[:, _PER_BAND * self.bands :] @ self.ripples, -30, 30))

    def _band(
        self,
        parameters: Array,
        index: int,
        kernel: Array | None = None,
        ripple: Array | float = 1.0,
    ) -> tuple[Array, list[Array]]:
        own = parameters[:, _PER_BAND * index : _PER_BAND * (index + 1)].T[..., None]
        width, height = np.exp(np.clip(own[[1, 4]], -12, 6))
        softness = expit(own[2:4])
        natural = _SOFTEST_EDGE * softness * width
        # An edge sharper than the grid would make the integral jump from node to node.
        edge = np.hypot(natural, 0.6 * (self.x[1] - self.x[0]))
        distance = self.x - own[0]
        depth = np.clip(np.stack([width / 2 + distance, width / 2 - distance]) / edge, -12, 12)
        steps = ndtr(depth)
        band = height * steps[0] * steps[1]
        if kernel is None:
            return band, []
        flanks = np.exp(-0.5 * depth**2) * steps[::-1] * ripple
        factor = height / np.sqrt(2 * np.pi)
        by_shift = flanks @ kernel.T * (factor / edge)
        by_edge = (flanks * depth) @ kernel.T * (-factor * (natural / edge) ** 2)
        return band, [
            by_shift[1] - by_shift[0],
            by_shift.sum(axis=0) * width / 2 + by_edge.sum(axis=0),
            *(by_edge * (1 - softness)),
            (band * ripple) @ kernel.T,
        ]
