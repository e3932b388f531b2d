"""The lit spot in an image."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from metrology.uncertainty import Array

_SIGMAS = 8.0
_MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class Spot:
    """`pixels` index the flattened frame. The centre (`x`, `y`) counts columns and rows from 0."""

    pixels: np.ndarray
    x: float
    y: float

    @classmethod
    def of(cls, mask: np.ndarray) -> "Spot":
        rows, columns = np.nonzero(mask)
        return cls(np.flatnonzero(mask), float(columns.mean()), float(rows.mean()))


def find_spot(image: Array) -> Spot | None:
    """The brightest patch of a dark-free image, less its rim and any dead pixels."""
    smooth = ndimage.median_filter(image, 3)
    top = np.unravel_index(ndimage.uniform_filter(smooth, 3).argmax(), image.shape)
    background = float(np.percentile(smooth, 20))
    # Neighbours' differences give the noise whatever share of the image is lit.
    steps = np.diff(image.ravel())
    noise = _MAD_TO_SIGMA * float(np.median(np.abs(steps))) / np.sqrt(2)
    height = float(smooth[top]) - background
    # The median of nine pixels has 0.42 of their noise.
    if height <= max(_SIGMAS * 0.42 * noise, 1e-9 * abs(background)):
        return None
    labels = ndimage.label(smooth > background + height / 2)[0]
    patch = labels == labels[top]
    if patch.sum() < 4:
        return None
    depth = ndimage.distance_transform_edt(patch)
    inner = depth > min(max(0.25 * depth.max(), 1), depth.max() / 2)
    dead = image < background + min(0.2 * height, height - 5 * noise)
    around = ndimage.binary_dilation(patch, iterations=2)
    y, x = ndimage.center_of_mass(np.clip(image - background, None, 1.5 * height) * around)
    return Spot(np.flatnonzero(inner & ~dead), float(x), float(y))
