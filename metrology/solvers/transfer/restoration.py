"""Deconvolution with a total-variation penalty, zone by zone.

A linear (Wiener) filter rings: it can make the middle of a small target read as much too high
as the blur made it too low. Total variation keeps sharp borders without ringing.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from metrology.solvers.transfer.field import FieldModel
from metrology.solvers.transfer.spectrum import robust_deviation
from metrology.uncertainty import Array

_ITERATIONS = 120
# The penalty must outweigh both the noise and the error of the PSF on the brightest feature.
_PER_NOISE, _PER_RANGE = 0.5, 0.002


def restore_image(
    image: ArrayLike,
    field: FieldModel,
    *,
    centre_px: tuple[float, float],
    smoothing: float = 1.0,
    shift: float = 0.0,
    on_zone: Callable[[int, int], None] | None = None,
) -> Array:
    """The scene's mean radiance in each pixel, from an image that is linear in radiance.

    Each zone's PSF restores the whole image, and the results are blended by distance from the
    optical axis at `centre_px`, (x, y). `smoothing` scales the penalty. `shift` moves the MTF by
    that many standard uncertainties.
    """
    image = np.asarray(image, dtype=float)
    if (span := np.ptp(image)) == 0:
        return image.copy()
    rows, columns = np.indices(image.shape)
    radius = np.hypot(columns - centre_px[0], rows - centre_px[1])
    zones = field.zone_radii(float(radius.max()))

    level = (image - image.mean()) / span
    noise = robust_deviation(np.diff(np.diff(level, axis=0), axis=1)) / 2
    penalty = smoothing * (_PER_NOISE * noise + _PER_RANGE)
    # Mirrored borders leave no false edge, and the cosine transform makes them free.
    padding = [(0, fft.next_fast_len(size, real=True) - size) for size in image.shape]
    padded = np.pad(level, padding, mode="symmetric")
    fy, fx = (np.arange(size) / (2 * size) for size in padded.shape)

    restored = np.zeros(image.shape)
    for index, zone in enumerate(zones):
        share = np.interp(radius, zones, np.eye(zones.size)[index])
        if share.any():
            sharp = deconvolve(padded, field.pixel_transfer(zone, fx, fy, shift), penalty)
            restored += share * sharp[: image.shape[0], : image.shape[1]]
        if on_zone:
            on_zone(index + 1, zones.size)
    return restored * span + image.mean()


def deconvolve(image: Array, transfer: Array, penalty: float) -> Array:
    """Minimise ½‖h∗x − image‖² + penalty·‖∇x‖₁ by ADMM; `transfer` is on the cosine grid.

    What the fit leaves over is added back unsharpened. So faint detail and noise stay as they
    were recorded, and the flux is kept.
    """
    stiffness = 10 * penalty
    down, across = (2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in image.shape)
    denominator = transfer**2 + stiffness * (down[:, None] + across[None, :])
    recorded = fft.dctn(image, norm="ortho")
    from_data = (transfer * recorded / denominator).astype(np.float32)
    from_gradients = (stiffness / denominator).astype(np.float32)

    scene = image.astype(np.float32)
    threshold = np.float32(penalty / stiffness)
    duals = [np.zeros_like(np.diff(scene, axis=axis)) for axis in (0, 1)]
    for _ in range(_ITERATIONS):
        targets = []
        for axis, dual in enumerate(duals):
            gradient = np.diff(scene, axis=axis) + dual
            np.clip(gradient, -threshold, threshold, out=dual)
            targets.append(gradient - 2 * dual)
        pull = np.zeros_like(scene)
        pull[1:] += targets[0]
        pull[:-1] -= targets[0]
        pull[:, 1:] += targets[1]
        pull[:, :-1] -= targets[1]
        spectrum = from_data + from_gradients * fft.dctn(pull, norm="ortho", overwrite_x=True)
        scene = fft.idctn(spectrum, norm="ortho")
    return fft.idctn(recorded + (1 - transfer) * spectrum, norm="ortho")
