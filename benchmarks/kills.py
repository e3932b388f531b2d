"""Kill a lab's writer at random moments of issuing, importing and migrating.

    python benchmarks/kills.py [--kills 200] [--seed 1] [--postgres SERVER_URL]

Half the kills come after a random time. The rest come just before a random statement, commit or
file operation, since the moments that matter are too short for a timer to find. After each, the
lab must open, pass its audit, hold all that was acknowledged, and have no stray file once it has
been written to again. Exits 1 otherwise. Writers are forked, to spare the imports.
"""

import argparse
import itertools
import os
import random
import shutil
import signal
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import Engine, event

from metrology import Lab

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.databases import scratch_databases
from tests.durability import workload

KINDS = ("issuing", "importing", "migrating")
IMPORTED = 10
# A lab carries its scars through this many kills; then a fresh one keeps the audits short.
KILLS_A_LAB = 10
FILE_EVENTS = ("os.rename", "os.mkdir", "os.remove", "os.rmdir", "fcntl.flock")

Acknowledge = Callable[[str], object]


@dataclass(frozen=True)
class Run:
    killed: bool
    acknowledged: list[str]
    seconds: float
    steps: int


def run_writer(
    work: Callable[[Acknowledge], None], *, seconds: float = 0, step: int | None = None
) -> Run:
    """SIGKILL comes after `seconds`, or at `step`, or never."""
    reader, writer = os.pipe()
    start = time.perf_counter()
    child = os.fork()
    if child == 0:
        try:
            steps = _count_steps(step)
            work(lambda number: os.write(writer, f"{number}\n".encode()))
            os.write(writer, f"#{next(steps)}\n".encode())
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    os.close(writer)
    if seconds:
        time.sleep(seconds)
        os.kill(child, signal.SIGKILL)
    with os.fdopen(reader) as stream:
        lines = stream.read().split()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status not in (0, -signal.SIGKILL):
        raise SystemExit(f"a writer failed by itself, with status {status}")
    total = int(lines.pop()[1:]) if lines and lines[-1].startswith("#") else 0
    return Run(not total, lines, time.perf_counter() - start, total)


def _count_steps(fatal: int | None) -> "itertools.count[int]":
    steps = itertools.count()

    def step(*arguments: object) -> None:
        if next(steps) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(lambda name, arguments: step() if name in FILE_EVENTS else None)
    event.listen(Engine, "before_cursor_execute", step)
    event.listen(Engine, "commit", step)
    return steps


class Trials:
    """Kills of one kind of work."""

    def __init__(self, kind: str, scratch: Path, server: str | None) -> None:
        self.kind, self.scratch, self.server = kind, scratch, server
        self.folder = scratch / "lab"
        self.tally: Counter[str] = Counter()
        self.acknowledged: list[str] = []
        self.turn = 0
        self.databases = ExitStack()

    def run(self, kills: int, rng: random.Random) -> None:
        with self.databases:
            rehearsal = self.trial()
            while self.tally["kills"] < kills:
                if self.tally["kills"] % 2:
                    self.trial(seconds=rng.uniform(0, rehearsal.seconds))
                else:
                    self.trial(step=rng.randrange(rehearsal.steps))

    def trial(self, *, seconds: float = 0, step: int | None = None) -> Run:
        migrating = self.kind == "migrating"
        if migrating or self.turn % KILLS_A_LAB == 0:
            self.start_afresh()
        self.turn += 1
        with workload.later_release(self.scratch) if migrating else nullcontext():
            run = run_writer(self.work, seconds=seconds, step=step)
            self.acknowledged += run.acknowledged
            self.tally.update(kills=run.killed, acknowledged=len(run.acknowledged))
            faults = self.faults()
        if migrating:
            faults += self.backup_faults()
        for fault in faults:
            print(f"{self.kind}, turn {self.turn}: {fault}", file=sys.stderr)
        self.tally["faults"] += len(faults)
        return run

    def start_afresh(self) -> None:
        self.databases.close()
        shutil.rmtree(self.folder, ignore_errors=True)
        url = self.databases.enter_context(scratch_databases(self.server))()
        with Lab.restore(self.scratch / "start.zip", self.folder, database_url=url) as lab:
            self.acknowledged = [str(each.certificate) for each in lab.certificates()]

    def work(self, acknowledge: Acknowledge) -> None:
        with Lab(self.folder) as lab:
            for part in range(2):
                if self.kind == "issuing":
                    session = workload.session_file(self.scratch, 1 + self.turn / 1000)
                    done = lab.calibrate(session, issue=part == 0)
                    acknowledge(done.certificate or str(lab.issue(done.draft).certificate))
                elif self.kind == "importing":
                    prefix = f"H{self.turn}.{part}"
                    lab.import_certificates(workload.history_file(self.scratch, prefix, IMPORTED))
                    for index in range(IMPORTED):
                        acknowledge(f"{prefix}-{index}")

    def faults(self) -> list[str]:
        with Lab(self.folder) as lab:
            faults = [finding.message for finding in lab.audit().findings]
            held = {str(each.certificate) for each in lab.certificates(state="issued")}
            faults += [f"{number} was lost" for number in set(self.acknowledged) - held]
            imports = Counter(each.split("-")[0] for each in held if each.startswith("H"))
            faults += [f"half of {name} is there" for name, n in imports.items() if n != IMPORTED]
            self.tally["littered"] += bool(workload.stray_files(lab))
            lab.save_customer(f"Example Optics {self.turn}")
            return faults + [f"{path} was not swept" for path in workload.stray_files(lab)]

    def backup_faults(self) -> list[str]:
        (backup,) = (self.folder / "before-migration").iterdir()
        with (
            TemporaryDirectory() as folder,
            Lab.restore(backup, folder, files_from=self.folder) as lab,
        ):
            whole = lab.audit().ok and len(lab.certificates()) == len(self.acknowledged)
        return [] if whole else ["the backup from before the migration is not whole"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--postgres", metavar="URL", help="a server to make scratch databases on")
    parser.add_argument("--short-page", action="store_true", help="typeset a one-line certificate")
    options = parser.parse_args()
    os.environ.pop("METROLOGY_DATABASE_URL", None)
    rng, faults = random.Random(options.seed), 0
    with TemporaryDirectory() as name:
        scratch = Path(name)
        with Lab.create(scratch / "start", name="Example Laboratory", address="Nowhere") as lab:
            lab.calibrate(workload.stock(lab, scratch, short=options.short_page), issue=True)
            lab.backup(scratch / "start.zip")
        print(
            "| work | kills | certificates acknowledged | kills that left scratch files | faults |"
        )
        print("|---|--:|--:|--:|--:|", flush=True)
        for index, kind in enumerate(KINDS):
            trials = Trials(kind, scratch, options.postgres)
            trials.run(len(range(index, options.kills, len(KINDS))), rng)
            counts = [trials.tally[key] for key in ("kills", "acknowledged", "littered", "faults")]
            print(f"| {kind} | {' | '.join(map(str, counts))} |", flush=True)
            faults += trials.tally["faults"]
    sys.exit(1 if faults else 0)


if __name__ == "__main__":
    main()
