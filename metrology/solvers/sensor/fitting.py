"""Least squares on points with known noise, which widens when they scatter by more."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from metrology.uncertainty import Array, Uncertain

# Scatter that noise would exceed this often is taken for noise.
_CHANCE = 0.1


@dataclass(frozen=True, eq=False)
class Fit:
    """`excess` is the scatter beyond the points' own uncertainty, in their unit.

    `unseen` are the residuals of each point from the fit to all others.
    """

    parameters: Uncertain
    residuals: Array
    unseen: Array
    chi_square: float
    dof: int
    excess: float

    @property
    def chance(self) -> float:
        """Of a χ² this large from noise alone."""
        return float(chdtrc(self.dof, self.chi_square)) if self.dof > 0 else 1.0


def fit_linear(design: Array, points: Uncertain, scatter: str, *, weighted: bool = True) -> Fit:
    """Solve design·parameters ≈ points. `scatter` names the budget row of any excess.

    The excess is the common variance that brings χ² down to its degrees of freedom (Paule and
    Mandel). It also evens out the weights.
    """
    values = points.value
    variance = np.maximum(points.u, 1e-9 * max(np.abs(values).max(), 1e-9)) ** 2
    dof = values.size - design.shape[1]

    def weighted_residuals(extra: float) -> Array:
        fitted = design @ _estimator(design, variance + extra) @ values
        return (values - fitted) / np.sqrt(variance + extra)

    scaled = weighted_residuals(0.0)
    own, excess = float(scaled @ scaled), 0.0
    if dof > 0 and chdtrc(dof, own) < _CHANCE:
        extra, chi_square = 0.0, own
        for _ in range(30):
            # Newton's step on 1/χ², which is nearly linear in the extra variance.
            fall = np.sum(scaled**2 / (variance + extra))
            extra = max(extra + chi_square * (chi_square / dof - 1) / fall, extra / 10)
            scaled = weighted_residuals(extra)
            chi_square = float(scaled @ scaled)
            if abs(chi_square / dof - 1) < 1e-4:
                break
        excess = float(np.sqrt(extra))
        points += Uncertain.independent(np.zeros(values.size), excess, scatter, dof=dof)

    estimator = _estimator(design, variance + excess**2 if weighted else np.ones(values.size))
    parameters = points.transform(estimator)
    residuals = values - design @ parameters.value
    leverage = np.einsum("ij,ji->i", design, estimator)
    return Fit(parameters, residuals, residuals / np.maximum(1 - leverage, 1e-9), own, dof, excess)


def powers(x: Array, *exponents: int) -> Array:
    return np.column_stack([x**exponent for exponent in exponents]).astype(float)


def _estimator(design: Array, variance: Array) -> Array:
    weights = 1 / np.sqrt(variance)
    weighted = design * weights[:, None]
    scale = np.maximum(np.linalg.norm(weighted, axis=0), 1e-300)
    return np.linalg.pinv(weighted / scale) / scale[:, None] * weights
