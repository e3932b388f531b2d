"""Issue, import and migrate on a disk that really is full.

    mkdir small && sudo mount -t tmpfs -o size=16m tmpfs small
    python benchmarks/full_disk.py small

Each command is run with no space free, then with a little more each time until it succeeds.
Every refusal must exit 2 saying that the disk is full, and leave the records as they were, no
stray file, and a lab that passes its audit. Exits 1 otherwise.
"""

import argparse
import io
import itertools
import os
import shutil
import sys
from contextlib import nullcontext, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

from metrology import Lab
from metrology.cli import main as metrology

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.durability import workload

LARGEST_DISK = 256 * 2**20
STEP = 16 * 2**10


def run_with_free(free: int, command: list[object], folder: Path) -> tuple[object, str]:
    ballast, said = folder.parent / "ballast", io.StringIO()
    ballast.write_bytes(bytes(shutil.disk_usage(folder).free - free))
    try:
        with redirect_stdout(said), redirect_stderr(said):
            metrology([*map(str, command), "--lab", str(folder)])
    except SystemExit as stop:
        return stop.code, said.getvalue()
    finally:
        ballast.unlink()
    raise AssertionError("the command line always exits")


def state(folder: Path) -> tuple[object, ...]:
    with Lab(folder) as lab:
        return lab.audit().findings, workload.stray_files(lab), workload.records(lab)


def squeeze(name: str, command: list[object], folder: Path, scratch: Path) -> int:
    before, faults = state(folder), 0
    for refusals in itertools.count():
        with workload.later_release(scratch) if name == "migrating" else nullcontext():
            code, said = run_with_free(refusals * STEP, command, folder)
            if code == 0:
                faults += state(folder)[:2] != ((), [])
                break
        if code != 2 or "is full" not in said or state(folder) != before:
            print(f"{name}, {refusals * STEP} bytes free: {said}", file=sys.stderr)
            faults += 1
    print(f"| {name} | {refusals} | {refusals * STEP // 1024} | {faults} |", flush=True)
    return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=Path, help="a folder on a small disk, which will be filled")
    disk = parser.parse_args().disk
    if shutil.disk_usage(disk).total > LARGEST_DISK:
        parser.error(f"{disk} is on a disk of more than 256 MB, which this will not fill")
    os.environ.pop("METROLOGY_DATABASE_URL", None)
    with TemporaryDirectory(dir=disk) as small, TemporaryDirectory() as roomy:
        folder, scratch = Path(small) / "lab", Path(roomy)
        with Lab.create(folder, name="Example Laboratory", address="Nowhere") as lab:
            session = workload.stock(lab, scratch, short=False)
        commands = {
            "issuing": ["calibrate", session, "--issue"],
            "drafting": ["calibrate", session],
            "importing": ["import", "certificates", workload.history_file(scratch, "H", 20)],
            "backing up": ["backup", folder / "lab.zip"],
            "migrating": ["list"],
        }
        print("| work | refusals | kB free at success | faults |\n|---|--:|--:|--:|")
        faults = sum(squeeze(name, command, folder, scratch) for name, command in commands.items())
    sys.exit(1 if faults else 0)


if __name__ == "__main__":
    main()
