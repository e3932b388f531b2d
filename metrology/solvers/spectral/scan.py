"""From the rows of a monochromator scan to one dark-free signal per step and channel."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from metrology.solvers.spectral.noise import (
    group_statistics,
    variance_from_roughness,
    variance_function,
)
from metrology.uncertainty import Array, matrices
from metrology.uncertainty.matrices import Matrix

# What a straight line between two dark runs misses, as a share of their second difference. It
# is 0.09 for a smooth drift and 0.2 for a random walk.
_MISSED_DRIFT = 0.15


@dataclass(frozen=True)
class DarkRuns:
    """The mean of each unbroken run of dark readings, at its mean time. Columns are channels."""

    time: Array
    level: Array
    u_level: Array

    def weights(self, time: Array) -> Matrix:
        return sparse.csr_array(matrices.interpolation(self.time, time))


@dataclass(frozen=True)
class Steps:
    """Each step's mean `signal` by channel. Its dark is `dark_weights` @ the dark runs."""

    wavelength_nm: Array
    signal: Array
    u_signal: Array
    dark_weights: Matrix
    u_dark: Array
    repeated: bool


def dark_runs(time: Array, readings: Array, run: np.ndarray) -> DarkRuns:
    """`run` labels the run of each dark reading."""
    group = np.unique(run, return_inverse=True)[1]
    level, variance, counts = group_statistics(readings, group)
    times = np.bincount(group, time) / counts
    order = np.argsort(times)
    times, level, variance, counts = times[order], level[order], variance[order], counts[order]
    dof = counts - 1
    noise = np.outer(1 / counts, dof @ variance / max(dof.sum(), 1))
    if times.size < 3:
        return DarkRuns(times, level, np.sqrt(noise))
    share = ((times[1:-1] - times[:-2]) / np.maximum(times[2:] - times[:-2], 1e-300))[:, None]
    bend = level[1:-1] - (1 - share) * level[:-2] - share * level[2:]
    if not dof.any():
        noise = noise + np.mean(bend**2 / (1 + (1 - share) ** 2 + share**2), axis=0)
    expected = noise[1:-1] + (1 - share) ** 2 * noise[:-2] + share**2 * noise[2:]
    drift = np.clip(np.mean(bend**2 - expected, axis=0), 0, None) * (2 * _MISSED_DRIFT) ** 2
    return DarkRuns(times, level, np.sqrt(noise + drift))


def reduce_steps(
    wavelength: Array,
    time: Array,
    readings: Array,
    darks: DarkRuns | None,
    drift: Array,
    illumination: Array,
) -> Steps:
    """Subtract the dark interpolated to each reading's time, divide by `drift`, average repeats.

    All arguments have one entry per reading. `illumination` serves only to tell noise from the
    source's lines when there are no repeats.
    """
    steps, first, group = np.unique(wavelength, return_index=True, return_inverse=True)
    weights = darks.weights(time) if darks else sparse.csr_array((time.size, 0))
    net = readings - weights @ darks.level if darks else readings
    signal, variance, counts = group_statistics(net / drift[:, None], group)
    repeated = bool(np.mean(counts > 1) >= 0.5)
    if repeated:
        columns = zip(signal.T, variance.T, strict=True)
        pooled = [variance_function(mean, each, counts - 1, mean) for mean, each in columns]
        variance = np.column_stack(pooled) / counts[:, None]
    else:
        rough = [variance_from_roughness(each, illumination[first]) for each in signal.T]
        variance = np.column_stack(rough)
    averaging = sparse.csr_array((1 / (counts[group] * drift), (group, np.arange(group.size))))
    u_dark = darks.u_level if darks else np.zeros((0, signal.shape[1]))
    dark_weights = averaging @ weights
    return Steps(steps, signal, np.sqrt(variance), dark_weights, u_dark, repeated)
