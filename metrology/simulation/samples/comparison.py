"""A radiation thermometer that reads slightly high, against a blackbody."""

from pathlib import Path

import numpy as np

from metrology.simulation.samples import write_simulated_table


def write(folder: Path) -> None:
    rng = np.random.default_rng(11)
    reference = np.repeat([50.0, 100.0, 150.0, 200.0, 300.0, 400.0, 500.0], 5)
    indicated = reference + 0.12 + 0.0011 * reference + rng.normal(0, 0.05, reference.size)
    columns = {"reference (°C)": reference, "indicated (°C)": indicated.round(2)}
    write_simulated_table(folder / "readings.csv", columns)
