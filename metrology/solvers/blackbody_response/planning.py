"""What a sweep that has not been made yet would achieve, by simulating it."""

from dataclasses import dataclass

import numpy as np

from metrology.solvers.blackbody_response.posterior import recover_response
from metrology.solvers.blackbody_response.sweep import Sweep
from metrology.solvers.planck import Passband
from metrology.uncertainty import Array, Uncertain
from metrology.uncertainty.coverage import shortest_interval


@dataclass(frozen=True)
class Design:
    """`count` evenly spaced temperatures. `noise` is a share of each signal."""

    coldest_k: float
    hottest_k: float
    count: int
    noise: float
    u_temperature_k: float


def expected_uncertainty(
    design: Design,
    band: Passband,
    *,
    rng: np.random.Generator,
    bands: int = 1,
    fit_offset: bool = False,
    probability: float = 0.95,
) -> Array:
    """U of the centroid, cut-on and cut-off in µm, for a sweep that lands on its expectation."""
    temperature = np.linspace(design.coldest_k, design.hottest_k, design.count)
    signal = band.radiance(temperature)
    sweep = Sweep.of(
        temperature_k=Uncertain.shared(temperature, design.u_temperature_k, "Source"),
        signal=signal,
        u_signal=design.noise * signal,
        offset_groups=np.zeros(design.count) if fit_offset else None,
    )
    found = recover_response(sweep, rng=rng, bands=bands)
    reaches = []
    for name in ("centroid", "cut_on", "cut_off"):
        estimate, samples = found.feature(name)
        reaches.append(np.abs(np.array(shortest_interval(samples, probability)) - estimate.value))
    return np.max(reaches, axis=1)
