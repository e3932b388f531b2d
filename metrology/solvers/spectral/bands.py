"""The centroid, width, area and peak of one pass band, with their gradients."""

from dataclasses import dataclass

import numpy as np

from metrology.solvers.spectral.grid import area_weights, smoother, stretches
from metrology.solvers.spectral.noise import Noise
from metrology.uncertainty import Array

_DEGREE = 4
_DETECTION_SIGMAS = 6.0
_REACHES = (0.6, 0.45, 0.3, 0.2, 0.12, 0.06)
_WINDOW_IN_WIDTHS = 4.0
_CUT_LEVEL = 0.1


@dataclass(frozen=True)
class Measure:
    """A value, its gradient by the spectrum's points, and the error of interpolating them."""

    value: float
    gradient: Array
    u_sampling: float = 0.0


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
    top = int(np.argmax(smooth - 3 * u_smooth))
    if smooth[top] <= _DETECTION_SIGMAS * u_smooth[top]:
        return None
    part = next(each for each in stretches(wavelength) if top < each.stop)
    if part.stop - part.start <= _DEGREE:
        return None
    first, last = float(wavelength[part][0]), float(wavelength[part][-1])
    curve = _Curve(wavelength, response, u_response, part)

    rough = [_crossing(wavelength, smooth, top, smooth[top] / 2, part, way) for way in (-1, 1)]
    ends = np.where(np.isnan(rough), [first, last], rough)
    width = float(ends[1] - ends[0])
    place, peak = curve.peak(float(wavelength[top]), width)
    fwhm = curve.width(top, peak, width)
    if window_nm is None and np.isnan(rough).all():
        low, high = first, last
    else:
        centre = place if window_nm else float(ends.mean())
        reach = (window_nm or _WINDOW_IN_WIDTHS * width) / 2
        low, high = max(centre - reach, first), min(centre + reach, last)
    area, centroid = area_and_centroid(wavelength, response, low, high)
    if area.value <= 0:
        return None
    cut = bool(np.interp([low, high], wavelength, smooth).max() > _CUT_LEVEL * peak.value)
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


@dataclass(frozen=True)
class _LocalFit:
    centre: float
    scale: float
    points: np.ndarray
    solution: Array
    size: int

    def weights(self, place: float) -> Array:
        """The fitted value at `place`, as weights on the whole spectrum."""
        weights = np.zeros(self.size)
        powers = np.vander([(place - self.centre) / self.scale], len(self.solution))[0]
        weights[self.points] = powers @ self.solution
        return weights

    def at(self, places: Array, values: Array) -> Array:
        return np.polyval(self.solution @ values[self.points], (places - self.centre) / self.scale)


@dataclass(frozen=True)
class _Curve:
    x: Array
    y: Array
    u: Array
    part: slice

    def peak(self, near: float, width: float) -> tuple[float, Measure]:
        for _ in range(2):
            fit = self._widest_fit(near, width)
            span = self.x[fit.points]
            places = np.linspace(-0.5, 0.5, 201) * fit.scale + near
            places = np.clip(places, span.min(), span.max())
            near = float(places[fit.at(places, self.y).argmax()])
        return near, self._value(fit, near)

    def width(self, top: int, peak: Measure, width: float) -> Measure:
        value, gradient, u_sampling = 0.0, np.zeros(self.x.size), 0.0
        for way in (-1, 1):
            place = _crossing(self.x, self.y, top, peak.value / 2, self.part, way)
            if np.isnan(place):
                return Measure(np.nan, np.zeros(self.x.size))
            fit = self._widest_fit(place, width)
            places = place + np.linspace(-0.5, 0.5, 101) * fit.scale
            fitted = fit.at(places, self.y)
            nearest = int(np.abs(fitted - peak.value / 2).argmin())
            slope = float(np.gradient(fitted, places)[nearest])
            if slope * way >= 0:
                return Measure(np.nan, np.zeros(self.x.size))
            level = self._value(fit, float(places[nearest]))
            value += way * (places[nearest] + (peak.value / 2 - level.value) / slope)
            gradient += way * (peak.gradient / 2 - level.gradient) / slope
            u_sampling += np.hypot(peak.u_sampling / 2, level.u_sampling) / abs(slope)
        return Measure(float(value), gradient, u_sampling)

    def _value(self, fit: _LocalFit, place: float) -> Measure:
        weights = fit.weights(place)
        value, u_sampling = float(weights @ self.y), 0.0
        if fit.points.size == _DEGREE + 1 and self.part.stop - self.part.start >= _DEGREE + 3:
            finer = self._fit(place, _DEGREE + 3, _DEGREE + 2)
            u_sampling = abs(float(finer.weights(place) @ self.y) - value)
        return Measure(value, weights, u_sampling)

    def _widest_fit(self, centre: float, width: float) -> _LocalFit:
        """The widest polynomial that the points follow within their noise, else one through them.

        One step narrower than the test allows, so that a misfit too small to see leaves no bias.
        """
        distance = np.abs(self.x[self.part] - centre)
        passed = False
        for reach in _REACHES:
            count = int(np.sum(distance <= reach * width))
            if count <= _DEGREE + 1:
                break
            fit = self._fit(centre, count, _DEGREE)
            if passed:
                return fit
            misfit = np.sum((fit.at(self.x[fit.points], self.y) - self.y[fit.points]) ** 2)
            dof = count - _DEGREE - 1
            passed = misfit <= np.mean(self.u[fit.points] ** 2) * (dof + 3 * np.sqrt(2 * dof))
        return self._fit(centre, _DEGREE + 1, _DEGREE)

    def _fit(self, centre: float, count: int, degree: int) -> _LocalFit:
        points = np.argsort(np.abs(self.x[self.part] - centre))[:count] + self.part.start
        scale = float(np.abs(self.x[points] - centre).max())
        design = np.vander((self.x[points] - centre) / scale, degree + 1)
        return _LocalFit(centre, scale, points, np.linalg.pinv(design), self.x.size)
