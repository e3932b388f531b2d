"""Errors of `blackbody-radiance` from 5 to 100 °C, by each method, on the same spectra.

python benchmarks/blackbody_radiance.py
"""

import numpy as np

from metrology.simulation.infrared import Spectroradiometer
from metrology.solvers.blackbody_radiance import Calibration, radiance_temperatures
from metrology.solvers.planck import Passband
from metrology.uncertainty import Uncertain

POINTS_C = np.array([5.0, 15, 20, 25, 30, 40, 60, 80, 100])
UNKNOWNS_C = np.union1d(np.arange(5, 101), np.arange(22, 28, 0.25))
STEPS = {(3, 5): 0.04, (8, 12): 0.10}
METHODS = {
    "single-point, at 100 °C": {"single_point": POINTS_C.size - 1},
    "multi-point, interpolating K": {"interpolate": "responsivity"},
    "multi-point, the default": {},
}


def spectra(instrument, celsius, rng):
    """Signals and T_int in K. T_int wanders from 23 to 26 °C between spectra."""
    columns = instrument.table(celsius, rng, internal_c=(23, 26))
    signal, internal = (
        columns[name].reshape(celsius.size, -1) for name in ("signal", "internal_temperature_c")
    )
    return signal, internal + 273.15


def main():
    print("| band | method | worst radiance error | worst, 22–28 °C | mean error | within U |")
    print("|---|---|---|---|---|---|")
    near_room = (UNKNOWNS_C >= 22) & (UNKNOWNS_C <= 28)
    for limits, step in STEPS.items():
        rng, band = np.random.default_rng(0), Passband.between(*limits)
        instrument = Spectroradiometer(np.linspace(*limits, 101), step, noise_k=0.022)
        known = map(Uncertain.exact, (POINTS_C + 273.15, 1.0, 295.65))
        calibration = Calibration(
            instrument.wavelength_um, *spectra(instrument, POINTS_C, rng), *known
        )
        signal, internal = spectra(instrument, UNKNOWNS_C, rng)
        for name, options in METHODS.items():
            found = radiance_temperatures(
                calibration, signal=signal, internal_k=internal, **options
            ).temperature_k
            error = np.abs(found.value - 273.15 - UNKNOWNS_C)
            ratio = band.radiance(found.value) / band.radiance(UNKNOWNS_C + 273.15)
            percent = 100 * np.abs(ratio - 1)
            print(
                f"| {limits[0]}–{limits[1]} µm | {name} | {percent.max():.3f} % "
                f"| {percent[near_room].max():.3f} % | {error.mean():.3f} K "
                f"| {100 * np.mean(error < 2 * found.u):.0f} % |"
            )


if __name__ == "__main__":
    main()
