"""`responsivity` in its direct set-up."""

import numpy as np
import pytest

from metrology.errors import InputError
from metrology.simulation.spectral import light
from metrology.simulation.spectral.spectrometer import LAMP, Spectrometer, write_lamp_table
from tests.support import write_csv

DATA = {"readings": "readings.csv", "reference": "lamp.csv"}


def section(text, name):
    return np.loadtxt(text.split(f"[{name}]")[1].split("[END")[0].splitlines())


@pytest.mark.parametrize("stamp", ["20220708095236", "20250613092740"])
def test_a_real_radiometer_agrees_with_its_issuing_lab(shared_data, tmp_path, calibrate, stamp):
    text = (shared_data / f"drift/fidraddb/CP_SAM_8329_RADCAL_{stamp}.TXT").read_text()
    lamp, (settings, *rows) = section(text, "LAMPDATA"), section(text, "CALDATA")
    pixels = np.array([row for row in rows if 400 <= row[1] <= 800])
    long, short = settings[6], settings[8]
    write_csv(tmp_path / "lamp.csv", wavelength_nm=lamp[:, 0], value=lamp[:, 2], U_pct=lamp[:, 3])
    write_csv(
        tmp_path / "readings.csv",
        wavelength_nm=np.tile(pixels[:, 1], 2),
        # The file has the short exposure's counts scaled up to the long one.
        signal=np.concatenate([pixels[:, 6], pixels[:, 8] * short / long]),
        exposure_ms=np.repeat([long, short], len(pixels)),
    )
    table = calibrate("responsivity", DATA)[0].tables["responsivity"]
    # The lab's unit is full scale per 8192 ms.
    assert np.array(table["responsivity"]) * 8192 / 65535 == pytest.approx(pixels[:, 2], rel=1e-3)


def test_a_simulated_spectrometer_and_apply(tmp_path, calibrate, rng):
    instrument = Spectrometer()
    instrument.write_readings(tmp_path / "readings.csv", LAMP / 4, rng, exposures_ms=(400, 800))
    write_lamp_table(tmp_path / "lamp.csv")
    distances = {"reference_distance_mm": 500, "distance_mm": 1000, "u_distance_mm": 1}
    result, apply = calibrate("responsivity", DATA, settings=distances)
    curve, mean = result.curves["responsivity"], result.quantities["mean_responsivity"]
    assert np.sqrt(np.mean((curve.values / instrument.responsivity - 1) ** 2)) < 0.005
    rows = {row.name: row.contribution / mean.value for row in mean.budget}
    assert rows["Distance"] == pytest.approx(2 * 1 / 1000)
    assert rows["Reference"] > 0.0055  # The lamp's U of 1.1 % or more does not average out,
    assert rows["Noise"] < 0.0005  # but the noise does.

    scene = 120 * light.sky()
    instrument.write_readings(tmp_path / "sky.csv", scene, rng, exposures_ms=[150])
    table = apply("sky.csv").tables["spectra"]
    ratio = table["value"] / light.at(table["wavelength_nm"], scene)
    # With no correction for non-linearity, this would be 1 % low.
    assert ratio.mean() == pytest.approx(1, abs=0.003)
    assert "u_value [mW/(m²·nm)]" in (tmp_path / "out.csv").read_text()


def test_intervals_hold_the_truth_when_noise_alone_matters(tmp_path, calibrate, rng):
    instrument, held = Spectrometer(), []
    grid = instrument.wavelength_nm
    write_csv(tmp_path / "lamp.csv", wavelength_nm=grid, value=light.at(grid, LAMP))
    for _ in range(12):
        instrument.write_readings(tmp_path / "readings.csv", LAMP, rng)
        result, _ = calibrate("responsivity", DATA)
        curve = result.curves["responsivity"]
        held.append(np.abs(curve.values - instrument.responsivity) <= curve.U)
    assert 0.9 <= np.mean(held) <= 0.99
    assert result.omissions == ("the reference",)


def test_spectra_in_files_of_their_own_with_dark_rows(tmp_path, calibrate):
    x = np.array([500.0, 600, 700])
    write_csv(tmp_path / "lamp.csv", wavelength_nm=x, value=[1, 2, 4])
    for name, counts in (("lit", [110, 410, 810]), ("dark", [10, 10, 10])):
        write_csv(tmp_path / f"{name}.csv", wavelength_nm=x, counts=counts)
    files = {"file": ["lit.csv", "dark.csv"], "shutter": ["open", "closed"]}
    write_csv(tmp_path / "readings.csv", **files, exposure_s=[0.01, 0.01])
    assert calibrate("responsivity", DATA)[0].curves["responsivity"].values.tolist() == [10, 20, 20]


def test_two_set_ups_are_compared_by_en(tmp_path, calibrate):
    x = [500, 600]
    write_csv(tmp_path / "lamp.csv", wavelength_nm=x, value=[1, 1], U_pct=[4, 4])
    write_csv(tmp_path / "readings.csv", wavelength_nm=x, signal=[100, 100], exposure_ms=[1, 1])
    write_csv(
        tmp_path / "lasers.csv", wavelength_nm=x, responsivity=[98, 110], U_responsivity=[3, 3]
    )
    result, _ = calibrate("responsivity", DATA | {"comparison": "lasers.csv"})
    assert result.tables["comparison"]["en"] == pytest.approx([0.4, -2])
    assert "at 1 of 2 wavelengths" in result.warnings[-1]


def test_saturated_readings_are_left_out_by_name(tmp_path, calibrate):
    x = [500, 600, 700, 800]
    write_csv(tmp_path / "lamp.csv", wavelength_nm=x, value=[1, 1, 1, 1])
    write_csv(tmp_path / "readings.csv", wavelength_nm=x, signal=[9, 65535, 65535, 7], dark=[1] * 4)
    result, _ = calibrate("responsivity", DATA)
    assert result.tables["responsivity"]["responsivity"] == [8, 6]
    assert (
        "readings.csv: 2 readings, from 600 to 700 nm, are saturated"
        in result.warnings[0] + result.warnings[1]
    )


@pytest.mark.parametrize(
    ("data", "readings", "message"),
    [
        (
            {"readings": "readings.csv"},
            {"wavelength_nm": [500], "signal": [1]},
            "the reference is missing",
        ),
        (DATA, {"wavelength_nm": [5000], "signal": [1]}, "lamp.csv covers 350 to 1050 nm"),
        (DATA, {"mode": [1], "signal": [1]}, "readings.csv was read through a filter"),
        (
            DATA,
            {"wavelength_nm": [500], "signal": [1], "exposure_ms": [0]},
            "line 2: exposure 0 ms",
        ),
        (DATA, {"wavelength_nm": [500], "file": ["a.npy"]}, "a.npy: the darks are missing"),
        (DATA, {"wavelength_nm": [500], "file": ["a.npy"], "dark": ["b.npy"]}, "b.npy.*a.npy"),
        (
            DATA,
            {"wavelength_nm": [500], "file": ["b.npy"], "dark": [0]},
            "b.npy: 9 pixels .* saturated",
        ),
    ],
)
def test_bad_input_names_the_file_and_the_cause(tmp_path, calibrate, data, readings, message):
    write_lamp_table(tmp_path / "lamp.csv")
    write_csv(tmp_path / "readings.csv", **readings)
    np.save(tmp_path / "a.npy", np.ones((2, 4, 4)))
    np.save(tmp_path / "b.npy", np.full((2, 3, 3), 4095))
    with pytest.raises(InputError, match=message):
        calibrate("responsivity", data)
