"""The settings of `blackbody-radiance`."""

from typing import Literal

from pydantic import Field

from metrology.procedures._blackbody import SourceSettings, WavelengthRange
from metrology.solvers.blackbody_radiance import Interpolation
from metrology.uncertainty.decisions import Rule


class RadianceSettings(SourceSettings):
    band_um: WavelengthRange | None = Field(
        None, description="The band of the radiance; if absent, all that the spectra share"
    )
    method: Literal["multi-point", "single-point"] = Field(
        "multi-point", description="Calibrate at every temperature, or at just one"
    )
    interpolate: Interpolation = Field(
        "net-radiance", description="What multi-point interpolates: net radiance, or K"
    )
    calibration_temperature_c: float | None = Field(
        None, description="The single point; if absent, that with the largest signal"
    )
    calibration_emissivity: float = Field(
        1, gt=0, le=1, description="Of the calibration source; if absent, that on record, else 1"
    )
    emissivity: float = Field(1, gt=0, le=1, description="Of the source under test")
    u_internal_temperature_c: float | None = Field(
        None, ge=0, description="Standard uncertainty of each reading of the internal reference"
    )
    tolerance_pct: float = Field(1, gt=0, lt=100, description="Permitted error in radiance, ±")
    rule: Rule = Field("simple", description="Decision rule for the tolerance")
