"""Least squares with cubic B-splines on even knots, whose Fourier transform is exact."""

import math
from dataclasses import dataclass

import numpy as np

from metrology.solvers.transfer.spectrum import Complex
from metrology.uncertainty import Array


@dataclass(frozen=True, eq=False)
class Knots:
    """`count` splines, `spacing` apart and centred on zero. Beyond them the curve is zero."""

    spacing: float
    count: int

    @classmethod
    def within(cls, reach: float, spacing: float) -> "Knots":
        return cls(spacing, 2 * math.floor(reach / spacing - 1) + 1)

    def at(self, x: Array) -> "SplineDesign":
        place = x / self.spacing + (self.count - 1) / 2
        cell = np.floor(place)
        t = place - cell
        s = 1 - t
        t2, s2 = t * t, s * s
        weights = np.array(
            [s2 * s / 6, t2 * (t / 2 - 1) + 2 / 3, s2 * (s / 2 - 1) + 2 / 3, t2 * t / 6]
        )
        index = cell.astype(int) + np.arange(-1, 3)[:, None]
        weights *= (index >= 0) & (index < self.count)
        return SplineDesign(self.count, np.clip(index, 0, self.count - 1), weights)

    def derivative_spectrum(self, frequency: Array) -> Complex:
        """The Fourier transform of each spline's derivative, with a row per frequency."""
        centres = (np.arange(self.count) - (self.count - 1) / 2) * self.spacing
        shape = 2j * np.pi * frequency * self.spacing * np.sinc(frequency * self.spacing) ** 4
        return shape[:, None] * np.exp(-2j * np.pi * np.outer(frequency, centres))


@dataclass(frozen=True, eq=False)
class SplineDesign:
    """The four splines that reach each sample, and their heights there."""

    count: int
    index: np.ndarray
    weights: Array

    def evaluate(self, coefficients: Array) -> Array:
        return (coefficients[self.index] * self.weights).sum(axis=0)

    def project(self, values: Array) -> np.ndarray:
        return np.bincount(self.index.ravel(), (self.weights * values).ravel(), self.count)

    def project_groups(self, values: Array, group: np.ndarray, groups: int) -> np.ndarray:
        """`project` for each group of samples, with a column per group."""
        cells = (self.index * groups + group).ravel()
        sums = np.bincount(cells, (self.weights * values).ravel(), self.count * groups)
        return sums.reshape(self.count, groups)

    def inverse_normal(self, used: np.ndarray) -> Array:
        """A trace of ridge keeps a spline with no samples under it at zero."""
        kept = self.weights * used
        cells = (self.index[:, None] * self.count + self.index[None]).ravel()
        normal = np.bincount(cells, (kept[:, None] * kept[None]).ravel(), self.count**2)
        normal = normal.reshape(self.count, self.count)
        return np.linalg.inv(normal + 1e-6 * normal.max() * np.eye(self.count))
