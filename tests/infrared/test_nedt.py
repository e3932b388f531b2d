import numpy as np
import pytest

from metrology import solve
from metrology.errors import InputError
from metrology.simulation.infrared import radiometer_readings
from tests.infrared.sessions import applied, warned
from tests.support import write_csv, write_session

OPTICS = {"f_number": 4, "detector_diameter_cm": 0.2, "bandwidth_hz": 1, "transmittance": 0.36}
STANDARD = OPTICS | {"detectivity": 7.5e10, "bandpass_um": 0.035, "field_stop_cm": 0.3}
STANDARD |= {"wavelength_um": 5, "temperature_c": 100}
NARROW = OPTICS | {"detectivity": 6e10, "bandpass_um": 0.08, "field_stop_cm": 0.085}
NARROW |= {"wavelength_um": 4, "temperature_c": 25}
CELSIUS = np.repeat([24.0, 26.0], 100)
SIGNAL = radiometer_readings(CELSIUS, np.random.default_rng(0), nedt_k=0.022)


def session(folder, settings=None, **columns):
    data = {"readings": write_csv(folder / "readings.csv", **columns).name} if columns else {}
    return write_session(folder, procedure="nedt", data=data, settings=settings or {})


@pytest.mark.parametrize(("design", "millikelvin"), [(STANDARD, 1.532), (NARROW, 135.8)])
def test_the_published_predictions(tmp_path, design, millikelvin):
    result = solve(session(tmp_path, design))
    assert result.quantities["predicted"].value == pytest.approx(millikelvin, rel=4e-4)
    assert result.quantities["predicted"].unit == "mK"
    assert warned(result, "u_predicted_pct")


def test_the_published_changes(tmp_path):
    changes = [
        {"name": "better", "detectivity": 1.2e11},
        {"name": "smaller", "detector_diameter_cm": 0.05},
        {"name": "aligned", "signal_factor": 2},
    ]
    allowances = {"electronic_noise_mk": 4, "unit_factor": 3, "limit_mk": 40}
    result = solve(session(tmp_path, NARROW | allowances | {"what_if": changes}))
    assert result.tables["what_if"]["factor"] == pytest.approx([2, 4, 2, 16])
    assert result.quantities["improved"].value == pytest.approx(8.49, abs=0.005)
    assert result.quantities["worst_case"].value == pytest.approx(3 * (8.49 + 4), abs=0.02)
    assert result.verdict == "pass"


@pytest.mark.parametrize(
    ("noise", "expected"), [("standard-deviation", 1), ("peak-to-peak", 2 / (2 * np.pi))]
)
def test_both_measures_of_noise(tmp_path, noise, expected):
    columns = {"temperature_c": np.repeat([20, 25], 3), "signal": [9, 10, 11, 109, 110, 111]}
    measured = solve(session(tmp_path, {"noise": noise}, **columns)).quantities["measured"]
    assert measured.value == pytest.approx(1000 * expected * 5 / 100)


def test_intervals_hold_the_truth(tmp_path):
    rng, celsius, held = np.random.default_rng(1), np.repeat([24.0, 26.0], 15), []
    for _ in range(100):
        signal = radiometer_readings(celsius, rng, nedt_k=0.022)
        found = solve(session(tmp_path, temperature_c=celsius, signal=signal)).quantities[
            "measured"
        ]
        held.append(abs(found.value - 22) < found.U)
        assert 0.3 * found.value > found.U
    assert np.mean(held) >= 0.9


def test_a_fixed_pattern_in_frames_is_not_noise(tmp_path):
    rng = np.random.default_rng(0)
    pattern = rng.normal(1000, 50, (16, 16))
    for name, level in (("cool.npy", 0), ("warm.npy", 500)):
        np.save(tmp_path / name, pattern + level + rng.normal(0, 3, (30, 16, 16)))
    result = solve(session(tmp_path, temperature_c=[20, 25], file=["cool.npy", "warm.npy"]))
    assert result.quantities["measured"].value == pytest.approx(30, rel=0.02)


def test_a_drift_is_reported(tmp_path):
    signal = SIGNAL + np.linspace(0, 10 * SIGNAL[:100].std(), 200)
    assert warned(solve(session(tmp_path, temperature_c=CELSIUS, signal=signal)), "correlated")


def test_apply_gives_temperatures_and_other_scenes(tmp_path):
    file = session(tmp_path, NARROW, temperature_c=CELSIUS, signal=SIGNAL)
    signal = radiometer_readings(np.array([24.0, 26.0]), np.random.default_rng(0), nedt_k=0)
    data = write_csv(tmp_path / "new.csv", signal=signal)
    table = applied(file, data, tmp_path / "out.csv").tables["readings"]
    assert table["temperature_c"] == pytest.approx([24, 26], abs=0.01)
    assert table["U_temperature_c"] == pytest.approx([0.044, 0.044], rel=0.15)

    write_csv(data, temperature_c=[25, 100])
    found = applied(file, data, tmp_path / "out.csv").tables["nedt"]["predicted_mk"]
    wien = (298.15 / 373.15) ** 2 * np.exp(14387.77 / 4 * (1 / 298.15 - 1 / 373.15))
    assert found == pytest.approx([135.8, 135.8 / wien], rel=1e-3)


@pytest.mark.parametrize(
    ("celsius", "signal", "words"),
    [
        (np.full(200, 25), SIGNAL, "too few temperatures"),
        (CELSIUS[98:102], SIGNAL[98:102], "too few readings"),
        (CELSIUS[::-1], SIGNAL, "falls"),
        (CELSIUS, np.minimum(SIGNAL, np.median(SIGNAL[100:])), "saturated"),
        (np.tile([24, 26], 50), SIGNAL[:100], "lost in its noise"),
    ],
)
def test_bad_readings_are_refused_with_their_cause(tmp_path, celsius, signal, words):
    with pytest.raises(InputError, match=words):
        solve(session(tmp_path, temperature_c=celsius, signal=signal))


def test_kelvin_and_half_a_design_are_named(tmp_path):
    assert warned(solve(session(tmp_path, NARROW | {"temperature_c": 298.15})), "kelvin")
    with pytest.raises(InputError, match="also needs detectivity"):
        solve(session(tmp_path, OPTICS))
