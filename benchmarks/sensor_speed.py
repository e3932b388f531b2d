"""`sensor` on an EMVA 1288 data set, beside the emva1288 package. Both are whole commands.

The package needs NumPy 1, so it gets an environment of its own:

    python -m venv /tmp/emva && /tmp/emva/bin/pip install emva1288==1.0.2 "numpy<2" setuptools
    python benchmarks/sensor_speed.py /tmp/emva/bin/python [DESCRIPTOR]
"""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import tomlkit
from timing import best_times, print_times

DESCRIPTOR = Path(__file__).resolve().parents[2] / "shared/data/emva/EMVA1288_Data_reduced.txt"
PEER = """
import json, logging, sys
from emva1288 import process
logging.disable(logging.CRITICAL)
images = process.ParseEmvaDescriptorFile(sys.argv[1]).images
found = process.Results1288(process.Data1288(process.LoadImageData(images).data).data)
print(json.dumps({
    "gain": found.K, "read_noise": found.sigma_y_dark, "quantum_efficiency": found.QE,
    "dsnu": found.DSNU1288, "prnu_unfiltered": found.PRNU1288,
    "linearity_error_min": found.LE_min, "linearity_error_max": found.LE_max,
}))
"""


def main(peer_python: str, descriptor: Path) -> None:
    answers = {}
    with TemporaryDirectory() as folder:
        session = Path(folder, "session.toml")
        keys = {"procedure": "sensor", "data": {"series": str(descriptor.resolve())}}
        session.write_text(tomlkit.dumps(keys), encoding="utf-8")

        def run(name: str, *command: str) -> None:
            done = subprocess.run(command, capture_output=True, check=True)
            answers[name] = json.loads(done.stdout)

        ours = sys.executable, "-m", "metrology", "solve", str(session), "--json"
        peer = peer_python, "-c", PEER, str(descriptor)
        contenders = {
            "metrology": lambda: run("ours", *ours),
            "emva1288": lambda: run("peer", *peer),
        }
        print_times("EMVA 1288 data set", best_times(contenders, rounds=3))
    print("\n| quantity | metrology | emva1288 |\n|---|---|---|")
    for name, value in answers["peer"].items():
        print(f"| {name} | {answers['ours']['quantities'][name]['value']:.5g} | {value:.5g} |")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(sys.argv[1], Path(sys.argv[2]) if len(sys.argv) > 2 else DESCRIPTOR)
