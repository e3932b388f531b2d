"""Each channel's response, main band and leaks, from the steps of a monochromator scan."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from metrology.solvers.spectral.bands import PassBand, measure_band
from metrology.solvers.spectral.leaks import Leak, find_leaks, without_empty_ranges
from metrology.solvers.spectral.local_fits import Measure
from metrology.solvers.spectral.noise import Noise, variance_from_roughness
from metrology.solvers.spectral.roughness import step_scatter
from metrology.solvers.spectral.scan import Steps
from metrology.solvers.spectral.slit import (
    Deconvolved,
    centre_uncertainty,
    lucy_richardson,
    slit_matrix,
)
from metrology.uncertainty import Array, Uncertain


@dataclass(frozen=True)
class ChannelResponses:
    """`response` has a row per channel. A channel that saw only noise has None in `bands`.

    `noise` includes `scatter`, the relative error that a step's repeats share. `u_centre_nm` is
    the uncertainty of each step's mean wavelength.
    """

    wavelength_nm: Array
    response: Array
    bands: list[PassBand | None]
    noise: list[Noise]
    illumination: Uncertain
    sharpened: Deconvolved | None
    scatter: float
    u_centre_nm: Array

    def leaks(self, channel: int, least: float = 0.01) -> list[Leak]:
        band = self.bands[channel]
        if band is None:
            return []
        response, noise = self.response[channel], self.noise[channel]
        return find_leaks(self.wavelength_nm, response, noise, band, least)

    def cleaned(self, channel: int, band: PassBand) -> Array:
        response, noise = self.response[channel], self.noise[channel]
        return without_empty_ranges(self.wavelength_nm, response, noise, band)

    def uncertain(self, channels: Sequence[int], measures: Sequence[Measure]) -> Uncertain:
        """One measure of each of `channels`, with its budget."""
        shape = (len(measures), self.wavelength_nm.size)
        gradients = np.reshape([measure.gradient for measure in measures], shape)
        by_light = -gradients * self.response[list(channels)] / self.illumination.value
        total = self.illumination.transform(by_light, [measure.value for measure in measures])
        if self.sharpened:
            undone = np.abs(
                np.sum(gradients * self.sharpened.last_change.T[list(channels)], axis=1)
            )
            total += Uncertain.independent(0, undone, "Slit left undone", type="B")
            gradients = gradients @ self.sharpened.jacobian
        rows = zip(channels, gradients, strict=True)
        white, dark = np.reshape([self.noise[each].parts(row) for each, row in rows], (-1, 2)).T
        sampling = np.array([measure.u_sampling for measure in measures])
        response = self.response[list(channels)]
        between = self.scatter * np.linalg.norm(gradients * response, axis=1)
        camera = np.sqrt(np.clip(white**2 - between**2, 0, None))
        total += Uncertain.independent(0, camera, "Camera noise")
        if self.scatter:
            total += Uncertain.independent(0, between, "Scatter between steps")
        if self.u_centre_nm.any():
            moved = np.gradient(response, self.wavelength_nm, axis=1) * self.u_centre_nm
            lines = np.linalg.norm(gradients * moved, axis=1)
            total += Uncertain.independent(0, lines, "Source lines within the slit", type="B")
        if dark.any():
            total += Uncertain.independent(0, dark, "Dark level")
        if sampling.any():
            total += Uncertain.independent(0, sampling, "Spacing of the steps", type="B")
        return total


def channel_responses(
    *,
    wavelength_nm: ArrayLike,
    signal: ArrayLike,
    illumination: ArrayLike | Uncertain = 1.0,
    slit_fwhm_nm: ArrayLike | None = None,
    window_nm: float = 50.0,
) -> ChannelResponses:
    """Responses from dark-free signals: a row per ascending wavelength, a column per channel.

    `illumination` is the source's output at each step times the diffuser's transmittance. The
    noise is estimated from the signals' roughness.
    """
    wavelength = np.asarray(wavelength_nm, dtype=float)
    signals = np.asarray(signal, dtype=float).reshape(wavelength.size, -1)
    light = Uncertain.exact(illumination) * np.ones(wavelength.size)
    u = np.sqrt([variance_from_roughness(column, light.value) for column in signals.T]).T
    no_darks = sparse.csr_array((wavelength.size, 0)), np.zeros((0, signals.shape[1]))
    steps = Steps(wavelength, signals, u, *no_darks, repeated=False)
    return responses_of(steps, light, slit_fwhm_nm, window_nm)


def responses_of(
    steps: Steps, illumination: Uncertain, slit_fwhm_nm: ArrayLike | None, window_nm: float
) -> ChannelResponses:
    wavelength, light = steps.wavelength_nm, illumination.value[:, None]
    response, u_response = steps.signal / light, steps.u_signal / light
    scatter = step_scatter(wavelength, response, u_response, illumination) if steps.repeated else 0
    u_response = np.hypot(u_response, scatter * response)
    noise = [
        Noise(white, sparse.csr_array(steps.dark_weights * u_dark * (1 / light)))
        for white, u_dark in zip(u_response.T, steps.u_dark.T, strict=True)
    ]
    sharp, u_centre = None, np.zeros(wavelength.size)
    if slit_fwhm_nm is not None:
        fwhm = np.broadcast_to(np.asarray(slit_fwhm_nm, dtype=float), wavelength.shape)
        slit = slit_matrix(wavelength, fwhm, illumination.value)
        u_centre = centre_uncertainty(wavelength, fwhm, illumination.value)
        sharp = lucy_richardson(wavelength, response, u_response, slit)
        response, jacobian = sharp.response, sharp.jacobian
        u_response = np.sqrt((jacobian * jacobian) @ u_response**2)
    bands = [
        measure_band(wavelength, values, u, window_nm)
        for values, u in zip(response.T, u_response.T, strict=True)
    ]
    return ChannelResponses(
        wavelength, response.T, bands, noise, illumination, sharp, scatter, u_centre
    )
