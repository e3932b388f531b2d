"""A spectrometer before a lamp, and the demo's camera behind its tunable filter."""

from pathlib import Path

import numpy as np

from metrology.simulation.camera import demo_camera
from metrology.simulation.samples import write_simulated_table
from metrology.simulation.samples.filter_transmittance import demo_filter
from metrology.simulation.spectral import light
from metrology.simulation.spectral.filters import SILICON, write_sky_calibration
from metrology.simulation.spectral.spectrometer import LAMP, Spectrometer, write_lamp_table


def write(folder: Path) -> None:
    rng = np.random.default_rng(8)
    Spectrometer().write_readings(folder / "readings.csv", LAMP * (500 / 520) ** 2, rng)
    write_lamp_table(folder / "lamp.csv", error_in_u=0.4)
    write_sky_calibration(folder, demo_camera(), demo_filter(), rng, scale_error=0.011, U_pct=None)
    lasers = np.array([457.9, 476.5, 488.0, 514.5, 620.0, 640.0, 660.0, 690.0])
    measured = light.at(lasers, SILICON) * rng.normal(0.997, 0.004, lasers.size)
    table = {"wavelength_nm": lasers, "responsivity": measured, "U_pct": 0 * lasers + 1.5}
    write_simulated_table(folder / "lasers.csv", table, digits=4)
