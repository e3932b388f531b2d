"""Straight lines of signal against band radiance: the linearity check, and what `apply` inverts."""

from dataclasses import dataclass

import numpy as np

from metrology.uncertainty import Array


@dataclass(frozen=True, eq=False)
class StraightLine:
    """`estimator` turns the signals into (gain, offset), and so carries their errors too."""

    gain: float
    offset: float
    residuals: Array
    estimator: Array

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.residuals**2)))


def fit_line(*, radiance: Array, signal: Array, u_signal: Array | None = None) -> StraightLine:
    """signal = gain·radiance + offset by least squares, unweighted without `u_signal`."""
    weights = np.ones(signal.size) if u_signal is None else 1 / u_signal
    design = np.column_stack([radiance, np.ones(signal.size)])
    lengths = np.linalg.norm(design * weights[:, None], axis=0)
    estimator = np.linalg.pinv(design * weights[:, None] / lengths) * weights / lengths[:, None]
    gain, offset = estimator @ signal
    return StraightLine(float(gain), float(offset), signal - design @ (gain, offset), estimator)
