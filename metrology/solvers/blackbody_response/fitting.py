"""Weighted draws from the posterior, by fitting many perturbed copies of the problem at once.

Each copy has its own draw from the prior and its own draw of the noise (randomised maximum
likelihood). Its weight is the evidence of the model linearised at its solution, which is exact
for a linear model.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from metrology.solvers.blackbody_response.shapes import Prior, Shapes
from metrology.solvers.blackbody_response.sweep import Sweep, without
from metrology.solvers.planck import Passband
from metrology.uncertainty import Array, Uncertain

# Per step: the factor on the noise, and the damping. The first steps see blurred data, so that
# they find the band; the last ones barely move along the valley, so that they land in it.
_SCHEDULE = (
    *((blur, 0.0) for blur in (1000, 300, 100, 30, 10, 3, 1)),
    *((1, damping) for damping in (0.3, 0.6, 1, 2, 5, 15, 50)),
)
_LONGEST_STEP = 2.0


def whitening(sweep: Sweep, errors: Uncertain) -> Array:
    """The matrix that makes the errors independent and of unit size, and removes the offsets."""
    scale = errors.u
    correlation = errors.covariance() / np.outer(scale, scale) + 1e-12 * np.eye(scale.size)
    inverse = solve_triangular(np.linalg.cholesky(correlation), np.diag(1 / scale), lower=True)
    return without(inverse @ sweep.offset_columns(), inverse)


@dataclass(frozen=True, eq=False)
class Problem:
    """A sweep, reduced to the dozen combinations of its signals that any response can move."""

    shapes: Shapes
    kernel: Array
    data: Array
    reduction: Array

    @classmethod
    def on(cls, shapes: Shapes, sweep: Sweep, whiten: Array) -> Self:
        flat = Passband.of(wavelength_um=np.exp(shapes.x), response=1.0)
        kernel = whiten @ sweep.kernel(flat.wavelength_um) * flat.weights
        lengths = np.maximum(np.linalg.norm(kernel, axis=0), 1e-100)
        vectors, sizes, _ = np.linalg.svd(kernel / lengths, full_matrices=False)
        kept = vectors[:, sizes > 1e-7 * sizes[0]].T
        return cls(shapes, kept @ kernel, kept @ whiten @ sweep.signal.value, kept @ whiten)

    def linearised(self, parameters: Array, data: Array) -> tuple[Array, Array, Array]:
        """The best gain for each row of parameters, its residuals and their Jacobian.

        Solving for the gain at every step takes the worst curvature out of the problem.
        """
        signals, slopes = self.shapes.signals(parameters, self.kernel)
        length = np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), 1e-100)
        direction = signals / length
        along = np.sum(direction * data, axis=1, keepdims=True)
        slopes -= direction[..., None] * (direction[:, None, :] @ slopes)
        gain = along / length
        return gain, data - along * direction, slopes * gain[..., None]


@dataclass(frozen=True, eq=False)
class Members:
    """A row per copy. `curves` are in signal units, and `data` is what each was fitted to."""

    parameters: Array
    scales: Array
    data: Array
    curves: Array
    log_weights: Array


def fit_members(problem: Problem, prior: Prior, styles: Array, rng: np.random.Generator) -> Members:
    means, scales = prior.details(styles, float(np.ptp(problem.shapes.x)))
    drawn = rng.standard_normal(means.shape)
    noise = rng.standard_normal((len(styles), problem.data.size))
    data = problem.data + noise
    scores = drawn.copy()
    for blur, damping in _SCHEDULE:
        _, residuals, slopes = problem.linearised(means + scales * scores, data)
        slopes *= scales[:, None, :] / blur
        step = damped_step(slopes, residuals / blur, drawn - scores, damping)
        longest = np.abs(step).max(axis=1, keepdims=True)
        scores += step * _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)

    parameters = means + scales * scores
    gain, residuals, slopes = problem.linearised(parameters, data)
    slopes *= scales[:, None, :]
    step = damped_step(slopes, residuals, drawn - scores, _SCHEDULE[-1][1])
    settled = np.linalg.norm(_times(slopes, step), axis=1) < 1
    log_weights = _log_evidence(problem, parameters, scales, scores, settled)
    plausible = (gain[:, 0] > 0) & problem.shapes.separate(parameters)
    curves = np.abs(gain) * problem.shapes.curves(parameters)
    return Members(parameters, scales, data, curves, log_weights - np.where(plausible, 0, 1e4))


def damped_step(slopes: Array, residuals: Array, pull: Array, damping: float) -> Array:
    """The step δ that minimises |residuals − slopes·δ|² + |δ − pull|² + damping·|δ|²."""
    pull = pull / (1 + damping)
    left = _solve(_spread(slopes, 1 + damping), residuals - _times(slopes, pull))
    return pull + _times(slopes.transpose(0, 2, 1), left)


def _log_evidence(
    problem: Problem, parameters: Array, scales: Array, scores: Array, settled: np.ndarray
) -> Array:
    _, residuals, slopes = problem.linearised(parameters, problem.data[None, :])
    slopes *= scales[:, None, :]
    spread = _spread(slopes, 1)
    at_mean = residuals + _times(slopes, scores)
    least_cost = np.sum(at_mean * _solve(spread, at_mean), axis=1)
    # A fit that has not settled gets no credit for where it might have gone.
    own_cost = np.sum(residuals**2, axis=1) + np.sum(scores**2, axis=1)
    return -(np.where(settled, least_cost, own_cost) + np.linalg.slogdet(spread)[1]) / 2


def _spread(slopes: Array, ridge: float) -> Array:
    product = slopes @ slopes.transpose(0, 2, 1)
    # The second term keeps the matrix regular in a copy that has run far astray.
    floor = ridge + 1e-14 * np.trace(product, axis1=1, axis2=2)
    return product + floor[:, None, None] * np.eye(product.shape[1])


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0], dtype=float)
