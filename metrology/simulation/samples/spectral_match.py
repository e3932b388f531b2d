"""A spectroradiometer with a slight tilt and noise, viewing five filtered lamps."""

from pathlib import Path

import numpy as np

from metrology.simulation.samples import write_simulated_table
from metrology.solvers.planck import planck


def write(folder: Path) -> None:
    rng = np.random.default_rng(12)
    wavelength = np.arange(380.0, 781, 5)
    reference, measured = {"wavelength_nm": wavelength}, {"wavelength_nm": wavelength}
    for kelvin in (2856, 3400, 4200, 5500, 6500):
        lamp = planck(wavelength_um=wavelength / 1000, temperature_k=kelvin)
        truth = lamp / lamp.max() * (1 - 0.3 * np.exp(-(((wavelength - 585) / 14) ** 2)))
        tilt = 1.008 + 4e-5 * (wavelength - 560)
        title = f"lamp {kelvin} K (W/(m²·nm))"
        reference[title] = truth
        measured[title] = truth * tilt * rng.normal(1, 0.004, wavelength.size)
    write_simulated_table(folder / "reference.csv", reference, digits=5)
    write_simulated_table(folder / "measured.csv", measured, digits=5)
