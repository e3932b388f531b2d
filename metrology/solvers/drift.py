"""A straight line through a calibration history, by generalised least squares.

The model is y = level[segment] + slope·t + e, with cov(e) = shared + w²·diag(u²). `shared` is what
calibrations have in common through their standards, and w ≥ 1 widens their own uncertainties
until χ² equals its degrees of freedom.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, stdtr

from metrology.uncertainty import Array

YEAR_DAYS = 365.25
# A step or a change of slope is believed when chance would show one this seldom.
_FALSE_ALARM = 0.01
_MOST_STEPS = 3


@dataclass(frozen=True)
class Forecast:
    value: Array
    u: Array
    dof: Array

    def chance_within(self, lower: float, upper: float) -> Array:
        u = np.maximum(self.u, np.finfo(float).tiny ** 0.5)
        dof = np.minimum(self.dof, 1e9)
        return stdtr(dof, (upper - self.value) / u) - stdtr(dof, (lower - self.value) / u)


@dataclass(frozen=True, eq=False)
class Trend:
    """The line of the last segment: its `level` at the last calibration, and its `slope` a year.

    `covariance` is that of (level, slope), or None where nothing tells it. `dof` is finite when
    the scatter set the uncertainty. `excess` is the variance of one calibration beyond what it
    states. `first` is the first calibration that was fitted; `fitted` and `scores`, the residuals
    in their own standard deviations, start there.
    """

    origin: float
    level: float
    slope: float
    fitted: Array
    first: int = 0
    covariance: Array | None = None
    dof: float = math.inf
    widening: float = 1.0
    excess: float = 0.0
    scores: Array = field(default_factory=lambda: np.zeros(0))
    own_covariance: Array = field(default_factory=lambda: np.zeros((2, 2)))
    own_variance: float = 0.0

    @property
    def u_slope(self) -> float:
        return math.nan if self.covariance is None else math.sqrt(self.covariance[1, 1])

    def forecast(self, years: ArrayLike, *, further_variance: float = 0.0) -> Forecast:
        """What a calibration like the last would find, with its prediction uncertainty."""
        return self._predict(years, self.own_variance, further_variance)

    def true_value(self, years: ArrayLike) -> Forecast:
        """The item's own value. Scatter that no stated uncertainty explains is taken as its own."""
        return self._predict(years, self.excess, 0.0)

    def _predict(self, years: ArrayLike, scatter: float, further: float) -> Forecast:
        elapsed = np.asarray(years, dtype=float) - self.origin
        value = self.level + self.slope * elapsed
        if self.covariance is None:
            return Forecast(value, value * math.nan, value * math.nan)

        def along_line(matrix: Array) -> Array:
            return matrix[0, 0] + 2 * matrix[0, 1] * elapsed + matrix[1, 1] * elapsed**2

        variance = along_line(self.covariance) + scatter + further
        estimated = along_line(self.own_covariance) + scatter
        return Forecast(value, np.sqrt(variance), self.dof * (variance / estimated) ** 2)


@dataclass(frozen=True)
class History:
    """Calibrations in order of time. `u` is each one's own part, and NaN where none was stated."""

    years: Array
    values: Array
    u: Array
    segments: np.ndarray
    shared: Array | None = None

    def part(self, chosen: slice) -> "History":
        shared = None if self.shared is None else self.shared[chosen, chosen]
        columns = (self.years, self.values, self.u, self.segments)
        years, values, u, segments = (column[chosen] for column in columns)
        return History(years, values, u, segments, shared)


def fit_trend(
    *,
    years: ArrayLike,
    values: ArrayLike,
    u: ArrayLike = math.nan,
    segments: ArrayLike = 0,
    shared: ArrayLike | None = None,
) -> Trend | None:
    """The drift of calibrations in order of time; None unless one segment spans two dates.

    `u` is each calibration's own standard uncertainty, NaN where it stated none, and `shared` the
    covariance matrix from common standards. A new number in `segments` marks an adjustment.
    """
    years, values, u, segments = np.broadcast_arrays(years, values, u, segments)
    common = None if shared is None else np.asarray(shared, dtype=float)
    return trend_of(History(1.0 * years, 1.0 * values, 1.0 * u, segments, common))


def trend_of(history: History) -> Trend | None:
    """Segments share one slope, unless the last one's clearly differs from the others'."""
    start = int(np.argmax(history.segments == history.segments[-1]))
    if start:
        earlier = _trend(history.part(slice(start)))
        latest = _trend(history.part(slice(start, None)), start)
        if earlier and latest and _slopes_differ(earlier, latest):
            return latest
    return _trend(history)


def find_steps(history: History) -> list[tuple[int, float, float]]:
    """Jumps that the line does not explain: the index after each, its size and its u."""
    steps = []
    while len(steps) < _MOST_STEPS and (step := _largest_step(history)):
        steps.append(step)
        segments = 2 * history.segments + (np.arange(history.years.size) >= step[0])
        history = History(history.years, history.values, history.u, segments, history.shared)
    return sorted(steps)


class _Fit:
    """The least-squares problem, in coordinates where the errors are independent."""

    def __init__(self, history: History) -> None:
        self.history = history
        labels = np.unique(history.segments)
        self.design = np.column_stack(
            [history.segments[:, None] == labels, history.years - history.years[-1]]
        )
        self.values = history.values - history.values[-1]
        self.freedom = self.values.size - self.design.shape[1]
        self.stated = np.nan_to_num(history.u) > 0
        self.has_slope = bool(
            np.any((np.diff(history.years) > 0) & (np.diff(history.segments) == 0))
        )

    def weigh(self) -> bool:
        """Set the weights and solve. False when neither a stated u nor the scatter gives any."""
        own = self._own_variances()
        known = bool(np.all(own > 0))
        self.own = own if known else np.ones(own.size)
        self._rotation, self._common = None, np.zeros(own.size)
        if self.history.shared is not None and known:
            # A floor keeps the weights finite where a calibration has next to no part of its own.
            self.own = np.maximum(own, 1e-10 * self.history.shared.max())
            scaled = self.history.shared / np.sqrt(np.outer(self.own, self.own))
            common, self._rotation = np.linalg.eigh(scaled)
            self._common = np.maximum(common, 0)
        if self._excess_chi_squared(0.0) > 1e-9 and self.freedom and known:
            self._widen()
        return known

    def whiten(self, columns: Array) -> Array:
        scaled = columns / np.sqrt(self.own)[:, None]
        turned = scaled if self._rotation is None else self._rotation.T @ scaled
        return turned / np.sqrt(self._common + self.inflation)[:, None]

    def own_share(self) -> Array:
        """How much of each independent coordinate's variance is not from shared standards."""
        return self.inflation / (self._common + self.inflation)

    def _own_variances(self) -> Array:
        own = np.where(self.stated, self.history.u, 0) ** 2
        if self.stated.all() or not self.freedom:
            return own
        hat = self.design @ np.linalg.pinv(self.design)
        residuals = (self.values - hat @ self.values)[~self.stated]
        freedom = np.sum(1 - np.diag(hat)[~self.stated])
        scatter = residuals @ residuals / freedom if freedom > 1e-6 else 0.0
        if scatter <= (1e-13 * np.abs(self.history.values).max()) ** 2:
            scatter = 0.0
        return np.where(self.stated, own, max(scatter, own.max()))

    def _excess_chi_squared(self, log_inflation: float) -> float:
        self.inflation = math.exp(log_inflation)
        self.white = self.whiten(self.design)
        self.solver = np.linalg.pinv(self.white)
        observed = self.whiten(self.values[:, None])[:, 0]
        self.coefficients = self.solver @ observed
        self.residuals = observed - self.white @ self.coefficients
        return float(self.residuals @ self.residuals) - self.freedom

    def _widen(self) -> None:
        if self._rotation is None:
            root = math.log(self.residuals @ self.residuals / self.freedom)
        else:
            from scipy.optimize import brentq

            enough = math.log(np.sum(self.values**2 / self.own) + 2)
            root = brentq(self._excess_chi_squared, 0, enough, xtol=1e-9)
        self._excess_chi_squared(root)


def _trend(history: History, first: int = 0) -> Trend | None:
    fit = _Fit(history)
    if not fit.has_slope:
        return None
    known = fit.weigh()
    offset, (level, slope) = history.values[-1], fit.coefficients[-2:].tolist()
    fitted = fit.design @ fit.coefficients
    line = (float(history.years[-1]), float(offset + level), slope, offset + fitted, first)
    if not known:
        return Trend(*line)
    own = fit.inflation * fit.own
    total = own + (0 if history.shared is None else np.diag(history.shared))
    spread = total - np.sum((fit.design @ fit.solver) ** 2, axis=1)
    free = spread > 1e-9 * own
    scores = np.where(free, fit.values - fitted, math.nan) / np.sqrt(np.where(free, spread, 1))
    last = fit.solver[-2:]
    return Trend(
        *line,
        covariance=last @ last.T,
        dof=fit.freedom if fit.inflation > 1 or not fit.stated.all() else math.inf,
        widening=math.sqrt(fit.inflation),
        excess=float(own[-1] - fit.own[-1] * fit.stated[-1]),
        scores=scores,
        own_covariance=(last * fit.own_share()) @ last.T,
        own_variance=float(own[-1]),
    )


def _slopes_differ(earlier: Trend, latest: Trend) -> bool:
    score = abs(earlier.slope - latest.slope) / math.hypot(earlier.u_slope, latest.u_slope)
    return bool(2 * stdtr(min(earlier.dof, latest.dof, 1e9), -score) < _FALSE_ALARM)


def _largest_step(history: History) -> tuple[int, float, float] | None:
    fit = _Fit(history)
    places = np.flatnonzero(np.diff(history.segments) == 0) + 1
    if not fit.has_slope or fit.freedom < 2 or not fit.weigh():
        return None
    shapes = fit.whiten(1.0 * (np.arange(history.years.size)[:, None] >= places))
    unexplained = shapes - fit.white @ (fit.solver @ shapes)
    lengths = np.linalg.norm(unexplained, axis=0)
    usable = lengths > 1e-6 * np.linalg.norm(shapes, axis=0)
    scores = usable * (fit.residuals @ unexplained) / np.where(usable, lengths, 1)
    best = int(np.argmax(np.abs(scores)))
    # Judge it by the scatter that is left with the step in, or by the stated u if that is larger.
    left = (fit.residuals @ fit.residuals - scores[best] ** 2) / (fit.freedom - 1)
    stated = 1 / fit.inflation if fit.stated.all() else 1e-24
    noise = math.sqrt(max(left, stated))
    score = -abs(scores[best]) / noise
    chance = 2 * (stdtr(fit.freedom - 1, score) if left > stated else ndtr(score))
    if chance * places.size >= _FALSE_ALARM:
        return None
    return int(places[best]), float(scores[best] / lengths[best]), float(noise / lengths[best])
