"""The numbers that describe a response curve."""

import numpy as np

from metrology.uncertainty import Array
from metrology.uncertainty.matrices import trapezoid_weights

FEATURES = ("centroid", "cut_on", "cut_off", "peak_responsivity")


def features(wavelength_um: Array, curves: Array) -> Array:
    """`FEATURES` along the last axis. Cut-on and cut-off are the outermost half-peak points."""
    rows = np.atleast_2d(curves)
    weighted = rows * trapezoid_weights(wavelength_um)
    peak = rows.max(axis=1)
    relative = rows / peak[:, None]
    found = [
        weighted @ wavelength_um / weighted.sum(axis=1),
        _first_half_point(wavelength_um, relative),
        _first_half_point(wavelength_um[::-1], relative[:, ::-1]),
        peak,
    ]
    return np.stack(found, axis=-1).reshape(*curves.shape[:-1], len(FEATURES))


def _first_half_point(wavelength: Array, relative: Array) -> Array:
    """A curve that starts above half is cut there by the end of its range."""
    rows = np.arange(len(relative))
    after = np.argmax(relative >= 0.5, axis=1)
    before = np.maximum(after - 1, 0)
    rise = relative[rows, after] - relative[rows, before]
    share = (0.5 - relative[rows, before]) / np.where(rise > 0, rise, 1)
    return wavelength[before] + share * (wavelength[after] - wavelength[before])
