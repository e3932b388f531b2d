"""Other people's calibration histories, against the figures that are known for them."""

from datetime import date, timedelta

import numpy as np
import pytest


@pytest.mark.parametrize(
    ("serial", "change_pct", "new_lamp"), [("8166", -0.88, True), ("8329", -1.70, False)]
)
def test_trios_radiometers(lab, shared_data, serial, change_pct, new_lamp):
    for file in sorted((shared_data / "drift" / "fidraddb").glob(f"*_{serial}_*")):
        lab.import_certificates(file)
    analysis = lab.drift(f"SAM_{serial}")
    visible = [each.history for each in analysis.series if 400 <= each.point <= 800]
    changes = [100 * (last.value / first.value - 1) for first, last in visible]
    assert np.median(changes) == pytest.approx(change_pct, abs=0.005)
    assert visible[0][1].reference_changed == new_lamp
    assert analysis.figures()[0].name == "ratio-1"


def test_the_nist_mass_check_standard(bench, shared_data):
    table = np.loadtxt(shared_data / "drift" / "nist" / "MASS.DAT", skiprows=25)
    dates = [date(1900, 1, 1) + timedelta(days=round(year * 365.25)) for year in table[:, 0]]
    bench.history("M41", dates, table[:, 2], quantity="correction", unit="mg")
    (series,) = bench.lab.drift("M41").series
    assert len(series.history) == 217
    assert series.slope_per_year.value == pytest.approx(0.00325, abs=5e-6)
    assert series.slope_per_year.dof == 215


def test_a_spectralon_panel_with_no_uncertainties(bench, shared_data):
    files = sorted((shared_data / "drift" / "spectralon").iterdir())
    bench.assets("PANEL")
    rows = [{"number": each.stem, "date": each.stem[-10:], "file": each} for each in files]
    bench.imported(rows, tag="PANEL", quantity="reflectance", unit="", point_unit="nm")
    analysis = bench.lab.drift("PANEL")
    # On that day the whole spectrum read 4 % low.
    assert {signal.date for signal in analysis.bands[1].signals} == {date(2019, 8, 12)}
    series = next(each for each in analysis.series if each.point == 550)
    years = [date.fromisoformat(row["date"]).toordinal() / 365.25 for row in rows]
    values = [dict(np.loadtxt(each))[550] for each in files]
    assert series.slope_per_year.value == pytest.approx(np.polyfit(years, values, 1)[0])
    assert series.slope_per_year.dof == 7
