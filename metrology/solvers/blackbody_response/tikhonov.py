"""The published method: Tikhonov regularisation of the trapezoid matrix, by SVD."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from metrology.errors import InputError
from metrology.solvers.blackbody_response.sweep import Sweep, without
from metrology.solvers.planck import Passband
from metrology.uncertainty import Array

Alpha = float | Literal["l-curve", "discrepancy"]
_MOST_NODES = 200


@dataclass(frozen=True, eq=False)
class Tikhonov:
    """`responsivity` is the solution at `alpha`, clipped and with stray lobes zeroed.

    `solutions` are unclipped, with a row for each of `alphas`. `condition` is σ²max/σ²min, and
    `regularised_condition` the same with α added to both.
    """

    wavelength_um: Array
    responsivity: Array
    alpha: float
    alphas: Array
    solutions: Array
    residual_norms: Array
    condition: float
    regularised_condition: float

    @property
    def response(self) -> Array:
        return self.responsivity / self.responsivity.max()


def tikhonov_response(
    sweep: Sweep,
    *,
    wavelength_range_um: tuple[float, float],
    alpha: Alpha = "l-curve",
    bands: int = 1,
    u_signal: Array | None = None,
) -> Tikhonov:
    """R = Σ σ/(σ² + α)·(uᵀs)·v, with one node per temperature. Signals are per unit exposure.

    "discrepancy" takes the largest α whose residual is within the noise `u_signal`.
    """
    nodes = min(np.unique(sweep.temperature_k.value).size, _MOST_NODES)
    flat = Passband.of(wavelength_um=np.linspace(*wavelength_range_um, nodes), response=1.0)
    offsets = sweep.offset_columns() / sweep.exposure[:, None]
    matrix = sweep.kernel(flat.wavelength_um) * flat.weights / sweep.exposure[:, None]
    signal = without(offsets, sweep.signal.value / sweep.exposure)
    left, sizes, right = np.linalg.svd(without(offsets, matrix), full_matrices=False)
    projected = left.T @ signal
    outside = np.sum((signal - left @ projected) ** 2)

    alphas = sizes[0] ** 2 * np.logspace(-22, 0, 221)
    filtered = sizes / (sizes**2 + alphas[:, None]) * projected
    residuals = np.sqrt(np.sum((projected - sizes * filtered) ** 2, axis=1) + outside)
    if alpha == "l-curve":
        alpha = float(alphas[_corner(residuals, np.linalg.norm(filtered, axis=1))])
    elif alpha == "discrepancy":
        noise = sweep.u_signal if u_signal is None else u_signal
        if noise is None:
            raise InputError("the discrepancy principle needs `u_signal`", field="settings.alpha")
        # By chance no α may reach the noise; the knee of the residuals then stands for it.
        allowed = max(float(np.linalg.norm(noise / sweep.exposure)), 1.1 * residuals[0])
        alpha = float(alphas[residuals <= allowed][-1])

    solution = (sizes / (sizes**2 + alpha) * projected) @ right
    smallest = max(sizes[-1], np.finfo(float).eps * sizes[0]) ** 2
    return Tikhonov(
        flat.wavelength_um,
        _largest_lobes(solution, bands),
        alpha,
        alphas,
        filtered @ right,
        residuals,
        condition=sizes[0] ** 2 / smallest,
        regularised_condition=(sizes[0] ** 2 + alpha) / (smallest + alpha),
    )


def _corner(residuals: Array, norms: Array) -> int:
    """Where the L-curve bends most. Where it hardly moves, its curvature is rounding noise."""
    dx, dy = np.gradient(np.log(residuals + 1e-300)), np.gradient(np.log(norms + 1e-300))
    speed = np.hypot(dx, dy)
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.maximum(speed, 1e-12) ** 3
    return int(np.argmax(np.where(speed > 1e-3 * speed.max(), curvature, -np.inf)))


def _largest_lobes(solution: Array, count: int) -> Array:
    positive = np.clip(solution, 0, None)
    if not positive.any():
        message = "the Tikhonov solution is nowhere positive; check `alpha` and the range"
        raise InputError(message, field="settings.alpha")
    lobe = np.cumsum(positive == 0)
    largest = np.argsort(np.bincount(lobe, positive))[-count:]
    return np.where(np.isin(lobe, largest), positive, 0)
