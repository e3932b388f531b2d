"""`filter-transmittance` against simulated filters."""

import numpy as np
import pytest

from metrology.errors import InputError
from metrology.simulation.spectral import light
from metrology.simulation.spectral.filters import POLARISER, TunableFilter
from tests.support import write_csv


@pytest.fixture
def measure(tmp_path, calibrate, rng):
    def run(tunable, settings=None, **keys):
        data = tunable.write_spectra(tmp_path / "spectra.csv", rng, **keys)
        return calibrate("filter-transmittance", data, settings=settings or {})

    return run


def test_33_modes_are_recovered_within_their_uncertainty(measure, rng):
    held = []
    for _ in range(3):
        tunable = TunableFilter.make(rng)
        table = measure(tunable, reach_nm=60)[0].tables["modes"]
        centroid, fwhm, area = np.array([light.band_truth(each, 100) for each in tunable.curves]).T
        truths = {"centroid_nm": centroid, "fwhm_nm": fwhm, "peak": tunable.curves.max(axis=1)}
        assert table["mode"] == tunable.modes.tolist()
        assert table["centroid_nm"] == pytest.approx(centroid, abs=0.05)
        for name, truth in (truths | {"equivalent_width_nm": area}).items():
            assert table[name] == pytest.approx(truth, rel=0.012)
            held.append(np.abs(table[name] - truth) <= table[f"U_{name}"])
    assert 0.9 <= np.mean(held) <= 0.99


def test_a_polariser_is_one_mode_with_a_curve_and_a_mask(measure):
    result, _ = measure(TunableFilter.polariser(), {"polarisation": "aligned", "alignment_deg": 30})
    curve, table = result.curves["transmittance"], result.tables["transmittance"]
    assert np.mean(np.abs(curve.values - light.at(curve.points, POLARISER)) <= curve.U) > 0.9
    assert (table["wavelength_nm"][0], table["transmittance"][0]) == (370, None)
    assert result.tables["modes"]["fwhm_nm"] == [None]
    assert "too weak at 370" in result.warnings[0]
    assert "30°" in " ".join(result.notes)
    assert "half of an unpolarised scene" in " ".join(result.notes)


def test_repeats_give_the_type_a_uncertainty_of_the_ratio(tmp_path, calibrate):
    x = np.arange(500, 601.0, 10)
    shape, levels = np.exp(-(((x - 550) / 30) ** 2)), np.array([0.49, 0.50, 0.51])
    columns = {"wavelength_nm": np.tile(x, 3), "without": np.full(33, 200.0)}
    write_csv(tmp_path / "s.csv", **columns, **{"with": 200 * np.outer(levels, shape).ravel()})
    curve = calibrate("filter-transmittance", {"spectra": "s.csv"})[0].curves["transmittance"]
    assert curve.values == pytest.approx(0.5 * shape)
    assert curve.uncertain.u == pytest.approx(0.01 / np.sqrt(3) * shape)
    assert curve.k == pytest.approx(np.full(11, 4.53), abs=0.005)


def test_apply_takes_the_filter_out_of_spectra_and_of_totals(tmp_path, measure, rng):
    tunable, scene = TunableFilter.make(rng, 20), light.lamp(3200)
    _, apply = measure(tunable)
    x = np.arange(500, 620, 2.0)
    write_csv(
        tmp_path / "behind.csv", wavelength_nm=x, signal=light.at(x, scene * tunable.curves[8])
    )
    totals = tunable.curves @ scene * light.STEP_NM
    write_csv(tmp_path / "totals.csv", mode=tunable.modes, signal=totals)
    for result, count in ((apply("behind.csv", mode=560), 11), (apply("totals.csv"), 17)):
        table = result.tables["spectra"]
        assert len(table["value"]) == pytest.approx(count, abs=1)
        assert table["value"] == pytest.approx(light.at(table["wavelength_nm"], scene), rel=0.03)
    with pytest.raises(InputError, match=r"behind\.csv: say which mode"):
        apply("behind.csv")


def test_a_missing_row_and_saturation_name_their_line(tmp_path, calibrate, rng):
    path = tmp_path / "spectra.csv"
    data = TunableFilter.make(rng, 160).write_spectra(path, rng, reach_nm=30)
    rows = path.read_text().splitlines()
    path.write_text("\n".join(rows[:20] + rows[21:]))
    with pytest.raises(InputError, match=r"spectra.csv, line \d+: mode 400 has 2 rows at 406 nm"):
        calibrate("filter-transmittance", data)
    path.write_text("\n".join(rows))
    with pytest.raises(InputError, match=r"spectra.csv, line \d+: the spectrum is saturated"):
        calibrate("filter-transmittance", data, settings={"saturation": 9000})


def test_the_intervals_of_unmixed_daylight_allow_for_its_lines(
    tmp_path, calibrate, rng, shared_data
):
    tunable = TunableFilter.make(rng)
    data = tunable.write_spectra(tmp_path / "spectra.csv", rng, reach_nm=60)
    apply = calibrate("filter-transmittance", data)[1]
    table = np.loadtxt(shared_data / "daylight/granada_125.csv", delimiter=",", skiprows=1)
    skies = {f"sky{i}": np.interp(light.FINE_NM, *table.T[[0, i]]) for i in range(1, 125, 12)}
    totals = {name: tunable.curves @ sky * light.STEP_NM for name, sky in skies.items()}
    write_csv(tmp_path / "totals.csv", mode=tunable.modes, **totals)
    found = apply("totals.csv").tables["spectra"]
    held = [
        np.abs(found[name] - light.at(tunable.modes, sky)) <= found[f"U_{name}"]
        for name, sky in skies.items()
    ]
    assert 0.85 < np.mean(held) < 0.99
