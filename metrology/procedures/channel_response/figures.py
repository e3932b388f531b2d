"""The figures of `channel-response`."""

import numpy as np

from metrology.results import Figure, Line
from metrology.solvers.spectral.channels import ChannelResponses
from metrology.solvers.spectral.grid import gaps, smoother
from metrology.uncertainty import Array

_MOST_LEAKY_SHOWN = 4


def responses_figure(wavelength: Array, responses: Array) -> Figure:
    layers = []
    for values in responses / responses.max(axis=1).mean():
        # Long runs of zeros would only make the PDF large.
        shown = np.convolve(np.abs(values) > 2e-3, np.ones(3), "same") > 0
        layers.append(_line(wavelength, np.where(shown, values, np.nan)))
    caption = "Each channel's response, relative to the mean of their peaks."
    return Figure("responses", caption, "Wavelength / nm", "Relative response", tuple(layers))


def leaks_figure(responses: ChannelResponses, leaky: dict[int, str]) -> Figure:
    """`leaky` names channels by their index, the worst first."""
    wavelength, layers = responses.wavelength_nm, []
    smoothing = smoother(wavelength, 2 * float(np.median(np.diff(wavelength))))
    for index, name in list(leaky.items())[:_MOST_LEAKY_SHOWN]:
        values = smoothing @ responses.response[index]
        values = np.clip(values / values.max(), 1e-4, None)
        layers.append(_line(wavelength, values, f"Channel {name}"))
    caption = "The channels with the largest leaks, lightly smoothed, each relative to its peak."
    labels = ("Wavelength / nm", "Relative response")
    return Figure("leaks", caption, *labels, tuple(layers), y_scale="log", y_limits=(1e-3, 1.5))


def _line(wavelength: Array, values: Array, label: str = "") -> Line:
    breaks = np.flatnonzero(gaps(wavelength)) + 1
    return Line(np.insert(wavelength, breaks, np.nan), np.insert(values, breaks, np.nan), label)
