"""A wide-angle thermal camera: edges at seven positions, a stepped edge and hot targets."""

from pathlib import Path

import numpy as np
import tifffile

from metrology.simulation.edges import WideAngleCamera
from metrology.simulation.samples import write_simulated_table
from metrology.uncertainty import Array

POSITIONS = [(160, 120), (190, 100), (105, 150), (245, 165), (45, 65), (295, 35), (18, 222)]
TARGETS = [(160, 120), (290, 205)]
DARK_DN, STEP_DN, NOISE_DN = 6000, 2400, 6
_LABEL = "Simulated by metrology.simulation; not a measurement."


def write(folder: Path) -> None:
    rng = np.random.default_rng(5)
    camera = WideAngleCamera()

    def counts(level: Array) -> Array:
        return DARK_DN + STEP_DN * level + rng.normal(0, NOISE_DN, level.shape)

    def save(name: str, image: Array) -> None:
        pixels = image.round().astype(np.uint16)
        tifffile.imwrite(folder / name, pixels, description=_LABEL, compression="zlib")

    names = [f"edge_{number}.tif" for number in range(1, len(POSITIONS) + 1)]
    for name, position in zip(names, POSITIONS, strict=True):
        level = camera.at(*position).slanted_edge((36, 36), rng.uniform(5, 8), rng.uniform(-1, 1))
        image = counts(level) * np.linspace(0.998, 1.002, level.shape[1])
        image[tuple(rng.integers(36, size=2))] = 0
        save(name, image)
    x, y = zip(*POSITIONS, strict=True)
    write_simulated_table(folder / "edges.csv", {"file": names, "x": x, "y": y})

    steps = np.linspace(-3.8, 3.8, 20)
    signal = counts(camera.at(*POSITIONS[0]).edge_spread(steps))
    write_simulated_table(folder / "stepped.csv", {"position_px": steps, "signal": signal})
    scene = sum(camera.at(*place).square_target(camera.shape, place) for place in TARGETS)
    save("scene.tif", counts(np.asarray(scene)))
