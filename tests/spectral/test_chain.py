"""Sensor, filter and polariser certificates make a camera a spectroradiometer."""

import numpy as np
import pytest
import tifffile

from metrology import Lab
from metrology.errors import InputError
from metrology.simulation.camera import Camera, write_series
from metrology.simulation.spectral import filters, light
from metrology.solvers.spectral_match import match_spectra
from tests.support import write_csv, write_session

STANDARDS = {"sensor": "CAM", "filter": "LCTF", "polariser": "POL"}


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("chain"), np.random.default_rng(5)
    camera, tunable = Camera.make(rng, (12, 12)), filters.TunableFilter.make(rng)
    with Lab.create(folder / "lab", name="Test Laboratory", address="1 Test Road") as lab:
        tags = list(STANDARDS.values())
        lab.import_assets(
            write_csv(folder / "assets.csv", tag=tags, name=tags, kind=["instrument"] * 3)
        )

        def issue(procedure, tag, data, **keys):
            keys |= {"date": "2026-03-02", "operator": "Demo operator", "data": data}
            session = write_session(folder, procedure=procedure, instrument=tag, **keys)
            return lab.calibrate(session, issue=True)

        series = {"series": write_series(folder, camera, rng).name}
        issue("sensor", "CAM", series, settings={"bit_depth": 12})
        issue(
            "filter-transmittance",
            "LCTF",
            tunable.write_spectra(folder / "f.csv", rng, reach_nm=60),
        )
        polariser = filters.TunableFilter.polariser().write_spectra(folder / "p.csv", rng)
        issue("filter-transmittance", "POL", polariser)
        data = filters.write_sky_calibration(folder, camera, tunable, rng)
        yield lab, folder, camera, tunable, issue("responsivity", "CAM", data, standards=STANDARDS)


def test_the_responsivity_is_the_detectors_and_each_standard_has_its_row(chain):
    result = chain[-1].result
    curve = result.curves["responsivity"]
    assert curve.values == pytest.approx(light.at(curve.points, filters.SILICON), rel=0.015)
    rows = curve.quantity(16).budget
    assert {row.role for row in rows if row.certificate and row.contribution > 0} == set(STANDARDS)
    assert curve.uncertain[0].correlation(curve.uncertain[32]) > 0.9
    # The filter is in both the calibration and each later measurement, so its error cancels.
    assert "filter" not in {
        row.role for row in result.curves["system_responsivity"].quantity(16).budget
    }


def test_roles_are_known_by_their_certificates(chain):
    lab, folder, *_, calibration = chain
    data = {"readings": "sky.csv", "reference": "sky_reference.csv"}
    standards = {"camera": "CAM", "tunable": "LCTF", "sheet": "POL"}
    keys = {"procedure": "responsivity", "date": "2026-03-02", "standards": standards, "data": data}
    found = lab.solve(write_session(folder, **keys)).curves["responsivity"]
    assert found.values == pytest.approx(calibration.result.curves["responsivity"].values)


def test_a_smooth_scene_has_the_references_uncertainty(chain, rng):
    lab, folder, camera, tunable, calibration = chain
    data = filters.write_view(folder, "lamp", camera, tunable, 0.007 * light.lamp(5000), rng, 30)
    lab.apply(calibration.certificate, data, out=folder / "lamp.npz")
    with np.load(folder / "lamp.npz") as cube:
        assert np.nanmedian(cube["u"] / cube["value"]) == pytest.approx(0.02, abs=0.003)


def test_single_frames_take_their_noise_from_the_sensor(chain, rng):
    lab, folder, camera, tunable, calibration = chain
    data = filters.write_view(folder, "one", camera, tunable, 0.007 * light.lamp(5000), rng, 1)
    result = lab.apply(calibration.certificate, data, out=folder / "one_out.csv")
    assert not [each for each in result.omissions if "noise" in each]


def test_a_missing_filter_or_polariser_is_not_passed_over(chain):
    lab, folder, *_ = chain
    write_csv(folder / "by_nm.csv", wavelength_nm=[501.3, 602.1], signal=[9, 9], exposure_ms=[9, 9])

    def solve(readings, *roles):
        keys = {"procedure": "responsivity", "date": "2026-03-02"}
        keys["data"] = {"readings": readings, "reference": "sky_reference.csv"}
        keys["standards"] = {role: STANDARDS[role] for role in roles}
        return lab.solve(write_session(folder, **keys))

    with pytest.raises(InputError, match='add filter = "TAG"'):
        solve("by_nm.csv", "polariser")
    with pytest.raises(InputError, match=r'a `mode` column.*setup = "direct"'):
        solve("by_nm.csv", "filter", "polariser")
    assert any('polariser = "TAG"' in each for each in solve("sky.csv", "filter").warnings)
    with pytest.raises(InputError, match=r"data\.readings is a table.*`file` column"):
        solve("sky/400.npz", "filter")


def test_measured_daylight_is_recovered_at_each_pixel(chain, shared_data, rng):
    lab, folder, camera, tunable, calibration = chain
    table = np.loadtxt(shared_data / "daylight/granada_125.csv", delimiter=",", skiprows=1)
    skies = np.array(
        [np.interp(light.FINE_NM, table[:, 0], each / each.mean()) for each in table.T[1:]]
    )
    scene = 0.007 * skies[np.arange(144) % 125]
    data = filters.write_view(folder, "day", camera, tunable, scene.reshape(12, 12, -1), rng, 30)
    lab.apply(calibration.certificate, data, out=folder / "day.npz")
    with np.load(folder / "day.npz") as cube:
        wavelength, values, u = cube["wavelength_nm"], cube["value"], cube["u"]
    good = ~camera.mask()
    assert np.array_equal(np.isfinite(values).all(axis=0), good)
    truth = np.array([light.at(wavelength, each) for each in scene[good.ravel()]])
    match = match_spectra(wavelength_nm=wavelength, reference=truth, measured=values[:, good].T)
    assert np.mean(np.abs(values[:, good].T - truth) <= 2 * u[:, good].T) > 0.9
    assert match.gfc.mean() > 0.9995
    assert match.delta_e.mean() < 0.5
    assert match.ire.mean() < 2
    assert match.cscm.mean() < 3


@pytest.mark.parametrize(("method", "tolerance"), [("integrated", 0.02), ("monochromatic", 0.1)])
def test_one_cube_gives_the_mean_spectrum_of_a_region(chain, rng, method, tolerance):
    lab, folder, camera, tunable, calibration = chain
    scene = 0.004 * light.lamp(5000)
    rates = (tunable.curves * filters.SILICON) @ scene * light.STEP_NM
    np.save(folder / "cube.npy", np.vstack([camera.expose(rate, 12, rng) for rate in rates]))
    paths = {"data": folder / "cube.npy", "out": folder / "spectrum.csv"}
    options = {"exposure_ms": 12, "roi": [1, 1, 10, 10], "unpolarised": True, "method": method}
    table = lab.apply(calibration.certificate, **paths, options=options).tables["spectra"]
    assert table["value"] == pytest.approx(
        2 * light.at(table["wavelength_nm"], scene), rel=tolerance
    )
    lab.apply(calibration.certificate, paths["data"], out=folder / "cube.tif", options=options)
    pixels = tifffile.imread(folder / "cube.tif")[:, 1:11, 1:11]
    assert np.nanmean(pixels, axis=(1, 2)) == pytest.approx(table["value"], rel=1e-4)
    assert (folder / "cube_wavelengths.csv").read_text().split()[1] == "400.0"
    with pytest.raises(InputError, match=r"cube\.npy: its exposure is not known"):
        lab.apply(calibration.certificate, **paths)


def test_a_camera_calibrated_with_lasers_measures_behind_the_filter(tmp_path, calibrate, rng):
    tunable, scene = filters.TunableFilter.make(rng, 40), light.lamp(4000)
    lasers, grid = np.arange(371.5, 770, 13), np.arange(370, 770.0)
    write_csv(tmp_path / "lasers.csv", wavelength_nm=lasers, value=0 * lasers + 1)
    rate = light.at(lasers, filters.SILICON)
    write_csv(tmp_path / "r.csv", wavelength_nm=lasers, signal=2 * rate, exposure_ms=0 * rate + 2)
    write_csv(
        tmp_path / "filter.csv",
        mode=np.repeat(tunable.modes, grid.size),
        wavelength_nm=np.tile(grid, tunable.modes.size),
        transmittance=np.concatenate([light.at(grid, curve) for curve in tunable.curves]),
    )
    data = {"readings": "r.csv", "reference": "lasers.csv", "filter": "filter.csv"}
    _, apply = calibrate("responsivity", data)
    signal = (tunable.curves * filters.SILICON) @ scene * light.STEP_NM
    write_csv(tmp_path / "scene.csv", mode=tunable.modes, signal=signal)
    table = apply("scene.csv", exposure_ms=1).tables["spectra"]
    assert table["value"] == pytest.approx(light.at(tunable.modes, scene), rel=0.003)
