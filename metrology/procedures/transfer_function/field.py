"""The tables and figures of the transfer function over the field."""

import math

import numpy as np

from metrology.procedures.transfer_function import figures
from metrology.procedures.transfer_function.edges import Survey, TransferRun
from metrology.results import Column, Curve
from metrology.solvers.transfer.field import FieldModel
from metrology.solvers.transfer.spectrum import AT_NYQUIST, crossing
from metrology.uncertainty import Array, Uncertain

_MOST_SCATTER = 0.02


def report_field(
    run: TransferRun, survey: Survey, field: FieldModel, strengths: list[float], central: Curve
) -> None:
    report = run.report
    # What the session's budget and the lab's CMC added to the central MTF holds everywhere.
    added = central.uncertain.without(survey.edges[0].result.mtf)
    mtf50, expanded = _report_positions(run, survey, field, strengths, added)
    zones = field.zone_radii()
    spreads = np.array([field.psf(radius) for radius in zones])
    report.array("psf", spreads)
    report.array("psf_radius_px", zones)
    _report_zones(run, field, zones, spreads)
    if run.settings.predict_px:
        _report_predictions(run, survey, field, added.u, central.k)

    if field.degree:
        _report_cubic(run, field)
        report.figure(figures.field_curves(survey))
        report.figure(figures.field_trend(field, mtf50, expanded))
    peak = float(spreads.max())
    report.figure(figures.point_spread("psf", spreads[0], zones[0] if field.degree else None, peak))
    if field.degree:
        report.figure(figures.point_spread("psf_outer", spreads[-1], zones[-1], peak))
    report.note("The PSF takes the optics to blur equally in every direction.")


def _report_positions(
    run: TransferRun, survey: Survey, field: FieldModel, strengths: list[float], added: Uncertain
) -> tuple[Array, Array]:
    def stated(value: Uncertain | None) -> tuple[float, float]:
        if value is None:
            return math.nan, math.nan
        return float(value), float(value.u * run.report.coverage.factor(value.dof))

    results = [edge.result for edge in survey.edges]
    mtf50, expanded = np.transpose([stated(result.mtf50_with(added)) for result in results])
    nyquist = np.transpose([stated(each.mtf[AT_NYQUIST] + added[AT_NYQUIST]) for each in results])

    def shown(heading: str) -> str:
        return heading if run.has("edges") else ""

    x, y = np.transpose([edge.position for edge in survey.edges])
    name, unit = ("RMS phase", "rad") if field.family.optics else ("Gaussian blur", "px")
    run.report.table(
        "field",
        "Measured positions",
        Column("file", [edge.name for edge in survey.edges]),
        Column("x", x, shown("x"), "px"),
        Column("y", y, shown("y"), "px"),
        Column("radius", survey.radii, shown("Radius"), "px", digits=4),
        Column("mtf50", mtf50, shown("MTF50"), "cycles/px"),
        Column("U_mtf50", expanded, shown("U"), "cycles/px"),
        Column("mtf_nyquist", nyquist[0], shown("MTF at Nyquist")),
        Column("U_mtf_nyquist", nyquist[1], shown("U")),
        Column("strength", strengths, shown(name), unit, digits=3),
        Column("strength_cubic", [field.strength(radius) for radius in survey.radii], unit=unit),
    )
    return mtf50, expanded


def _report_zones(run: TransferRun, field: FieldModel, zones: Array, spreads: Array) -> None:
    curves = [field.mtf(radius) for radius in zones]
    middle = spreads.shape[1] // 2
    square = spreads[:, middle - 1 : middle + 2, middle - 1 : middle + 2]
    run.report.table(
        "zones",
        "Zones of the point spread function, from the fit",
        Column("radius", zones, "Radius" if field.degree else "", "px", digits=3),
        Column("mtf50", [crossing(field.frequency, c) for c in curves], "MTF50", "cycles/px", 2),
        Column("own_pixel", 100 * spreads[:, middle, middle], "Flux kept in the pixel", "%", 2),
        Column("within_3x3", 100 * square.sum(axis=(1, 2)), "Flux within 3 × 3", "%", 2),
    )


def _report_cubic(run: TransferRun, field: FieldModel) -> None:
    report = run.report
    powers = np.arange(field.degree + 1)
    report.table(
        "field_polynomial",
        "Strength of the blur in powers of the field radius in pixels",
        Column("power", powers),
        Column("coefficient", field.coefficients / field.reach_px**powers),
    )
    if field.degree < 3:
        report.warn(
            f"The edges lie at only {field.degree + 1} distinct radii, so the field is fitted "
            f"with degree {field.degree}; a cubic needs four."
        )
    if field.radii_px.size == field.degree + 1:
        report.warn("No edge is spare to check the fit over the field; measure more positions.")
        return
    scatter = float(np.sqrt(np.mean(field.scatter[:, : AT_NYQUIST + 1] ** 2)))
    report.quantity("field_rmse", scatter, label="RMS misfit over the field, to Nyquist")
    if scatter > _MOST_SCATTER:
        report.warn(
            f"The MTF strays from a function of field radius by {scatter:.3f} rms; check "
            "`centre_px`. With astigmatism or a tilted detector, the zones' PSFs are approximate."
        )


def _report_predictions(
    run: TransferRun, survey: Survey, field: FieldModel, u_added: Array, k: Array
) -> None:
    positions, count = run.settings.predict_px, field.frequency.size
    radii = [survey.radius(position) for position in positions]
    for (x, y), radius in zip(positions, radii, strict=True):
        if not field.radii_px.min() - 1 <= radius <= field.reach_px + 1:
            run.report.warn(
                f"({x:g}, {y:g}) is outside the measured radii, so its MTF is an extrapolation "
                "that U does not cover."
            )
    u = np.concatenate([np.hypot(field.u_mtf(radius), u_added[:count]) for radius in radii])
    run.report.table(
        "predicted",
        "Predicted MTF",
        Column("x", np.repeat([x for x, _ in positions], count)),
        Column("y", np.repeat([y for _, y in positions], count)),
        Column("frequency", np.tile(field.frequency, len(radii))),
        Column("mtf", np.concatenate([field.mtf(radius) for radius in radii])),
        Column("U_mtf", u * np.tile(k[:count], len(radii))),
    )
