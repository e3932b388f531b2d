"""A blackbody sweep, and the forward model s = exposure·∫[εP(T) + (1 − ε)P(T_room)]·R(λ) dλ."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from metrology.solvers.planck import Passband, planck
from metrology.uncertainty import Array, Uncertain


@dataclass(frozen=True, eq=False)
class Sweep:
    """One row per reading. `signal` is net of any known offset.

    Each of the last three labels the rows: those that share an unknown offset, a gain that may
    differ a little from the others', or one reading of the cold view.
    """

    temperature_k: Uncertain
    signal: Uncertain
    emissivity: Uncertain
    room_temperature_k: Uncertain
    exposure: Array
    u_signal: Array | None = None
    offset_groups: np.ndarray | None = None
    gain_groups: np.ndarray | None = None
    cold_groups: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        *,
        temperature_k: ArrayLike | Uncertain,
        signal: ArrayLike | Uncertain,
        u_signal: ArrayLike | None = None,
        emissivity: ArrayLike | Uncertain = 1.0,
        room_temperature_k: float | Uncertain = 296.15,
        exposure: ArrayLike = 1.0,
        offset_groups: ArrayLike | None = None,
    ) -> Self:
        """From plain arrays. An `Uncertain` argument brings its errors into the result."""
        signal = Uncertain.exact(signal)
        ones = np.ones(signal.value.size)
        return cls(
            Uncertain.exact(temperature_k),
            signal,
            Uncertain.exact(emissivity) * ones,
            Uncertain.exact(room_temperature_k),
            ones * np.asarray(exposure),
            None if u_signal is None else ones * np.asarray(u_signal),
            None if offset_groups is None else np.asarray(offset_groups),
        )

    def __len__(self) -> int:
        return self.exposure.size

    def kernel(self, wavelength_um: Array) -> Array:
        """Spectral radiance times exposure, with a row per reading."""
        source = planck(
            wavelength_um=wavelength_um, temperature_k=self.temperature_k.value[:, None]
        )
        room = planck(wavelength_um=wavelength_um, temperature_k=self.room_temperature_k.value)
        emissivity = self.emissivity.value[:, None]
        return self.exposure[:, None] * (emissivity * source + (1 - emissivity) * room)

    def radiance(self, band: Passband) -> Uncertain:
        """Each reading's band radiance, with the errors of its source."""
        temperature, room = self.temperature_k, self.room_temperature_k
        emissivity = self.emissivity.value
        emitted, reflected = band.radiance(temperature.value), band.radiance(room.value)
        return Uncertain.linear(
            emissivity * emitted + (1 - emissivity) * reflected,
            (emissivity * band.derivative(temperature.value), temperature),
            (emitted - reflected, self.emissivity),
            ((1 - emissivity) * band.derivative(room.value), room),
        )

    def offset_columns(self) -> Array:
        return indicators(self.offset_groups, len(self))


def indicators(groups: np.ndarray | None, rows: int) -> Array:
    """A column of ones and zeros for each group."""
    if groups is None:
        return np.zeros((rows, 0))
    return (groups[:, None] == np.unique(groups)).astype(float)


def without(columns: Array, values: Array) -> Array:
    """`values` less all that a combination of `columns` can explain."""
    basis = np.linalg.qr(columns)[0]
    return values - basis @ (basis.T @ values)
