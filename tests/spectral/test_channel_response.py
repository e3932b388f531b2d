"""`channel-response` against simulated cameras and measured curves."""

import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from metrology import solve
from metrology.errors import InputError
from metrology.simulation.spectral import light
from metrology.simulation.spectral.channels import Bench, ChannelCamera, rings
from tests.support import write_csv, write_session

COLUMNS = ("centroid_nm", "fwhm_nm", "sensitivity")
SHORT = Bench.between(565, 635, 1.0, repeats=2)


@pytest.fixture
def scan(calibrate):
    return lambda data, **keys: calibrate("channel-response", data, **keys)[0]


@pytest.fixture
def small(rng):
    return ChannelCamera.make(rng, 3, (590, 610))


def assert_recovered(result, camera, window_nm=50):
    found = np.array([result.tables["channels"][name] for name in COLUMNS])
    truth = camera.truth(window_nm)
    assert np.sqrt(np.mean((found[0] - truth[0]) ** 2)) < 0.05
    assert np.sqrt(np.mean((found[1:] / truth[1:] - 1) ** 2, axis=1)).max() < 0.01


def rewrite(path, change):
    path.write_text("\n".join(change(path.read_text().splitlines())))


def test_46_channels_their_leaks_and_the_broadband_validation(tmp_path, calibrate, rng):
    camera, bench = ChannelCamera.make(rng), Bench.between()
    data = bench.write_scan(tmp_path, camera, rng)
    data |= bench.write_view(tmp_path, "broadband", camera, light.lamp(5200), rng)
    data |= bench.write_view(tmp_path, "validation", camera, 0.6 * light.lamp(2900), rng)
    result, apply = calibrate("channel-response", data)
    assert_recovered(result, camera)
    table, leaks = result.tables["channels"], result.tables["leaks"]
    errors = np.array([table[name] for name in COLUMNS]) - camera.truth()
    assert 0.9 <= np.mean(np.abs(errors) <= [table[f"U_{name}"] for name in COLUMNS]) <= 0.99
    channels, wavelengths, fractions = zip(*camera.leaks, strict=True)
    assert leaks["channel"] == [camera.names[index] for index in channels]
    assert leaks["centroid_nm"] == pytest.approx(wavelengths, abs=1.5)
    assert leaks["fraction"] == pytest.approx(fractions, abs=0.005)
    assert result.quantities["scaled_relative_rmse"].value < 1
    assert result.quantities["scaled_relative_rmse_mixed"].value > 2

    apply("validation.csv")
    pair = {
        "measured": "out.csv",
        "reference": {"file": "validation_spectrum.csv", "columns": {"value": 2}},
    }
    match = solve(write_session(tmp_path, "match.toml", procedure="spectral-match", data=pair))
    assert match.quantities["relative_rmse"].value < 1


def measured_curves(shared_data, instrument):
    if instrument == "modis":
        table = np.loadtxt(shared_data / "srf/HMODISA_RSRs.txt", skiprows=7)
        return table[:, 0], table.T[[2, 3, 4, 5, 6, 7, 9, 10, 11, 13]]
    text = (shared_data / "srf/CMV2K-SSM5x5-600_875-5.5.9.2.xml").read_text()
    rows = [np.array(each.split(","), float) for each in re.findall(r"<data>([^<]*)<", text)]
    rows = [row for row in rows if row.size == 601]
    # The first is the sensor's band-pass filter, and every other one a channel.
    curves = np.array([row * rows[0] for row in rows[1:] if row.max() > 10][:25])
    return np.arange(400, 1001.0), curves / 100


@pytest.mark.parametrize("instrument", ["modis", "imec"])
def test_measured_curves_are_recovered(shared_data, tmp_path, scan, rng, instrument):
    wavelength, curves = measured_curves(shared_data, instrument)
    fine = CubicSpline(wavelength, curves, axis=1)(np.clip(light.FINE_NM, 400, 1000))
    camera = ChannelCamera([f"band {index}" for index in range(len(fine))], fine)
    bench = Bench.between(*((405, 930) if instrument == "modis" else (560, 920)), repeats=2)
    result = scan(bench.write_scan(tmp_path, camera, rng))
    assert_recovered(result, camera)
    leaks, areas = result.tables["leaks"], camera.truth()[2]
    assert leaks["channel"]
    for name, low, high, fraction in zip(
        *(leaks[key] for key in ("channel", "from_nm", "to_nm", "fraction")), strict=True
    ):
        channel = camera.names.index(name)
        inside = fine[channel][(low <= light.FINE_NM) & (high > light.FINE_NM)]
        truth = inside.sum() * light.STEP_NM / areas[channel]
        assert fraction == pytest.approx(truth, rel=0.03, abs=0.008)


def test_cubes_give_the_channels_and_a_leak_where_all_else_is_dark(tmp_path, calibrate, rng):
    camera = ChannelCamera.make(rng, 4, (560, 660))
    bench = Bench.between(530, 690, 1.0, repeats=2)
    result, apply = calibrate(
        "channel-response", bench.write_scan(tmp_path, camera, rng, cube_px=14)
    )
    assert_recovered(result, camera)
    leaks = result.tables["leaks"]
    assert leaks["fraction"] == pytest.approx([0.02], abs=leaks["U_fraction"][0])

    level = np.array([[1.0, 2.0], [3.0, 4.0]])
    np.save(tmp_path / "scene.npy", 50 + camera.signals(light.lamp(3000))[:, None, None] * level)
    np.save(tmp_path / "dark.npy", np.full((4, 2, 2), 50))
    apply("scene.npy", "out.npz", dark="dark.npy")
    with np.load(tmp_path / "out.npz") as cube:
        truth = light.at(cube["wavelength_nm"], light.lamp(3000))[:, None, None] * level
        assert np.all(np.abs(cube["value"] - truth) < 3 * cube["u"])
        assert np.all((cube["u"] > 3e-4 * truth) & (cube["u"] < 0.01 * truth))


@pytest.mark.parametrize("cube_px", [0, 24])
def test_the_shift_over_37_positions(tmp_path, scan, small, rng, cube_px):
    bench = Bench.between(565, 635, 2.0 if cube_px else 1.0, repeats=1)
    result = scan(bench.write_scan(tmp_path, small, rng, rings(), cube_px=cube_px))
    assert len(result.tables["positions"]["x"]) == 37
    assert result.quantities["centroid_shift"].value == pytest.approx(1.5, abs=0.1)
    assert result.quantities["bandwidth_change"].value == pytest.approx(10, abs=1)
    assert result.tables["channels"]["centroid_nm"] == pytest.approx(small.truth()[0], abs=0.1)


def test_the_published_budgets_by_wavelength_range(tmp_path, scan):
    x = np.arange(470, 930, 0.5)
    bands = {f"ch{nm}": np.exp(-(((x - nm) / 8) ** 2)) for nm in (600, 850)}
    write_csv(tmp_path / "scan.csv", wavelength_nm=x, **bands)
    ranges = {(470, 800): [1.0, 2.3, 1.5, 2.2, 2.0], (800, 930): [1.0, 4.4, 1.5, 2.8, 2.9]}
    budget = [
        {"quantity": "sensitivity", "name": f"{span} {u}", "u": u, "unit": "%", "points": span}
        for span, parts in ranges.items()
        for u in parts
    ]
    budget += [{"quantity": "centroid", "name": str(u), "u": u} for u in (0.1, 0.05, 0.3)]
    table = scan({"scan": "scan.csv"}, budget=budget).tables["channels"]
    relative = 100 * np.divide(table["U_sensitivity"], table["sensitivity"])
    assert relative == pytest.approx([8.3379, 12.4676], abs=5e-5)
    assert table["U_centroid_nm"] == pytest.approx([0.64031] * 2, abs=5e-6)


@pytest.mark.parametrize("sees", ["lamp", "beam"])
def test_a_monitor_removes_drift_wherever_it_looks(tmp_path, scan, sees):
    x = np.arange(560, 700, 0.5)
    source, drift = 2 + np.sin(x / 3), np.linspace(0.9, 1.1, x.size)
    bands = {
        name: np.exp(-(((x - nm) / 6) ** 2)) * source * drift
        for name, nm in (("a", 590), ("b", 670))
    }
    monitor = drift * (source if sees == "beam" else 1)
    write_csv(tmp_path / "scan.csv", wavelength_nm=x, monitor=7 * monitor, **bands)
    write_csv(tmp_path / "source.csv", wavelength_nm=x, irradiance=source)
    table = scan({"scan": "scan.csv", "source": "source.csv"}).tables["channels"]
    assert table["sensitivity"] == pytest.approx([6 * np.sqrt(np.pi)] * 2, rel=1e-4)


def test_a_cut_band_and_a_dead_channel_are_named(tmp_path, scan, small, rng):
    camera = replace(small, responses=small.responses * [[1], [0], [1]])
    result = scan(SHORT.write_scan(tmp_path, camera, rng), settings={"window_nm": 6})
    warnings = " ".join(result.warnings)
    assert "channel ch590, ch610 is cut by the 6 nm window" in warnings
    assert "channel ch600 shows no band" in warnings
    assert result.tables["channels"]["centroid_nm"][1] is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda rows: [row for row in rows if "closed" not in row],
            "scan.csv: the darks are missing",
        ),
        (
            lambda rows: [
                re.sub(",(open|shutter)", "", row) for row in rows if "closed" not in row
            ],
            "scan.csv: the darks are missing, and the readings never fall below",
        ),
        (
            lambda rows: [re.sub(r",[5-9]\d\d\.\d+", ",4095", row) for row in rows],
            r"line \d+: channel ch\d+ is saturated",
        ),
        (
            lambda rows: [row.replace("open", "ajar") for row in rows],
            "shutter 'ajar' is not 'open'",
        ),
        (lambda rows: rows[:18], "has 3 wavelengths"),
    ],
)
def test_a_bad_table_names_the_file_and_the_cause(tmp_path, scan, small, rng, change, message):
    data = SHORT.write_scan(tmp_path, small, rng)
    rewrite(tmp_path / "scan.csv", change)
    with pytest.raises(InputError, match=message):
        scan(data)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: np.save(path, np.zeros((3, 9, 12), np.uint16)), r"00050.npy.* 12×9"),
        (lambda path: np.save(path, np.zeros((2, 12, 12), np.uint16)), "00050.npy: has 2 bands"),
        (
            lambda path: path.write_bytes(path.read_bytes()[:400]),
            "00050.npy.*(truncated|cut short)",
        ),
        (
            lambda path: np.save(path, np.minimum(np.load(path) * 30, 4095)),
            "00050.npy: band . is saturated",
        ),
    ],
)
def test_a_bad_cube_names_the_file_and_the_cause(tmp_path, scan, small, rng, spoil, message):
    data = SHORT.write_scan(tmp_path, small, rng, cube_px=12)
    spoil(tmp_path / "scan/00050.npy")
    with pytest.raises(InputError, match=message):
        scan(data)


@pytest.mark.parametrize("cube_px", [0, 16])
def test_a_scan_with_no_lit_spot_is_refused(tmp_path, scan, small, rng, cube_px):
    blind = replace(small, responses=0 * small.responses)
    with pytest.raises(InputError, match=r"scan\.csv.*no lit spot"):
        scan(SHORT.write_scan(tmp_path, blind, rng, cube_px=cube_px))


def test_memory_does_not_hold_the_cubes(tmp_path, scan, small, rng):
    data = SHORT.write_scan(tmp_path, small, rng, cube_px=160)
    scan(data)  # Lazy imports would count too.
    tracemalloc.start()
    scan(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(cube.stat().st_size for cube in (tmp_path / "scan").iterdir()) / 8


def test_a_dark_after_every_step_with_no_times_and_numbers_for_names(tmp_path, scan, small, rng):
    x = np.repeat(np.arange(560, 640, 0.5), 2)
    lit = np.arange(x.size) % 2 == 0
    dark = np.linspace(100, 140, x.size)
    bands = {
        str(index): rng.normal(dark + 900 * lit * light.at(x, row), 1)
        for index, row in enumerate(small.responses)
    }
    shutter = np.where(lit, "Open", "Closed")
    write_csv(
        tmp_path / "scan.csv", **{"Wavelength (µm)": x * lit / 1000}, shutter=shutter, **bands
    )
    result = scan({"scan": "scan.csv"})
    assert result.tables["channels"]["channel"] == [0, 1, 2]
    assert_recovered(result, replace(small, responses=900 * small.responses))


def test_noise_in_the_sources_table_reaches_the_budget_once(tmp_path, scan, rng):
    camera = ChannelCamera.make(rng, 30, (520, 700))
    data = Bench.between(490, 730, source_noise=0.01).write_scan(tmp_path, camera, rng)
    found = scan(data).curves["fwhm"]
    assert np.mean(np.abs(found.values - camera.truth()[1]) <= found.U) >= 0.85
    assert "Scatter between steps" in {row.name for row in found.quantity(0).budget}

    def stated(line):
        return f"{line},{'u_noise_pct' if line.startswith('wave') else 1}"

    rewrite(tmp_path / "source.csv", lambda rows: [stated(x) for x in rows if x[0] != "#"])
    assert "Scatter between steps" not in {
        row.name for row in scan(data).curves["fwhm"].quantity(0).budget
    }


def test_a_lamps_monitor_is_known_by_its_title_and_not_taken_for_one_in_the_beam(
    tmp_path, scan, small, rng
):
    data = replace(SHORT, source_drift=0.05).write_scan(tmp_path, small, rng)
    told = scan(data, settings={"monitor": "lamp"}).tables["channels"]
    rewrite(tmp_path / "scan.csv", lambda rows: [x.replace("monitor", "monitor_V") for x in rows])
    result = scan(data)
    assert result.tables["channels"]["channel"] == small.names
    assert result.tables["channels"]["centroid_nm"] == pytest.approx(told["centroid_nm"], abs=1e-9)
    assert told["centroid_nm"] == pytest.approx(small.truth()[0], abs=0.1)


def test_readings_may_count_the_channels_but_a_bare_cube_needs_a_table(tmp_path, scan, small, rng):
    data = SHORT.write_scan(tmp_path, small, rng)
    data |= SHORT.write_view(tmp_path, "validation", small, light.lamp(3000), rng)
    signal = small.signals(light.lamp(3000))
    write_csv(tmp_path / "validation.csv", channel=[3, 2, 1], signal=signal[::-1])
    assert scan(data).quantities["scaled_relative_rmse"].value < 1
    np.save(tmp_path / "cube.npy", np.ones((3, 4, 4)))
    with pytest.raises(InputError, match=r"cube\.npy: .*data\.validation.*`file` column"):
        scan(data | {"validation": "cube.npy"})
