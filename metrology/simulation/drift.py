"""An instrument that drifts steadily, and the calibrations that it gets."""

from dataclasses import dataclass

import numpy as np

from metrology.uncertainty import Array


@dataclass(frozen=True)
class DriftingInstrument:
    """Calibrated about once a year with standard uncertainty `u`.

    It drifts up or down, by an amount a year within `rates`.
    `scatter` is its own instability from day to day, `walk` that of a random walk over one year,
    and `u_standard` the error of a standard that serves for `standard_life` calibrations.
    """

    calibrations: int = 6
    u: float = 1.0
    rates: tuple[float, float] = (2.0, 6.0)
    scatter: float = 0.0
    walk: float = 0.0
    u_standard: float = 0.0
    standard_life: int = 3
    adjusted_after: int | None = None
    states_u: bool = True

    def simulate(self, rng: np.random.Generator) -> "SimulatedHistory":
        years = np.cumsum(rng.uniform(0.8, 1.2, self.calibrations))
        segments = np.zeros(years.size, dtype=int)
        slope = rng.uniform(*self.rates) * rng.choice([-1, 1])
        walked = np.cumsum(rng.normal(0, self.walk * np.sqrt(np.diff(years, prepend=0))))
        # It ends near zero, so that it starts its next interval in tolerance.
        steady = slope * (years - years[-1]) + walked - walked[-1]
        standards = np.arange(years.size) // self.standard_life
        if (visit := self.adjusted_after) is not None:
            years, steady, segments, standards = (
                np.insert(each, visit, each[visit]) for each in (years, steady, segments, standards)
            )
            segments[visit + 1 :] = 1
            steady[: visit + 1] += rng.normal(0, 10 * self.u)
        errors = rng.normal(0, self.u_standard, standards[-1] + 1)[standards]
        errors += rng.normal(0, np.hypot(self.u, self.scatter), years.size)
        shared = self.u_standard**2 * (standards[:, None] == standards)
        return SimulatedHistory(self, slope, years, steady + errors, segments, shared)


@dataclass(frozen=True)
class SimulatedHistory:
    instrument: DriftingInstrument
    slope: float
    years: Array
    values: Array
    segments: np.ndarray
    shared: Array

    def true_value(self, elapsed_years: float, rng: np.random.Generator) -> float:
        wander = np.hypot(self.instrument.scatter, self.instrument.walk * np.sqrt(elapsed_years))
        return float(self.slope * elapsed_years + rng.normal(0, wander))

    def next_calibration(self, elapsed_years: float, rng: np.random.Generator) -> float:
        """It is made with a standard that has been calibrated anew."""
        error = rng.normal(0, np.hypot(self.instrument.u, self.instrument.u_standard))
        return self.true_value(elapsed_years, rng) + error
