import hashlib
import json
import random
import sqlite3
import stat
from contextlib import closing
from datetime import UTC, datetime
from zipfile import ZipFile

import pytest
from sqlmodel import select

from metrology import InputError, Lab, LabError, MetrologyError
from metrology.records import backup as backup_module
from metrology.records.tables import Account, Credential
from tests.durability.workload import history_file, records
from tests.support import run_command

MOMENT = datetime(2026, 3, 4, 5, 6, 7, 890, tzinfo=UTC)


@pytest.fixture
def backup(lab, session, tmp_path):
    return lab.backup(tmp_path / "lab.zip").file


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def members(backup):
    with ZipFile(backup) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def repack(backup, changes):
    """Change members, or remove them by None, and make the manifest agree."""
    content = {name: data for name, data in (members(backup) | changes).items() if data is not None}
    manifest = json.loads(content.pop("manifest.json"))
    listed = {name: data for name, data in content.items() if not name.startswith("files/")}
    manifest["members"] = {name: hashlib.sha256(data).hexdigest() for name, data in listed.items()}
    with ZipFile(backup, "w") as archive:
        for name, data in (content | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)


def test_a_lab_moves_between_the_databases_unchanged(lab, session, tmp_path, make_database):
    lab.save_asset("Ω-1", name="Lampe ‘spéciale’\n测试", kind="source", owner="Example Optics")
    first = lab.calibrate(session, issue=True)
    amended = lab.amend(first.certificate, session, reason="A correction")
    waiting, discarded = lab.calibrate(session), lab.calibrate(session)
    lab.discard(discarded.draft)
    with lab._store.writing("test") as tx:
        tx.db.add(account := Account(name="demo", role="viewer", password_hash="x"))
        tx.db.flush()
        tx.db.add(Credential(account_id=account.id, kind="token", secret_hash="y", created=MOMENT))

    lab.backup(tmp_path / "one.zip")
    with Lab.restore(tmp_path / "one.zip", tmp_path / "sqlite") as middle:
        assert (middle.folder / "lab.db").is_file()
        middle.backup(tmp_path / "two.zip")
    with Lab.restore(tmp_path / "two.zip", tmp_path / "end", database_url=make_database()) as end:
        assert records(end) == records(lab)
        with end._store.reading() as db:
            assert db.exec(select(Credential)).one().created == MOMENT
        assert end.verify(amended.pdf, recompute=True).ok
        assert end.verify(first.pdf).state == "superseded"
        assert end.issue(waiting.draft).certificate.endswith("0003")
        assert end.calibrate(session).draft > discarded.draft
        end.save_asset("NEW", name="Lamp", kind="source", owner="Example Lighting")
        assert {finding.kind for finding in end.audit().findings} == set()


def test_a_commit_in_the_middle_of_a_backup_is_left_out_whole(
    lab, session, tmp_path, monkeypatch, restore_lab
):
    before, dump = records(lab), backup_module.dump_table

    def interrupted(connection, table):
        lab.import_certificates(history_file(tmp_path, table.name, 1))
        yield from dump(connection, table)

    monkeypatch.setattr(backup_module, "dump_table", interrupted)
    restored = restore_lab(lab.backup(tmp_path / "lab.zip").file)
    assert records(restored) == before != records(lab)


def test_keys_stay_private(lab, backup, restore_lab, session, tmp_path):
    restored = restore_lab(backup)
    keys = restored.folder / "keys"
    assert (mode(backup), mode(keys), mode(keys / "lab.key")) == (0o600, 0o700, 0o600)
    assert restored.key() == lab.key()
    assert b"database_url" not in members(backup)["lab/lab.toml"]

    issued = lab.calibrate(session, issue=True)
    public = lab.backup(tmp_path / "public.zip", keys=False).file
    assert not any(b"PRIVATE KEY" in content for content in members(public).values())
    keyless = restore_lab(public, "keyless")
    assert keyless.verify(issued.pdf).ok
    with pytest.raises(LabError, match="key replace"):
        keyless.calibrate(session, issue=True)


def test_the_logo_and_templates_travel(lab, session, tmp_path, restore_lab):
    (lab.folder / "logo.svg").write_text("<svg/>")
    settings = lab.folder / "lab.toml"
    settings.write_text('logo = "logo.svg"\n' + settings.read_text())
    restored = restore_lab(lab.backup(tmp_path / "lab.zip").file)
    for name in ("logo.svg", "templates/certificate/certificate.html"):
        assert (restored.folder / name).read_bytes() == (lab.folder / name).read_bytes()


@pytest.mark.parametrize(
    "changes",
    [
        {"lab/../escaped.pem": b"x"},
        {"lab/keys/../../escaped.pem": b"x"},
        {"lab//escaped.pem": b"x"},
        {"../escaped.pem": b"x"},
        {"lab/lab.db": b"x"},
        {"lab/files/x.pem": b"x"},
        {"lab/keys/lab.key/x": b"x"},
        {"files/../escaped.pem": b"x"},
        {"lab/lab.toml": b"name = "},
        {"lab/lab.toml": None},
        {"records/journal.jsonl": None},
        {"records/other.jsonl": b"[]\n"},
        {"records/counter.jsonl": b'["series","value; DROP TABLE journal"]\n'},
        {"records/counter.jsonl": b'["series","value"]\n["a","one"]\n'},
        {"records/counter.jsonl": b'["series","value"]\n["a",1]\n["a",2]\n'},
        {"records/counter.jsonl": b'["series","value"]\n["a",1' + b"0" * 30 + b"]\n"},
        {"records/counter.jsonl": b"[" * 100_000},
        {"records/raw_file.jsonl": b'["session_id","name","sha256"]\n[99,"a","b"]\n'},
        {"records/stored_file.jsonl": b'["sha256","size"]\n["../../escaped.pem",1]\n'},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_hostile_backup_is_refused_with_nothing_written(backup, tmp_path, make_database, changes):
    good, url = backup.read_bytes(), make_database()
    repack(backup, changes)
    with pytest.raises(MetrologyError):
        Lab.restore(backup, tmp_path / "new" / "lab", database_url=url)
    assert not (tmp_path / "new").exists()
    assert not list(tmp_path.rglob("escaped*"))
    if url:
        backup.write_bytes(good)
        Lab.restore(backup, tmp_path / "new", database_url=url).close()


@pytest.mark.parametrize("content", [b"other", None])
def test_a_swapped_or_missing_stored_file_is_refused(lab, session, tmp_path, content):
    lab.import_certificates(history_file(tmp_path, "H", 1))
    backup = lab.backup(tmp_path / "lab.zip").file
    repack(backup, {next(name for name in members(backup) if name.startswith("files/")): content})
    with pytest.raises(InputError, match="damaged"):
        Lab.restore(backup, tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_damage_is_refused_or_harmless(lab, backup, tmp_path):
    good, rng, refused = backup.read_bytes(), random.Random(1), 0
    versions = [b"", good[: len(good) // 2], good[:-30]]
    for position in rng.sample(range(len(good)), 40):
        versions.append(good[:position] + bytes([good[position] ^ 0x55]) + good[position + 1 :])
    for index, damaged in enumerate(versions):
        backup.write_bytes(damaged)
        try:
            with Lab.restore(backup, tmp_path / f"new-{index}") as restored:
                assert records(restored) == records(lab)
        except InputError:
            refused += 1
            assert not (tmp_path / f"new-{index}").exists()
    assert refused > 20


def test_a_backup_cannot_choose_the_database(backup, tmp_path):
    settings = members(backup)["lab/lab.toml"]
    url = f'database_url = "postgresql:///theirs?host={tmp_path}"\n'
    repack(backup, {"lab/lab.toml": url.encode() + settings})
    with Lab.restore(backup, tmp_path / "new") as restored:
        assert "theirs" not in (restored.folder / "lab.toml").read_text()


def test_nothing_is_overwritten_but_an_earlier_backup(lab, backup, make_lab):
    with pytest.raises(InputError, match="not empty"):
        Lab.restore(backup, lab.folder)
    for name in ("lab.toml", "lab.db", "lab.db-wal", "keys/copy.zip", "files"):
        with pytest.raises(InputError):
            lab.backup(lab.folder / name)
    with pytest.raises(InputError, match="no backup of this lab"):
        make_lab("other").backup(backup)
    lab.save_asset("NEW", name="Lamp", kind="source")
    assert b"NEW" in members(lab.backup(backup).file)["records/asset.jsonl"]


@pytest.mark.parametrize("edit", ["owner_id = 99", "interval_months = 'long'"])
def test_records_that_could_not_be_restored_are_not_backed_up(backup, tmp_path, edit):
    with Lab.restore(backup, tmp_path / "sqlite") as lab:
        with closing(sqlite3.connect(lab.folder / "lab.db")) as db, db:
            db.execute(f"UPDATE asset SET {edit}")
        with pytest.raises(LabError, match="are damaged"):
            lab.backup(tmp_path / "later.zip")
    assert not list(tmp_path.glob("*later*")) + list(tmp_path.glob(".*.part"))


def test_a_lost_file_is_reported_and_the_rest_saved(lab, session, tmp_path, capsys):
    lab.import_certificates(history_file(tmp_path, "H", 2))
    good, later = tmp_path / "good.zip", tmp_path / "later.zip"
    assert run_command(capsys, "backup", good, "--lab", lab.folder)[0] == 0
    lost = next((lab.folder / "files").glob("*/*"))
    lost.unlink()
    assert run_command(capsys, "backup", good, "--lab", lab.folder)[0] == 2

    code, out, _ = run_command(capsys, "backup", later, "--lab", lab.folder, "--json")
    assert code == 1
    assert lost.name in json.loads(out)["problems"][0]
    code, out, error = run_command(capsys, "restore", later, tmp_path / "new", "--json")
    assert (code, lost.name in error) == (0, True)
    with Lab(json.loads(out)["lab"]) as restored:
        assert [finding.kind for finding in restored.audit().findings] == ["file-changed"]
