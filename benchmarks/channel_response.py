"""Accuracy, coverage and memory of `channel-response`: python benchmarks/channel_response.py [N]"""

import sys
import tracemalloc
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomlkit

from metrology import solve
from metrology.simulation.spectral import light
from metrology.simulation.spectral.channels import Bench, ChannelCamera, rings

COLUMNS = ("centroid_nm", "fwhm_nm", "sensitivity")


def solved(folder, data):
    session = folder / "session.toml"
    session.write_text(tomlkit.dumps({"procedure": "channel-response", "data": data}))
    return solve(session)


def scan(seed, cube_px=0, **bench):
    """Errors and U by channel, the leaks' tally, and the validation's figures."""
    rng = np.random.default_rng(seed)
    camera, bench = ChannelCamera.make(rng), Bench.between(**bench)
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        data = bench.write_scan(folder, camera, rng, cube_px=cube_px)
        data |= bench.write_view(folder, "validation", camera, 0.6 * light.lamp(2900), rng)
        result = solved(folder, data)
    table, leaks, truth = result.tables["channels"], result.tables["leaks"], camera.truth()
    errors = np.array([table[name] for name in COLUMNS], dtype=float) - truth
    expanded = np.array([table[f"U_{name}"] for name in COLUMNS], dtype=float)
    planted = {channel: (nm, share) for channel, nm, share in camera.leaks}
    held = []
    for row, name in enumerate(leaks["channel"]):
        nm, share = planted.get(table["channel"].index(name), (0, 0))
        if abs(leaks["centroid_nm"][row] - nm) < 5:
            held.append(abs(leaks["fraction"][row] - share) <= leaks["U_fraction"][row])
    return {
        "errors": errors * [np.ones(46), 100 / truth[1], 100 / truth[2]],
        "covered": np.abs(errors) <= expanded,
        "leaks": (len(planted), len(held), len(leaks["channel"]) - len(held), sum(held)),
        "rmse": [result.quantities[f"scaled_relative_rmse{x}"].value for x in ("", "_mixed")],
    }


def shift(seed, cube_px=0):
    rng = np.random.default_rng(seed)
    camera = ChannelCamera.make(rng, 4, (590, 610))
    with TemporaryDirectory() as scratch:
        bench = Bench.between(565, 635, 1.0, repeats=1 if cube_px else 3)
        data = bench.write_scan(Path(scratch), camera, rng, rings(), cube_px=cube_px)
        return solved(Path(scratch), data).quantities["centroid_shift"]


def peak_memory(step_nm):
    rng = np.random.default_rng(0)
    camera = ChannelCamera.make(rng, 4, (590, 610))
    with TemporaryDirectory() as scratch:
        bench = Bench.between(565, 635, step_nm, repeats=2)
        data = bench.write_scan(Path(scratch), camera, rng, cube_px=200)
        cubes = list(Path(scratch, "scan").iterdir())
        tracemalloc.start()
        solved(Path(scratch), data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return len(cubes), sum(cube.stat().st_size for cube in cubes) / 1e6, peak / 1e6


def main(repeats):
    print("| scan | cameras | centroid, nm | FWHM, % | sensitivity, % | within U, % |", end="")
    print(" leaks found | invented | leaks within U | validation, % | not unmixed, % |")
    print("|---" * 11 + "|")
    cases = {
        "table": (repeats, {}),
        "table, 3 × noise": (repeats // 3, {"noise": 3.0}),
        "table, 1 nm, no repeats": (repeats // 3, {"step": 1.0, "repeats": 1}),
        "cubes": (max(repeats // 10, 1), {"cube_px": 12}),
    }
    for name, (count, keys) in cases.items():
        runs = [scan(seed, **keys) for seed in range(count)]
        rms = np.sqrt(np.mean([run["errors"] ** 2 for run in runs], axis=(0, 2)))
        covered = 100 * np.mean([run["covered"] for run in runs], axis=(0, 2))
        planted, found, invented, held = np.sum([run["leaks"] for run in runs], axis=0)
        unmixed, mixed = np.mean([run["rmse"] for run in runs], axis=0)
        print(
            f"| {name} | {count} | {rms[0]:.3f} | {rms[1]:.2f} | {rms[2]:.2f} | "
            f"{', '.join(f'{each:.0f}' for each in covered)} | {found} of {planted} | {invented} | "
            f"{held} | {unmixed:.2f} | {mixed:.1f} |"
        )
    print("\n| 1.5 nm shift | scans | worst error, nm | within U |\n|---|---|---|---|")
    for name, count, cube_px in (("table", repeats, 0), ("cubes", 1, 32)):
        shifts = [shift(seed, cube_px) for seed in range(count)]
        errors = [abs(each.value - 1.5) for each in shifts]
        held = sum(error <= each.U for error, each in zip(errors, shifts, strict=True))
        print(f"| {name} | {count} | {max(errors):.3f} | {held} |")
    print("\n| cubes | on disk, MB | peak of the solve, MB |\n|---|---|---|")
    for step_nm in (2.0, 0.25):
        print("| {} | {:.0f} | {:.1f} |".format(*peak_memory(step_nm)))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
