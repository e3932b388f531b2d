"""Session files and tables for tests."""

from datetime import date

import tomlkit

from metrology.formats.writing import csv_text


def write_csv(path, **columns):
    path.write_text(csv_text(columns), encoding="utf-8")
    return path


def write_session(folder, name="session.toml", **keys):
    path = folder / name
    path.write_text(tomlkit.dumps(keys), encoding="utf-8")
    return path


def stocked(lab, folder):
    """A thermometer DUT, and a reference REF that reads 0.1 °C high, with U = 0.06 °C."""
    lab.save_asset("DUT", name="Thermometer", kind="instrument", serial="S-1", owner="Customer Ltd")
    lab.save_asset("REF", name="Reference thermometer", kind="instrument", interval_months=12)
    table = folder / "root.csv"
    table.write_text(
        "number,tag,date,issuer,quantity,point,value,U,k,unit\n"
        "ROOT-1,REF,2026-01-10,Test Institute,error,0,0.1,0.06,2,°C\n"
        "ROOT-1,REF,2026-01-10,Test Institute,error,100,0.1,0.06,2,°C\n",
        encoding="utf-8",
    )
    lab.import_certificates(table)
    return lab


def comparison_session(folder, reference=None, indicated=None, **keys):
    """DUT against REF, as `stocked` registers them."""
    reference = reference or [10.0] * 3 + [50.0] * 3 + [90.0] * 3
    indicated = indicated or [10.04, 10.05, 10.06, 50.09, 50.10, 50.11, 90.19, 90.20, 90.21]
    write_csv(folder / "readings.csv", reference=reference, indicated=indicated)
    defaults = {
        "procedure": "comparison",
        "instrument": "DUT",
        "date": date(2026, 3, 4),
        "operator": "Test operator",
        "standards": {"reference": "REF"},
        "data": {"readings": "readings.csv"},
    }
    keys["settings"] = {"unit": "°C", "resolution": 0.01} | keys.get("settings", {})
    return write_session(folder, **defaults | keys)


def run_command(capsys, *arguments):
    """The exit code, stdout and stderr of a command, run in this process."""
    from metrology.cli import main

    capsys.readouterr()
    try:
        main([str(each) for each in arguments])
    except SystemExit as stop:
        return (stop.code or 0, *capsys.readouterr())
    raise AssertionError("the command line always exits")
