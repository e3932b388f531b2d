"""How well measured spectra M match a reference E. Wavelength is the last axis of every array."""

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from metrology.uncertainty import Array

VISIBLE_NM = (400.0, 700.0)


@dataclass(frozen=True)
class Match:
    """NaN where a metric is undefined. `ire` and the relative errors are in %."""

    gfc: Array
    delta_e: Array
    delta_e_2000: Array
    ire: Array
    cscm: Array
    rmse: Array
    relative_rmse: Array
    scaled_relative_rmse: Array


def match_spectra(
    *,
    wavelength_nm: ArrayLike,
    reference: ArrayLike,
    measured: ArrayLike,
    white: str = "reference",
    keep: ArrayLike | None = None,
) -> Match:
    """Compare spectra on one ascending grid; each point is weighted by its interval.

    `white` is "reference", "E" or a CIE illuminant such as "D65". `keep` masks points in. The
    colour metrics need the grid to span 400–700 nm.
    """
    grid = np.asarray(wavelength_nm, dtype=float)
    kept = np.ones(grid.size, bool) if keep is None else np.asarray(keep)
    weights = np.gradient(grid)[kept]
    weights, grid = weights / weights.sum(), grid[kept]
    e, m = np.asarray(reference, float)[..., kept], np.asarray(measured, float)[..., kept]
    with np.errstate(divide="ignore", invalid="ignore"):
        gfc = np.minimum(
            np.abs((e * m) @ weights) / np.sqrt((e**2 @ weights) * (m**2 @ weights)), 1
        )
        ire = 100 * np.abs((e - m) @ weights) / (e @ weights)
        delta_e, delta_e_2000 = _colour_differences(grid, weights, e, m, white)
        ratio = np.where(e != 0, m / e, np.nan)
        best_scale = (ratio @ weights) / (ratio**2 @ weights)
        return Match(
            gfc=gfc,
            delta_e=delta_e,
            delta_e_2000=delta_e_2000,
            ire=ire,
            cscm=cscm(gfc=gfc, delta_e=delta_e, ire=ire),
            rmse=np.sqrt((m - e) ** 2 @ weights),
            relative_rmse=100 * np.sqrt((ratio - 1) ** 2 @ weights),
            scaled_relative_rmse=100 * np.sqrt((best_scale[..., None] * ratio - 1) ** 2 @ weights),
        )


def cscm(*, gfc: ArrayLike, delta_e: ArrayLike, ire: ArrayLike) -> Array:
    """The colorimetric and spectral combined metric, ln(1 + 1000(1 − GFC)) + ΔE*ab + IRE."""
    return np.log1p(1000 * (1 - np.asarray(gfc))) + delta_e + ire


def spans_visible(wavelength_nm: Array) -> bool:
    return bool(wavelength_nm[0] <= VISIBLE_NM[0] and wavelength_nm[-1] >= VISIBLE_NM[1])


def _colour_differences(
    grid: Array, weights: Array, reference: Array, measured: Array, white: str
) -> tuple[Array, Array]:
    if not spans_visible(grid):
        undefined = np.full(np.broadcast_shapes(reference.shape, measured.shape)[:-1], np.nan)
        return undefined, undefined
    colour = _colour_science()
    table = colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"]
    observer = np.column_stack(
        [np.interp(grid, table.wavelengths, column, 0, 0) * weights for column in table.values.T]
    )

    def tristimulus(spectra: Array) -> Array:
        xyz = spectra @ observer
        return xyz / xyz[..., 1:2]

    if white == "reference":
        white_xyz = tristimulus(reference)
    else:
        illuminant = colour.SDS_ILLUMINANTS[white]
        white_xyz = tristimulus(np.interp(grid, illuminant.wavelengths, illuminant.values))
    with colour.domain_range_scale("reference"):
        white_xy = colour.XYZ_to_xy(white_xyz)
        labs = [colour.XYZ_to_Lab(tristimulus(each), white_xy) for each in (reference, measured)]
        labs = list(np.broadcast_arrays(*labs))
        return colour.delta_E(*labs, method="CIE 1976"), colour.delta_E(*labs, method="CIE 2000")


@cache
def _colour_science() -> Any:
    """Imported on first use, since it takes over a second and changes NumPy's print options."""
    with warnings.catch_warnings(), np.printoptions():
        warnings.simplefilter("ignore")
        import colour
    return colour
