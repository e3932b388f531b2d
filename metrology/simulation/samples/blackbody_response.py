"""A mid-wave camera in front of BB-01, at three integration times, with a cold view of each."""

from pathlib import Path

import numpy as np

from metrology.simulation.infrared import Camera, gaussian, photon_detector
from metrology.simulation.samples import write_simulated_table

# The corrections on BB-01's certificate, by set point.
_CORRECTIONS = ([50, 450, 850, 1250], [0.04, -0.12, -0.35, -0.60])
_TIMES_US = {800.0: (50, 225), 40.0: (225, 650), 6.0: (650, 1250)}


def write(folder: Path) -> None:
    rng = np.random.default_rng(3)
    shape = photon_detector(3.4, 5.1, 0.05) * (1 - 0.25 * gaussian(4.26, 0.15))
    camera = Camera.of(shape, gain=0.1)
    rows = []
    for time_us, (coldest, hottest) in _TIMES_US.items():
        celsius = np.arange(coldest, hottest + 1, 25.0)
        true = celsius + np.interp(celsius, *_CORRECTIONS)
        net = time_us * camera.signal(true, emissivity=0.995, room_c=22.5)
        cold = 900 + 0.2 * time_us
        signal = cold + net * (1 + rng.normal(0, 0.0005, net.size))
        rows += [(each, time_us, value, cold) for each, value in zip(celsius, signal, strict=True)]
    names = ("temperature_c", "integration_time_us", "signal (DN)", "cold_signal (DN)")
    write_simulated_table(folder / "sweep.csv", dict(zip(names, np.transpose(rows), strict=True)))

    wavelength = np.linspace(2.5, 6, 71)
    curve = {"wavelength_um": wavelength, "response": camera.at(wavelength).round(4)}
    write_simulated_table(folder / "monochromator.csv", curve)
