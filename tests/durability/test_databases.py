"""Choosing the database, and what either one refuses."""

import shutil
import sys

import pytest
from sqlalchemy import make_url
from sqlalchemy.exc import IntegrityError

from metrology import InputError, Lab, LabError, MissingDependency
from metrology.records.engine import is_sqlite
from tests.durability.workload import records
from tests.support import run_command

VARIABLE = "METROLOGY_DATABASE_URL"
GUARDED = ("journal", "certificate", "session", "result", "component", "standard_use", "asset")


def test_sql_cannot_change_what_was_issued(lab, session):
    lab.calibrate(session, issue=True)
    before, engine = records(lab), lab._store.engine
    statements = [
        *(f"DELETE FROM {table}" for table in (*GUARDED, "stored_file")),
        "UPDATE certificate SET due = '2099-01-01'",
        "UPDATE certificate SET state = 'withdrawn'",
        "UPDATE journal SET actor = 'x'",
        "UPDATE asset SET tag = tag || 'x'",
        "UPDATE asset SET kind = 'other'",
        "UPDATE asset SET owner_id = 99",
        "INSERT INTO raw_file SELECT id, 'x', session_sha256 FROM session WHERE seed IS NOT NULL",
    ]
    if is_sqlite(engine):
        statements += [f"REPLACE INTO {table} SELECT * FROM {table}" for table in GUARDED]
    else:
        statements += [f"TRUNCATE {table} CASCADE" for table in GUARDED]
    for statement in statements:
        with pytest.raises(IntegrityError), engine.begin() as connection:
            connection.exec_driver_sql(statement)
    assert records(lab) == before


def test_init_takes_the_url_from_the_environment(postgres, tmp_path, monkeypatch, capsys):
    url = make_url(postgres())
    url = url if url.password else url.set(password="not-for-the-file")
    monkeypatch.setenv(VARIABLE, url.render_as_string(hide_password=False))
    init = ("--name", "Lab", "--address", "Road")
    assert run_command(capsys, "init", tmp_path / "lab", *init)[0] == 0
    settings = (tmp_path / "lab" / "lab.toml").read_text()
    assert url.database in settings
    assert f":{url.password}@" not in settings
    assert not (tmp_path / "lab" / "lab.db").exists()

    code, _, error = run_command(capsys, "init", tmp_path / "second", *init)
    assert (code, "already holds tables" in error) == (2, True)
    assert not (tmp_path / "second").exists()


def test_another_labs_database_or_an_empty_one_is_refused(postgres, make_lab, monkeypatch):
    ours, theirs = make_lab("ours"), make_lab("theirs")
    monkeypatch.setenv(VARIABLE, theirs._store.config.database_url)
    with pytest.raises(LabError, match="belongs to another lab"):
        Lab(ours.folder)
    monkeypatch.setenv(VARIABLE, postgres())
    with pytest.raises(LabError, match="holds no lab"):
        Lab(ours.folder)


def test_a_copied_folder_cannot_write_to_the_originals_database(postgres, lab, session, tmp_path):
    copy = shutil.copytree(lab.folder, tmp_path / "copy")
    before = records(lab)
    with Lab(copy) as copied, pytest.raises(LabError, match="is a copy of"):
        copied.calibrate(session, issue=True)
    assert records(lab) == before

    lab.folder.rename(tmp_path / "retired")
    with Lab(copy) as moved:
        assert moved.verify(moved.calibrate(session, issue=True).pdf, recompute=True).ok


def test_a_lab_copied_without_its_empty_folders_stores_files(lab, tmp_path):
    (lab.folder / "files").rmdir()
    with lab._store.writing("tester") as tx:
        sha256 = tx.keep(b"readings")
    assert lab._store.files.read(sha256) == b"readings"


def test_a_nul_is_bad_input_on_either_database(lab):
    before = records(lab)
    with pytest.raises(InputError, match="NUL"):
        lab.save_asset("A", name="La\0mp", kind="source")
    assert records(lab) == before


@pytest.mark.parametrize("url", ["mysql://me:secret@/lab", "secret", "sqlite:///secret.db"])
def test_a_wrong_url_is_refused_and_not_repeated(tmp_path, url):
    with pytest.raises(InputError, match="must look like") as refusal:
        Lab.create(tmp_path / "lab", name="Lab", address="Road", database_url=url)
    assert "secret" not in str(refusal.value)


def test_an_absent_server_or_driver_is_said_plainly(tmp_path, monkeypatch):
    pytest.importorskip("psycopg")
    url = f"postgresql://me:secret@/lab?host={tmp_path}"
    with pytest.raises(LabError, match="connection") as refusal:
        Lab.create(tmp_path / "lab", name="Lab", address="Road", database_url=url)
    assert "secret" not in str(refusal.value)
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(MissingDependency, match="postgres"):
        Lab.create(tmp_path / "lab", name="Lab", address="Road", database_url=url)
    assert not (tmp_path / "lab").exists()
