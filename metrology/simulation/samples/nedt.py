"""A radiometer with an NEΔT of 22 mK, read 200 times at each of two temperatures."""

from pathlib import Path

import numpy as np

from metrology.simulation.infrared import radiometer_readings
from metrology.simulation.samples import write_simulated_table


def write(folder: Path) -> None:
    rng = np.random.default_rng(8)
    celsius = np.repeat([22.5, 27.5], 200)
    signal = radiometer_readings(celsius, rng, nedt_k=0.022, emissivity=0.99)
    write_simulated_table(
        folder / "readings.csv", {"temperature_c": celsius, "signal (mV)": signal}
    )
