"""What the tests' other processes do."""

from metrology import Lab
from tests.durability.workload import history_file, later_release


def issue_some(folder, session, count, start, numbers):
    with Lab(folder) as lab:
        start.wait(120)
        for _ in range(count):
            numbers.put(lab.calibrate(session, issue=True).certificate)


def keep_writing(folder, session, scratch, started, stop):
    with Lab(folder) as lab:
        for turn in range(500):
            lab.import_certificates(history_file(scratch, f"W{turn}", 3))
            lab.calibrate(session, issue=True)
            started.release()
            if stop.is_set():
                return


def open_as_later_release(folder, scratch, start):
    with later_release(scratch):
        start.wait(120)
        Lab(folder).close()
