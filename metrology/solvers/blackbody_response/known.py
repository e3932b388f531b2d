"""The gain of an instrument whose response curve is known."""

from dataclasses import replace

import numpy as np

from metrology.solvers.blackbody_response.noise import Noise, signal_errors, with_plain_rows
from metrology.solvers.blackbody_response.sweep import Sweep, without
from metrology.solvers.planck import Passband
from metrology.uncertainty import Uncertain


def fit_gain(sweep: Sweep, band: Passband, noise: Noise) -> Uncertain:
    """R_max by weighted least squares, with the sweep's offsets free."""
    offsets = sweep.offset_columns() / noise.u[:, None]
    column = without(offsets, sweep.radiance(band).value * sweep.exposure / noise.u)
    errors = signal_errors(replace(sweep, gain_groups=None), noise)
    return with_plain_rows(errors.transform(column / noise.u / np.sum(column**2)))
