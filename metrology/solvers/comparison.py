"""Mean errors of repeated readings, and a polynomial correction curve (GUM H.3)."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from metrology.errors import InputError
from metrology.uncertainty import Array, Input, Uncertain


@dataclass(frozen=True)
class MeanErrors:
    """`borrowed` says where points with one reading took their scatter from, if anywhere."""

    errors: Uncertain
    borrowed: str | None


@dataclass(frozen=True)
class CorrectionCurve:
    """correction(x) = Σ coefficients[n]·(x − origin)ⁿ, for x within `valid`."""

    coefficients: Uncertain
    origin: float
    valid: tuple[float, float]
    scatter: Input

    @property
    def degree(self) -> int:
        return self.coefficients.value.size - 1

    def at(self, indicated: ArrayLike) -> Uncertain:
        shifted = np.atleast_1d(indicated) - self.origin
        return self.coefficients.transform(np.vander(shifted, self.degree + 1, increasing=True))

    def with_errors(self, errors: Uncertain, indicated: Array) -> "CorrectionCurve":
        """The same curve, with further errors of the fitted points carried into it."""
        weights = _least_squares(indicated, self.degree, self.origin)
        return replace(self, coefficients=self.coefficients + errors.transform(weights))


def mean_errors(
    differences: Array, group: np.ndarray, *, fallback: Input | None = None, unit: str = ""
) -> MeanErrors:
    """The mean difference at each point, with its Type A uncertainty.

    A point read once takes the pooled scatter of the repeated points, else `fallback`.
    """
    counts = np.bincount(group)
    means = np.bincount(group, differences) / counts
    squares = np.bincount(group, (differences - means[group]) ** 2)
    errors = Uncertain.exact(means)
    for count in np.unique(counts[counts > 1]):
        u = np.sqrt(squares / (count * (count - 1))) * (counts == count)
        errors += Uncertain.independent(0, u, "Repeatability", dof=float(count - 1), unit=unit)

    borrowed = None
    if dof := int((counts - 1).sum()):
        fallback = Input(0, math.sqrt(squares.sum() / dof), dof=dof)
    if fallback and counts.min() == 1:
        u = fallback.u * (counts == 1)
        errors += Uncertain.independent(0, u, "Repeatability", dof=fallback.dof, unit=unit)
        borrowed = "the repeated points" if dof else "the scatter about the fitted curve"
    return MeanErrors(errors, borrowed)


def fit_correction(
    *,
    indicated: Array,
    correction: Uncertain,
    degree: int,
    origin: float = 0.0,
    u_resolution: float = 0.0,
    unit: str = "",
) -> CorrectionCurve:
    """Ordinary least squares. The residuals give the Type A part, with n − degree − 1 dof.

    `correction` brings the errors that leave no residual, such as the standard's. The rounding
    of the indication is in the residuals already, unless they are smaller than it.
    """
    dof = indicated.size - degree - 1
    if dof < 1 or np.unique(indicated).size <= degree:
        raise InputError(
            f"a curve of degree {degree} needs {degree + 2} different points or more, and there "
            f"are {np.unique(indicated).size}; lower `curve_degree`",
            field="settings.curve_degree",
        )
    weights = _least_squares(indicated, degree, origin)
    fitted = Polynomial.fit(indicated, correction.value, degree)(indicated)
    s = math.sqrt(np.sum((correction.value - fitted) ** 2) / dof)
    zeros = np.zeros(indicated.size)
    correction += Uncertain.independent(zeros, s, "Scatter about the curve", dof=dof, unit=unit)
    if u_resolution > s:
        hidden = math.sqrt(u_resolution**2 - s**2)
        correction += Uncertain.shared(
            zeros, hidden, "Resolution", distribution="rectangular", unit=unit
        )
    valid = (float(indicated.min()), float(indicated.max()))
    return CorrectionCurve(correction.transform(weights), origin, valid, Input(0, s, dof=dof))


def _least_squares(indicated: Array, degree: int, origin: float) -> Array:
    """The matrix from values to coefficients, solved on a centred axis to keep its digits."""
    centre, span = indicated.mean(), np.ptp(indicated) or 1.0
    centred = np.linalg.pinv(np.vander((indicated - centre) / span, degree + 1, increasing=True))
    axis = Polynomial([(origin - centre) / span, 1 / span])
    expansion = np.zeros((degree + 1, degree + 1))
    for power in range(degree + 1):
        terms = (axis**power).coef
        expansion[: terms.size, power] = terms
    return expansion @ centred
