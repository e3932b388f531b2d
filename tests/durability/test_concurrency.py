import threading

from metrology.records.journal import journal_head
from tests.durability import workers
from tests.durability.workload import stray_files


def test_eight_processes_give_unique_numbers_with_no_gap(lab, session, processes):
    start, numbers = processes.Barrier(8), processes.SimpleQueue()
    arguments = (lab.folder, session, 3, start, numbers)
    eight = [processes.Process(target=workers.issue_some, args=arguments) for _ in range(8)]
    for each in eight:
        each.start()
    for each in eight:
        each.join(600)
    assert [each.exitcode for each in eight] == [0] * 8

    given = [numbers.get() for _ in range(24)]
    assert sorted(int(number[-4:]) for number in given) == list(range(1, 25))
    journal = lab.journal()
    assert [line.sequence for line in journal] == list(range(len(journal), 0, -1))
    assert sum(line.action == "issued" for line in journal) == 24
    assert lab.audit().findings == ()
    assert stray_files(lab) == []


def test_backups_taken_during_writes_restore_and_pass_the_audit(
    lab, session, tmp_path, processes, restore_lab
):
    started, stop = processes.Semaphore(0), processes.Event()
    arguments = (lab.folder, session, tmp_path, started, stop)
    writer = processes.Process(target=workers.keep_writing, args=arguments)
    writer.start()
    try:
        for turn in range(3):
            assert started.acquire(timeout=120)
            assert lab.backup(tmp_path / f"{turn}.zip").problems == ()
    finally:
        stop.set()
        writer.join(120)
    assert writer.exitcode == 0
    for turn in range(3):
        restored = restore_lab(tmp_path / f"{turn}.zip", f"restored-{turn}")
        audit = restored.audit()
        assert audit.findings == ()
        assert audit.certificates >= 1 + 4 * (turn + 1)


def test_a_reader_keeps_its_view_and_blocks_no_writer(lab):
    with lab._store.reading() as db:
        before = journal_head(db)
        lab.save_asset("A", name="Lamp", kind="source")
        assert journal_head(db) == before
    assert lab.journal()[0].sequence == before.sequence + 1


def test_threads_share_one_open_lab(lab):
    def add(worker):
        for index in range(5):
            lab.save_asset(f"T{worker}-{index}", name="Lamp", kind="source")

    threads = [threading.Thread(target=add, args=(worker,)) for worker in range(8)]
    for each in threads:
        each.start()
    for each in threads:
        each.join()
    assert len(lab.assets()) == 40
    assert lab.audit().findings == ()
