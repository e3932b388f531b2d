"""A standard's certificate in a session: its range, its points, and the limits placed on them."""

import math
from datetime import date, datetime

import pytest

import metrology
from metrology import InputError
from tests.support import comparison_session, stocked, write_csv, write_session


@pytest.fixture
def bench(lab, tmp_path):
    return stocked(lab, tmp_path)


def points(result):
    return result.to_dict()["tables"]["points"]


def from_standard(folder, tag, **stated):
    return write_session(
        folder,
        "budget.toml",
        procedure="budget",
        date=date(2026, 4, 1),
        standards={"reference": tag},
        settings={"model": "y = g"},
        inputs={"g": {"standard": "reference", "quantity": "error", **stated}},
    )


def test_limits_and_components_go_by_the_uncorrected_reference(bench, tmp_path):
    """REF reads 0.1 high, so the points are at 9.9, 49.9 and 89.9."""
    session = comparison_session(
        tmp_path,
        limits=[{"quantity": "error", "points": [10, 50], "upper": 0.16}],
        budget=[{"quantity": "error", "name": "Bath", "u": 0.5, "point": 90}],
    )
    result = bench.solve(session)
    assert points(result)["verdict"] == ["pass", "fail", None]
    assert [each > 1 for each in points(result)["U_error"]] == [False, False, True]
    assert any("No limits apply at 89.9 °C" in warning for warning in result.warnings)


@pytest.mark.parametrize(("labels", "named"), [([10, 10, 50, 50], 50), ([1, 1, 2, 2], 50.03)])
def test_set_points_name_a_wandering_reference(bench, tmp_path, labels, named):
    limits = [{"quantity": "error", "point": named, "upper": 1}]
    session = comparison_session(tmp_path, limits=limits)
    reference = [9.97, 9.99, 50.02, 50.04]
    write_csv(tmp_path / "readings.csv", point=labels, reference=reference, indicated=reference)
    assert points(bench.solve(session))["verdict"] == [None, "pass"]


def test_a_percentage_on_an_error_is_of_the_reading(bench, tmp_path):
    budget = [{"quantity": "error", "name": "Loading", "u": 1, "unit": "%"}]
    curve = bench.solve(comparison_session(tmp_path, budget=budget)).curves["error"]
    rows = {row.name: row.contribution for row in curve.quantity(1).budget}
    assert rows["Loading"] == pytest.approx(0.5)


def test_an_error_on_the_tolerance_passes(tmp_path):
    write_csv(tmp_path / "r.csv", reference=[10, 20, 50], indicated=[10.3, 19.7, 50.3001])
    settings = {"unit": "V", "tolerance": 0.3, "resolution": 0.0001}
    session = write_session(
        tmp_path, procedure="comparison", data={"readings": "r.csv"}, settings=settings
    )
    assert points(metrology.solve(session))["verdict"] == ["pass", "pass", "fail"]


def test_an_error_in_millikelvin_does_not_stretch_the_range(bench, tmp_path):
    bench.save_asset("PRT", name="PRT", kind="instrument", interval_months=12)
    (tmp_path / "prt.csv").write_text(
        "number,tag,date,issuer,quantity,point (°C),value,U,k,unit\n"
        "P,PRT,2026-01-10,I,error,0,80,20,2,mK\nP,PRT,2026-01-10,I,error,100,500,20,2,mK\n",
        encoding="utf-8",
    )
    bench.import_certificates(tmp_path / "prt.csv")
    assert not bench.solve(from_standard(tmp_path, "PRT", point=100.5)).departures
    (departure,) = bench.solve(from_standard(tmp_path, "PRT", point=170)).departures
    assert departure.kind == "out-of-range"


def test_a_standard_is_no_better_between_its_points(bench, tmp_path):
    bench.calibrate(comparison_session(tmp_path, settings={"resolution": 0.5}), issue=True)
    between = bench.solve(from_standard(tmp_path, "DUT", point=29.9)).quantities["y"]
    assert between.u == pytest.approx(math.sqrt(0.03**2 + 0.5**2 / 12 + 0.01**2 / 3))


def test_the_reference_is_found_among_other_roles(bench, tmp_path):
    bench.save_asset("BATH", name="Bath", kind="source")
    session = comparison_session(tmp_path, standards={"bath": "BATH", "thermometer": "REF"})
    assert points(bench.solve(session))["error"] == pytest.approx([0.15, 0.2, 0.3])
    with pytest.raises(InputError, match="role `reference`"):
        bench.solve(comparison_session(tmp_path, standards={"one": "REF", "other": "REF"}))


def test_a_date_may_carry_its_time(bench, tmp_path):
    done = bench.calibrate(comparison_session(tmp_path, date=datetime(2026, 3, 4, 10, 30)))
    assert bench.show(done.draft).date == date(2026, 3, 4)
