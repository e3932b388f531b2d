"""Session files and tables for tests."""

import tomlkit

from metrology.formats.writing import csv_text


def write_csv(path, **columns):
    path.write_text(csv_text(columns), encoding="utf-8")
    return path


def write_session(folder, name="session.toml", **keys):
    path = folder / name
    path.write_text(tomlkit.dumps(keys), encoding="utf-8")
    return path
