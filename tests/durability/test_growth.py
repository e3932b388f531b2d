"""Everyday work must not grow with the lab. SQLite counts its own steps, so nothing is timed."""

from collections import Counter

from sqlalchemy import event

from metrology import Lab
from tests.durability.workload import large_lab_files, session_file, short_page


def database_steps(folder, size):
    steps = Counter()
    with Lab.create(folder / "lab", name="Test Laboratory", address="1 Test Road") as lab:
        assets, certificates = large_lab_files(folder, size)
        lab.import_assets(assets)
        lab.import_certificates(certificates)
        short_page(lab)
        session = session_file(folder)
        number = lab.calibrate(session, issue=True).certificate
        works = {
            "show": lambda: lab.show(number),
            "trace": lambda: lab.trace(number),
            "drift": lambda: lab.drift("M-000001"),
            "assets": lambda: lab.assets(limit=5),
            "certificates": lambda: lab.certificates(limit=5),
            "drafts": lambda: lab.certificates(state="draft", limit=5),
            "one asset": lambda: lab.certificates(tag="REF", state="issued", limit=1),
            "calibrate": lambda: lab.calibrate(session, issue=True),
            "discard": lambda: lab.discard(lab.calibrate(session).draft),
        }

        @event.listens_for(lab._store.engine, "checkout")
        def count(connection, *others):
            connection.set_progress_handler(lambda: steps.update([name]), 1)

        for name in works:
            works[name]()
    return steps


def test_a_lab_ten_times_as_large_takes_no_more_steps(tmp_path):
    small, large = (database_steps(tmp_path / str(size), size) for size in (60, 600))
    assert len(small) == 9
    assert {name: (small[name], n) for name, n in large.items() if n > 1.1 * small[name]} == {}
