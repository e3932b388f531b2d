"""Mean and variance of a stack of 1392×1040 frames: time and peak memory.

    python benchmarks/frame_reduction.py [FRAMES ...]

Each contender runs in a process of its own, on a file in the page cache. 1,000 frames need 2.9 GB
in the temporary folder; loading them all would need 15 GB, so NumPy is run up to 100 frames only.
"""

import json
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from timing import best_times

from metrology.formats.frames import open_frames
from metrology.formats.frames.reduction import reduce_frames
from metrology.formats.frames.writing import write_stacks

SHAPE = (1040, 1392)
MOST_FRAMES_LOADED = 100


def ours(path: Path) -> float:
    reduction = reduce_frames(open_frames(path, path.name))
    return float(reduction.mean.mean() + reduction.variance.mean())


def loaded_whole(path: Path) -> float:
    frames = np.load(path)
    return float(frames.mean(axis=0).mean() + frames.var(axis=0, ddof=1).mean())


def reading_alone(path: Path) -> None:
    buffer = bytearray(2**20)
    with path.open("rb", buffering=0) as stream:
        while stream.readinto(buffer):
            pass


CONTENDERS = {
    "metrology": ours,
    "NumPy, loaded whole": loaded_whole,
    "reading alone": reading_alone,
}


def peak_megabytes() -> float:
    """Linux hands a parent's ru_maxrss down to its child, so its own counter is preferred."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(name: str, path: Path) -> None:
    answer = CONTENDERS[name](path)
    seconds = best_times({name: lambda: CONTENDERS[name](path)}, rounds=4)[name]
    print(json.dumps([seconds, peak_megabytes(), answer]))


def main(counts: list[int]) -> None:
    rng = np.random.default_rng(1)
    distinct = rng.normal(3000, 27, (7, *SHAPE)).astype(np.uint16)
    print("| frames | method | time / s | ÷ ours | peak memory / MB |\n" + "|---" * 5 + "|")
    for count in counts:
        with TemporaryDirectory() as folder:
            path = Path(folder, "frames.npy")
            write_stacks(path, count, ({"frames": distinct[n % 7]} for n in range(count)))
            first = None
            for name, work in CONTENDERS.items():
                if work is loaded_whole and count > MOST_FRAMES_LOADED:
                    continue
                command = [sys.executable, __file__, "--measure", name, str(path)]
                seconds, megabytes, answer = json.loads(subprocess.check_output(command))
                first = first or (seconds, answer)
                assert answer is None or np.isclose(answer, first[1], rtol=1e-10)
                ratio = seconds / first[0]
                print(f"| {count} | {name} | {seconds:.3f} | {ratio:.2f} | {megabytes:.0f} |")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], Path(sys.argv[3]))
    else:
        main([int(word) for word in sys.argv[1:]] or [100, 1000])
