"""The centroid, width, area and peak of one pass band, with their gradients."""

from dataclasses import dataclass, replace

import numpy as np

from metrology.solvers.spectral.grid import area_weights, smoother, stretches
from metrology.solvers.spectral.local_fits import Measure, SampledCurve
from metrology.solvers.spectral.noise import Noise
from metrology.uncertainty import Array

_FEWEST_POINTS = 5
_DETECTION_SIGMAS = 6.0
_WINDOW_IN_WIDTHS = 4.0
_CUT_LEVEL = 0.1


@dataclass(frozen=True)
class PassBand:
    """`fwhm` is NaN when the response does not fall to half on both sides.

    `cut` says that the response at an end of `window` is still a tenth of the peak or more.
    """

    centroid: Measure
    fwhm: Measure
    area: Measure
    peak: Measure
    window: tuple[float, float]
    cut: bool


def measure_band(
    wavelength: Array, response: Array, u_response: Array, window_nm: float | None
) -> PassBand | None:
    """The highest band, within `window_nm` (else four widths) of it. None if there is only noise.

    Nothing is clipped, so noise biases neither the area nor the centroid. The peak and the half
    points come from local polynomials, since the highest sample of a noisy band is too high.
    """
    step = float(np.median(np.diff(wavelength)))
    smoothing = smoother(wavelength, step)
    smooth, u_smooth = smoothing @ response, Noise.only_white(u_response).of(smoothing)
    seen = smooth > _DETECTION_SIGMAS * u_smooth
    if not seen.any():
        return None
    top = int(np.argmax(np.where(seen, smooth - 3 * u_smooth, -np.inf)))
    part = next(each for each in stretches(wavelength) if top < each.stop)
    if part.stop - part.start < _FEWEST_POINTS:
        return None
    first, last = float(wavelength[part][0]), float(wavelength[part][-1])
    curve = SampledCurve(wavelength, response, u_response, part)

    rough = [_crossing(wavelength, smooth, top, smooth[top] / 2, part, way) for way in (-1, 1)]
    ends = np.where(np.isnan(rough), [first, last], rough)
    width = float(ends[1] - ends[0])
    place, u_place, peak = curve.peak(float(wavelength[top]), width)
    fwhm = _width(curve, top, peak, width)
    if window_nm is None and np.isnan(rough).all():
        low, high = first, last
    else:
        centre = place if window_nm else float(ends.mean())
        reach = (window_nm or _WINDOW_IN_WIDTHS * width) / 2
        low, high = max(centre - reach, first), min(centre + reach, last)
    area, centroid = area_and_centroid(wavelength, response, low, high)
    if area.value <= 0:
        return None
    # Where there is response at its edges, it matters just where the window was put.
    edges = np.array([low, high])
    level = np.interp(edges, wavelength, smooth)
    gained = (
        level * [-float(low > first), float(high < last)] * np.hypot(u_place, step / np.sqrt(12))
    )
    area = replace(area, u_sampling=abs(gained.sum()))
    centroid = replace(centroid, u_sampling=abs(gained @ (edges - centroid.value)) / area.value)
    cut = bool(level.max() > _CUT_LEVEL * peak.value)
    return PassBand(centroid, fwhm, area, peak, (low, high), cut)


def area_and_centroid(
    wavelength: Array, response: Array, low: float, high: float
) -> tuple[Measure, Measure]:
    weights = area_weights(wavelength, low, high)
    area = float(weights @ response)
    divisor = area or np.nan
    centroid = float(weights @ (response * wavelength)) / divisor
    return Measure(area, weights), Measure(centroid, weights * (wavelength - centroid) / divisor)


def _crossing(x: Array, y: Array, top: int, level: float, part: slice, way: int) -> float:
    """Where `y` first stays below `level`, going `way` from `top`; NaN if it never does."""
    path = np.arange(top, part.stop) if way > 0 else np.arange(top, part.start - 1, -1)
    below = y[path] < level
    stays = np.flatnonzero(below & np.append(below[1:], True))
    if not stays.size or stays[0] == 0:
        return np.nan
    inner, outer = path[stays[0] - 1], path[stays[0]]
    return float(np.interp(level, y[[outer, inner]], x[[outer, inner]]))


def _width(curve: SampledCurve, top: int, peak: Measure, rough_width: float) -> Measure:
    value, gradient, u_sampling = 0.0, np.zeros(curve.x.size), 0.0
    undefined = Measure(np.nan, np.zeros(curve.x.size))
    for way in (-1, 1):
        near = _crossing(curve.x, curve.y, top, peak.value / 2, curve.part, way)
        if np.isnan(near):
            return undefined
        place, slope, level = curve.crossing(peak.value / 2, near, rough_width)
        if slope * way >= 0:
            return undefined
        value += way * (place + (peak.value / 2 - level.value) / slope)
        gradient += way * (peak.gradient / 2 - level.gradient) / slope
        u_sampling += np.hypot(peak.u_sampling / 2, level.u_sampling) / abs(slope)
    return Measure(float(value), gradient, u_sampling)
