import json

import numpy as np
import pytest

from metrology import solve
from metrology.cli import main
from metrology.errors import InputError
from metrology.formats.datafile import DataFile
from metrology.formats.reader import read_table
from metrology.results.plain import plain
from tests.formats import samples
from tests.support import write_session

# The format, the axis's unit, and the first and last point as their sources print them.
REAL = {
    "ocean/OOusb4000.txt": ("ocean", "nm", "178.65 0.000 888.37 -12.792"),
    "ocean/OceanView.txt": ("ocean", "nm", "187.92 18.995 2116.5 4.6991"),
    "ocean/OO_comma.txt": ("ocean", "nm", "178.23 401.471 884.34 25.222"),
    "avantes/avantes_export.ttt": ("avantes", "nm", "300.00 3.1487 700.00 31.4912"),
    "avantes/avasoft8.txt": ("avantes", "nm", "300.00 252.16336 700.00 96.33834"),
    "jcamp/BRUKER1.JCM": ("jcamp", "cm⁻¹", "4000.655 91.06445 400.162 57.6416"),
    "jcamp/PE1800.DX": ("jcamp", "cm⁻¹", "4000.0 1.0160 700.0 1.0124"),
    "jcamp/OceanOptics_period.jdx": ("jcamp", "nm", "176.36 32822.795 893.69 3834.617"),
    "jcamp/OceanOptics_comma.jdx": ("jcamp", "nm", "176.36 32822.795 893.69 2497.293"),
    "spc/Ft-ir.spc": ("spc", "cm⁻¹", "4000.0 95.1375 450.0 94.88349"),
    "spc/OceanOptics.spc": ("spc", "nm", "176.360 0.0000 893.694 119.4252"),
    "opus/file.0": ("opus", "cm⁻¹", "9997.72 0.008768924 499.404 0.02339885"),
    "opus/test_spectra.0": ("opus", "cm⁻¹", "7498.29 0.5243432 599.921 0.03384892"),
    "lamp/110515-1-1.csv": ("csv", "nm", "350.0 2.12 2500.0 36.1"),
}


def inspected(capsys, path, *options):
    with pytest.raises(SystemExit) as stop:
        main(["inspect", str(path), "--json", *options])
    return stop.value.code, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("name", REAL)
def test_real_files_under_another_name(shared_data, read, name):
    format, unit, printed = REAL[name]
    table = read((shared_data / "formats" / name).read_bytes())
    assert (table.format, table.unit("wavelength_nm")) == (format, unit)
    assert table.others("wavelength_nm") == [table.value_column()]
    x, y = table.numbers("wavelength"), table.numbers("signal")
    for found, text in zip([x[0], y[0], x[-1], y[-1]], printed.split(), strict=True):
        assert found == pytest.approx(float(text), abs=0.5 * 10 ** -len(text.split(".")[1]))


@pytest.mark.parametrize(
    "name, rows, serial, exposure_ms, date",
    [
        ("ocean/OceanView.txt", 2389, "USB2+H09794", 20, "2014-03-18"),
        ("ocean/OO_comma.txt", 2048, "USB2+H11150", 70, "2016-08-19"),
        ("avantes/avantes_export.ttt", 401, "0804016U1", 100, None),
        ("jcamp/OceanOptics_comma.jdx", 3648, None, 200, None),
        ("spc/OceanOptics.spc", 3648, "USB4C00008", 200, "2016-02-16"),
        ("opus/file.0", 4927, "1135", None, "2019-05-03"),
    ],
)
def test_real_settings(shared_data, name, rows, serial, exposure_ms, date):
    table = read_table(DataFile.at(shared_data / "formats" / name))
    found = [plain(table.metadata.get(key)) for key in ("serial", "exposure_ms", "date")]
    assert (len(table), found) == (rows, [serial, exposure_ms, date])


@pytest.mark.parametrize("name", samples.FILES)
def test_other_languages_and_versions(read, name):
    content, metadata = samples.FILES[name]
    table = read(content)
    assert table.format == name.partition(",")[0]
    assert table.numbers("wavelength_nm") == pytest.approx(samples.WAVELENGTHS)
    assert table.has("signal") and table.has("value") and not table.has("dark")
    assert table.numbers("signal").tolist() == samples.SIGNAL
    assert plain(table.metadata).items() >= metadata.items()
    assert not table.warnings


def test_an_absorbance_is_not_taken_for_a_transmittance(read):
    table = read(samples.opus())
    assert table.has("absorbance") and not table.has("transmittance")


def test_the_session_can_choose_another_signal(read):
    table = read(samples.FILES["avantes, irradiance"][0], columns={"signal": "Sample", "dark": 2})
    assert (table.numbers("value")[0], table.numbers("dark")[0]) == (3, 1)


def test_a_lamps_unit_converts(read):
    table = read(samples.FILES["optronic"][0])
    assert table.numbers("irradiance", "W/(m²·nm)")[0] == pytest.approx(1.5e4)


def test_repeats_in_jcamp(read):
    table = read(samples.jcamp("400AJU%TBT", points=8, factor=1))
    assert table.numbers("signal").tolist() == [1, 2, 3, 4, 4, 4, 2, 2]


def test_several_spectra_in_spc(read):
    assert read(samples.spc(spectra=2)).others("wavelength_nm") == ["Signal 1", "Signal 2"]


@pytest.mark.parametrize(
    "content, message",
    [
        (samples.jcamp("400A2O\n410A9j9L3"), "check value is wrong"),
        (samples.jcamp("400 1 2 3"), "declares 4 points but holds 3"),
        (samples.jcamp("400 1 2\n900 3 4"), "starts at x = 900"),
        (samples.jcamp("400As99999999999"), "more points than NPOINTS"),
        (samples.jcamp("400As99999999999", points=10**12), "more than 5,000,000 points"),
        (samples.jcamp("400 1 2 3 4").replace("##END=", ""), "cut short"),
        (samples.spc()[:-2], "cut short"),
        (samples.opus()[:-9], "cut short"),
    ],
)
def test_damage_is_found(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_an_instruments_file_serves_in_a_session(tmp_path):
    (tmp_path / "a.txt").write_bytes(samples.FILES["ocean, Spanish"][0].replace(b"-0,", b"0,"))
    (tmp_path / "b.csv").write_text("wavelength_um,E\n0.43,4\n0.42,0.125\n0.41,2.25\n0.4,1.5\n")
    data = {"measured": "a.txt", "reference": "b.csv"}
    result = solve(write_session(tmp_path, procedure="spectral-match", data=data))
    assert result.quantities["rmse"].value == pytest.approx(0, abs=1e-12)


def test_inspect_gives_the_files_own_units(capsys, saved):
    file = saved("tag;T [°F];date\n007;68,5;04/03/2026\n008;n/a;\n009;7O;\n")
    assert inspected(capsys, file.path)[0] == 2
    code, found = inspected(capsys, file.path, "--date-format", "%d/%m/%Y")
    assert (code, found["format"]) == (0, "csv")
    assert [(each["name"], each["unit"], each["values"]) for each in found["columns"]] == [
        ("tag", "", ["007", "008", "009"]),
        ("T [°F]", "°F", [68.5, None, None]),
        ("date", "", ["2026-03-04", None, None]),
    ]
    assert "is not a number" in found["warnings"][0]


def test_inspect_images(capsys, tmp_path):
    np.save(tmp_path / "stack.npy", np.arange(24).reshape(2, 3, 4))
    _, found = inspected(capsys, tmp_path / "stack.npy")
    assert (found["shape"], found["mean"], found["mean_of_all"]) == ([2, 3, 4], 5.5, 11.5)


@pytest.mark.parametrize(
    "name, shape, first",
    [
        ("Radiometric_8x2_1x1.hdr", [1, 384, 363], 5.905121),
        ("corn-kernel-hyperspectral.raw", [31, 43, 580], 22),
    ],
)
def test_inspect_cubes(capsys, shared_data, name, shape, first):
    _, found = inspected(capsys, shared_data / "formats" / "envi" / name)
    assert found["shape"] == shape
    assert found["columns"][1]["values"][0] == pytest.approx(first)


@pytest.mark.parametrize("name, block", [("file.0", "a"), ("test_spectra.0", "r")])
def test_opus_agrees_with_brukeropus(shared_data, name, block):
    path = shared_data / "formats" / "opus" / name
    theirs = getattr(pytest.importorskip("brukeropus").read_opus(str(path)), block)
    table = read_table(DataFile.at(path))
    np.testing.assert_array_equal(table.numbers("wavenumber"), theirs.x)
    np.testing.assert_array_equal(table.numbers("signal"), theirs.y)


@pytest.mark.parametrize("name", ["Ft-ir.spc", "OceanOptics.spc"])
def test_spc_agrees_with_spc_io(shared_data, name):
    path = shared_data / "formats" / "spc" / name
    with path.open("rb") as stream:
        theirs = pytest.importorskip("spc_io").SPC.from_bytes_io(stream)[0]
    table = read_table(DataFile.at(path))
    np.testing.assert_allclose(table.numbers("wavelength"), theirs.xarray)
    np.testing.assert_array_equal(table.numbers("signal"), theirs.yarray)
