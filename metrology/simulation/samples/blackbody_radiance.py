"""A spectroradiometer calibrated on BB-02, then measuring a plate that runs slightly warm."""

from pathlib import Path

import numpy as np

from metrology.simulation.infrared import Spectroradiometer
from metrology.simulation.samples import write_simulated_table

# The corrections on BB-02's certificate, by set point.
_CORRECTIONS = ([5, 25, 100], [0.012, 0.004, -0.035])


def write(folder: Path) -> None:
    rng = np.random.default_rng(5)
    instrument = Spectroradiometer(np.linspace(8, 12, 41), step=0.1, noise_k=0.025)
    points = np.array([5.0, 15, 20, 30, 40, 60, 80, 100])
    true = points + np.interp(points, *_CORRECTIONS)
    calibration = instrument.table(points, rng, true_c=true, emissivity=0.99)
    write_simulated_table(folder / "calibration.csv", calibration)

    points = np.array([6.0, 10, 20, 24, 28, 35, 50, 75, 100])
    true = points + 0.05 + 0.003 * (points - 22.5)
    measured = instrument.table(points, rng, true_c=true, emissivity=0.97)
    names = [f"plate at {each:g}" for each in measured["temperature_c"]]
    write_simulated_table(folder / "measurements.csv", {"name": names, **measured})
