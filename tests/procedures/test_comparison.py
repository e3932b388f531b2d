import math

import numpy as np
import pytest

from metrology import Lab, solve
from metrology.solvers.comparison import mean_errors
from metrology.uncertainty.coverage import Coverage
from tests.support import comparison_session, stocked, write_csv


def test_errors_and_budget_in_closed_form(lab, tmp_path):
    session = comparison_session(tmp_path, settings={"tolerance": 0.25})
    result = stocked(lab, tmp_path).solve(session)
    points = result.tables["points"]
    u = math.sqrt(0.01**2 / 3 + 0.01**2 / 12 + 0.03**2)
    assert points["reference"] == pytest.approx([9.9, 49.9, 89.9])
    assert points["error"] == pytest.approx([0.15, 0.2, 0.3])
    assert points["U_error"] == pytest.approx([2 * u] * 3)
    assert points["tur"] == pytest.approx([0.25 / (2 * u)] * 3)
    assert points["verdict"] == ["pass", "pass", "fail"]
    assert result.warnings == ()


def test_with_no_lab_the_result_says_what_it_leaves_out(tmp_path):
    assert solve(comparison_session(tmp_path)).omissions == ("the reference standard",)


def test_u_is_never_below_the_capability(lab, tmp_path):
    stocked(lab, tmp_path)
    with (lab.folder / "lab.toml").open("a", encoding="utf-8") as settings:
        settings.write('[[capability]]\nquantity = "error"\nU = 200\nunit = "mK"\n')
    with Lab(lab.folder) as reopened:
        result = reopened.solve(comparison_session(tmp_path, settings={"curve_degree": 0}))
    assert result.tables["points"]["U_error"] == pytest.approx([0.2] * 3)
    assert result.quantities["curve_c0"].U >= 0.2


def test_apply_interpolates_with_the_shared_standard(lab, tmp_path):
    done = stocked(lab, tmp_path).calibrate(comparison_session(tmp_path), issue=True)
    new = write_csv(tmp_path / "new.csv", indicated=[30.075])
    table = lab.apply(done.certificate, new, out=tmp_path / "out.xlsx").tables["corrected"]
    assert table["corrected"] == pytest.approx([29.9])
    own = 0.01**2 / 3 + 0.01**2 / 12
    assert table["u_correction"] == pytest.approx([math.sqrt(own + 0.03**2)])
    assert (tmp_path / "out.xlsx").is_file()


def test_intervals_cover_the_truth_with_few_and_single_readings():
    rng = np.random.default_rng(1)
    group = np.array([0, 0, 1, 1, 1, 2])
    held = []
    for _ in range(400):
        errors = mean_errors(rng.normal(0, 1, group.size), group).errors
        held.append(np.abs(errors.value) <= errors.u * Coverage().factor(errors.dof))
    # 95.45 %, within three standard errors.
    assert np.mean(held, axis=0) == pytest.approx([0.9545] * 3, abs=0.032)
